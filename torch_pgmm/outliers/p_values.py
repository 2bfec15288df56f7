"""Rows as p-values: the share of ordinary rows whose density is lower."""

import torch
from torch import Tensor

from torch_pgmm.density import queries
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.rows import Rows
from torch_pgmm.kernels import Kernel, scoring
from torch_pgmm.kernels.incomplete import IncompleteDiagonalKernel, IncompleteKernel
from torch_pgmm.outliers.calibration import Calibration
from torch_pgmm.runtime.transfers import CPU, transferred

DENSE_COMPONENTS = 128  # with more, a log-density costs far less than a whole posterior
DRAWN_VALUES, LEAST_DRAWS, MOST_DRAWS = 2**22, 2**11, 2**15


def p_values(mixture: Mixture, calibration: Calibration, rows: Tensor, missing: str) -> Tensor:
    """(n, d) -> (n,)."""
    return calibration.p_value(comparable_scores(mixture, rows, missing))


def comparable_scores(mixture: Mixture, rows: Tensor, missing: str = "marginalize") -> Tensor:
    """log f(x), with rows that have gaps put on the same scale: (n, d) -> (n,)."""
    return scoring.score(mixture, rows, missing, comparable_log_density)


def background_probability(mixture: Mixture, rows: Tensor, missing: str) -> Tensor:
    """The posterior of the last component, (n, d) -> (n,)."""
    if len(mixture) <= DENSE_COMPONENTS:
        return scoring.score(mixture, rows, missing, lambda kernel, chunk: scoring.probabilities(kernel, chunk)[:, -1])
    last = mixture[-1:].normalised()
    own, whole = (scoring.score(each, rows, missing, scoring.log_density) for each in (last, mixture))
    return (own - whole + mixture.weights[-1].log().to(own.dtype)).exp().clamp(max=1)


def members(mixture: Mixture, rows: Rows) -> Rows:
    """The rows that are not of the last component, or all if none is left."""
    is_member = background_probability(mixture, rows.values, "marginalize") <= 0.5
    return rows[is_member] if is_member.any() else rows


def calibration_on(mixture: Mixture, rows: Rows, missing: str) -> Calibration:
    return Calibration.from_scores(comparable_scores(mixture, rows.values, missing), rows.weights)


def drawn_calibration(mixture: Mixture) -> Calibration:
    """On rows drawn from the mixture, for want of real ones. The host does the work, after one wait."""
    state = mixture.state() if mixture.means.is_cpu else transferred(mixture.state(), CPU)
    mixture = Mixture.from_state(state).live().widened()
    n_draws = min(max(DRAWN_VALUES // mixture.n_features, LEAST_DRAWS), MOST_DRAWS)
    return calibration_on(mixture, Rows(queries.sample(mixture, n_draws, 0)[0]), "error")


def comparable_log_density(kernel: Kernel, rows: Tensor) -> Tensor:
    """log f(x); for a row with gaps, that of a complete row which lies as far out in the same components.

    The density of fewer columns is on another scale. So each squared distance goes from its chi-squared distribution
    to that of all d columns, through the cube root that makes both normal (Wilson and Hilferty, 1931).
    """
    if not isinstance(kernel, IncompleteKernel | IncompleteDiagonalKernel):
        return kernel.log_density(rows)
    mixture, d = kernel.mixture, rows.shape[1]
    log_joint = kernel.log_joint(rows)
    distances = mixture.covariance.whiten(kernel.centred).square().sum(1)  # gaps hold their conditional means
    observed = (d - rows.isnan().sum(1)).to(distances.dtype)
    ratio = observed.clamp(min=1) / d
    roots = 1 - 2 / (9 * d) + ((distances / (ratio * d)) ** (1 / 3) - 1 + 2 / (9 * ratio * d)) * ratio.sqrt()
    completed = torch.add(mixture.log_peaks().unsqueeze(1), (d * roots**3).maximum(distances), alpha=-0.5)
    posterior = log_joint.softmax(0)
    scores = (posterior * completed - posterior.xlogy(posterior)).sum(0).masked_fill(observed == 0, torch.inf)
    return log_joint.logsumexp(0).where(observed == d, scores)
