"""Each set's own number of components: start with too many, merge down to one, and keep the best on the way.

Merges take the place of the penalty, which would bias the weights that the criterion scores.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_pgmm.batched import covariances as cov
from torch_pgmm.batched.em import e_step, implied_statistics, m_step
from torch_pgmm.batched.mixtures import Mixtures, pick
from torch_pgmm.batched.sets import Sets
from torch_pgmm.batched.statistics import Statistics, statistics_of
from torch_pgmm.density.covariance.base import cholesky

LEVEL_WORK = 16  # with K components EM takes LEVEL_WORK / K steps, so that the levels cost about the same
FINAL_STEPS = 4


def best_of_descent(sets: Sets, cells: Tensor, criterion: str) -> Mixtures:
    """From K cells, (B, K, n), the mixtures with the lowest criterion, filled up to K with pruned components."""
    statistics = best = statistics_of(sets, cells)
    most, lowest = cells.shape[1], torch.full_like(sets.n_rows, torch.inf)
    for size in range(most, 0, -1):
        for _ in range(max(LEVEL_WORK // size, 1) if size > 1 else 1):
            mixtures = _m_step_without_spikes(sets, statistics)
            log_joint = mixtures.log_joint(sets.values)
            responsibilities = e_step(log_joint)
            statistics = statistics_of(sets, responsibilities)
        scores = _scores(sets, mixtures, log_joint, responsibilities, criterion)
        best, lowest = _where(scores > lowest, best, _filled_up(statistics, most)), scores.minimum(lowest)
        if size > 1:
            statistics = _merged(statistics, *_cheapest_pair(sets, mixtures))
    for _ in range(FINAL_STEPS):
        best = statistics_of(sets, e_step(_m_step_without_spikes(sets, best).log_joint(sets.values)))
    return _m_step_without_spikes(sets, best)


def _m_step_without_spikes(sets: Sets, statistics: Statistics) -> Mixtures:
    """A spike on a few rows beats any criterion, so the covariance of a thin component is drawn to the pooled one."""
    if sets.covariance == "tied":
        return m_step(sets, statistics)
    shares, _, covariances = statistics
    pull = (1 - shares * sets.n_rows[:, None] / (2 * _rows_for_a_component(sets))).relu().square()
    covariances = covariances.lerp(cov.pooled(covariances, shares), cov.per_component(pull, covariances))
    return m_step(sets, statistics._replace(covariances=covariances))


def _rows_for_a_component(sets: Sets) -> int:
    """With fewer, its covariance is an accident of the sample."""
    return sets.n_features + 4 if sets.covariance == "full" else 5


@torch.no_grad()
def _scores(sets: Sets, mixtures: Mixtures, log_joint: Tensor, responsibilities: Tensor, criterion: str) -> Tensor:
    """-2 log L + p log n for BIC. It is infinite where a set has too few rows for so many components."""
    log_density = log_joint.amax(1) - responsibilities.amax(1).log()  # f(x_i) = weight_k N(x_i; k) / h_ik, for any k
    if criterion == "icl":
        log_density = log_density + torch.xlogy(responsibilities, responsibilities).sum(1)
    n_components, d = (mixtures.weights > 0).sum(1), sets.n_features
    price = 2.0 if criterion == "aic" else sets.n_rows.log()
    log_likelihood = sets.n_rows * (log_density * sets.row_shares).sum(1)
    scores = price * cov.n_parameters(sets.covariance, d, n_components) - 2 * log_likelihood
    rows_needed = n_components * _rows_for_a_component(sets) + 2 * d * (sets.covariance == "tied")
    return scores.where((sets.n_rows >= rows_needed) | (n_components == 1), torch.inf)


@torch.no_grad()
def _cheapest_pair(sets: Sets, mixtures: Mixtures) -> tuple[Tensor, Tensor]:
    """The two components i < j, each (B, 1), whose merge loses least by the bound of Runnalls (2007):

    (w_i + w_j) log det S_ij - w_i log det S_i - w_j log det S_j. A pruned component costs nothing, and goes first.
    """
    size, parts = mixtures.weights.shape[1], implied_statistics(sets, mixtures)
    i, j = torch.triu_indices(size, size, 1, device=sets.values.device)
    pairs = Statistics(*(part[:, i] for part in parts)).joined(Statistics(*(part[:, j] for part in parts)))
    covariances = cov.as_spheres(pairs.covariances) if sets.covariance == "spherical" else pairs.covariances
    factors = cholesky(covariances) if covariances.ndim == 4 else covariances.sqrt()
    together = pairs.shares * cov.half_log_determinants(factors).nan_to_num(nan=torch.inf)
    apart = parts.shares * cov.half_log_determinants(mixtures.factors)
    is_pruned = parts.shares == 0
    costs = (together - apart[:, i] - apart[:, j]).masked_fill(is_pruned[:, i] | is_pruned[:, j], -torch.inf)
    cheapest = costs.argmin(1, keepdim=True)
    return i[cheapest], j[cheapest]


def _merged(statistics: Statistics, i: Tensor, j: Tensor) -> Statistics:
    """One component fewer: the others, and then i and j as one."""
    others = torch.arange(statistics.shares.shape[1] - 2, device=i.device)
    others = others + (others >= i) + (others >= j - 1)
    kept, first, second = (Statistics(*(pick(part, index) for part in statistics)) for index in (others, i, j))
    return Statistics(*(torch.cat(parts, 1) for parts in zip(kept, first.joined(second), strict=True)))


def _filled_up(statistics: Statistics, size: int) -> Statistics:
    missing = size - statistics.shares.shape[1]
    return Statistics(*(pad(part, (0, 0) * (part.ndim - 2) + (0, missing)) for part in statistics))


def _where(condition: Tensor, first: Statistics, second: Statistics) -> Statistics:
    """For each set, one or the other."""
    pairs = zip(first, second, strict=True)
    return Statistics(*(a.where(condition.view(-1, *[1] * (a.ndim - 1)), b) for a, b in pairs))
