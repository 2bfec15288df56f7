"""Penalized EM (Huang, Peng and Zhang, section 2.2) on B sets at once, each with n rows, d columns and K components.

A pruned component stays in its place with a weight of 0. No shape depends on the data, so nothing waits for the
device, and gradients pass through every step.
"""

import math
from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import threshold

from torch_pgmm.batched import covariances as cov
from torch_pgmm.batched.mixtures import Mixtures
from torch_pgmm.batched.sets import Sets
from torch_pgmm.batched.statistics import Statistics, statistics_of
from torch_pgmm.density.penalties import LogPenalty, Penalty

NO_PENALTY = LogPenalty(0.0)
LOG2_NEGLIGIBLE = -80.0  # of a responsibility. Smaller ones would soon be subnormal numbers, which are slow.


def penalized_em(
    sets: Sets, mixtures: Mixtures, penalty: Penalty, n_steps: int, prior: "Prior | None" = None
) -> Mixtures:
    """Climbs sum_i log f(x_i) - n lam D_f sum_k log(1 + p(weight_k) / eps), equations 2.3 and 2.4."""
    for _ in range(n_steps):
        responsibilities = e_step(mixtures.log_joint(sets.values))
        statistics = statistics_of(sets, responsibilities)
        mixtures = m_step(sets, statistics, penalty, mixtures.weights, prior)
    return mixtures


def e_step(log_joint: Tensor) -> Tensor:
    """The responsibilities h_ik = weight_k N(x_i; k) / f(x_i), from the logs of the numerators. Both are (B, K, n).

    This is `log_joint.softmax(1)` in base 2, which takes a CPU half the time.
    """
    exponents = (log_joint - log_joint.detach().amax(1, keepdim=True)).mul_(math.log2(math.e))
    ratios = threshold(exponents, LOG2_NEGLIGIBLE, -math.inf, inplace=True).exp2()
    return ratios * ratios.sum(1, keepdim=True).reciprocal()


def m_step(
    sets: Sets,
    statistics: Statistics,
    penalty: Penalty = NO_PENALTY,
    previous_weights: Tensor | None = None,
    prior: "Prior | None" = None,
) -> Mixtures:
    """The means and covariances are plain EM's. Only the weights feel the penalty (equations 2.6 and 2.7).

    With the log penalty, weight_k is proportional to max(0, mean_i h_ik - lam D_f).
    """
    shares = statistics.shares
    if prior is not None:
        shares, statistics = _normalised(shares + prior.shares), statistics.joined(prior.statistics)
    d_f = cov.parameters_each(sets.covariance, sets.n_features)
    weights = penalty.update(shares, shares if previous_weights is None else previous_weights, d_f)
    covariances = cov.constrained(statistics.covariances, statistics.shares, sets.covariance)
    return Mixtures(weights, statistics.means, cov.floored_factors(covariances, sets.floor))


class Prior(NamedTuple):
    """Imagined rows of a shared model, which join the rows of each set in every M-step."""

    shares: Tensor  # (B, K), for the weights
    statistics: Statistics  # for the means and the covariances


def prior_from(sets: Sets, shared: Mixtures, prior_rows: float) -> Prior:
    """Each live component gets `prior_rows` rows of itself (Reynolds, Quatieri and Dunn 2000).

    The weights get as many rows in all, in the shared model's proportions, so that a strong prior gives that model.
    """
    shares = (shared.weights > 0) * (prior_rows / sets.n_rows)[:, None]
    return Prior(shares.sum(1, keepdim=True) * shared.weights, implied_statistics(sets, shared)._replace(shares=shares))


def implied_statistics(sets: Sets, mixtures: Mixtures) -> Statistics:
    """Those of rows that follow the mixtures exactly."""
    in_form = cov.as_matrices if cov.needs_matrices(sets.covariance, sets.n_features) else cov.diagonals
    return Statistics(mixtures.weights, mixtures.means, in_form(cov.covariances_of(mixtures.factors)))


def _normalised(shares: Tensor) -> Tensor:
    return shares / shares.sum(1, keepdim=True)
