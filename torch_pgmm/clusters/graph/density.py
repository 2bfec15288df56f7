"""The density of rows that are held in their components, shrunk as far as leaving out one row at a time asks for."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

from torch_pgmm.density.covariance import covariance_from
from torch_pgmm.density.covariance.base import cholesky
from torch_pgmm.density.mixture import LOG_2PI, Mixture
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.cross_validation import STRIDE, hill_climb
from torch_pgmm.em.floor import variance_floor
from torch_pgmm.runtime.devices import median

TUNING_ROWS, SCORED_ROWS = 256, 2048  # that are left out in turn: to choose the shrinkage, and for p-values
SPHERICAL_SHARES = (1e-4, 0.01, 0.3, 0.9)
OWN_VALUES = 2**22  # K d^2, up to which components may have covariances of their own
OWN_GAIN = 0.01  # in held-out log-likelihood for each value, for which those are worth their size


@dataclass(frozen=True)
class Residuals:
    """Of components that share a covariance, in units of the pooled standard deviations. Weights have a mean of 1."""

    values: Tensor  # (n, d): each row less its component's mean, and 0 in its gaps
    weights: Tensor  # (n,)
    counts: Tensor  # (n,): the weight of each row's component
    scatter: Tensor  # (d, d)
    freedom: float  # the weight of the rows, less 1 for each component

    @classmethod
    def of(cls, values: Tensor, weights: Tensor, counts: Tensor) -> "Residuals":
        """From values with NaN in the gaps, each of which adds its expected square to the scatter."""
        known, weights, counts = values.nan_to_num(), weights.to(values.dtype), counts.to(values.dtype)
        scatter = (known.T * weights) @ known + (weights @ values.isnan().to(values.dtype)).diag()
        return cls(known, weights, counts, scatter, float((weights * (1 - weights / counts)).sum()))

    def fitted(self, prior: Tensor, prior_rows: float, stride: int, leak: float = 0.0) -> tuple[Tensor, Tensor]:
        """The factor of s (scatter + prior) / (freedom + prior_rows), and each `stride`-th row's log N without it.

        Without a row of residual r and weight w, in a component of weight n, its residual is c r with c = n / (n - w),
        and the scatter loses c w r r^T; a prior made of the same rows loses `leak` times that. By the Sherman-Morrison
        formula one factorisation serves all rows. s >= 1 brings their median squared distance down to d.
        """
        weights, counts, d = self.weights[::stride], self.counts[::stride], len(prior)
        root, size = cholesky(self.scatter + prior), self.freedom + prior_rows
        own = torch.linalg.solve_triangular(root.T, self.values[::stride], upper=True, left=False).square().sum(1)
        growth = (counts / (counts - weights)).where(counts > 1.001 * weights, torch.nan)  # NaN for a row alone
        kept = (1 - (1 + leak) * growth * weights * own).clamp(min=1e-6)
        squares = size * growth.square() * own / kept
        scale = (median(squares, 0) / d).nan_to_num().clamp(min=1)
        normaliser = d * (LOG_2PI + (scale / size).log()) + 2 * root.diagonal().log().sum() + kept.log()
        return root * (scale / size).sqrt(), -(normaliser + squares / scale) / 2


def component_means(rows: Rows, labels: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The (K,) weights and (K, d) means, in the widest type. A column that a component lacks has the mean of all."""
    weights = rows.all_weights()
    counts, origin = weights.new_zeros(size).index_add_(0, labels, weights), rows.values.nanmean(0).nan_to_num()
    shares = (weights / counts[labels]).to(origin.dtype).unsqueeze(1)
    sums = origin.new_zeros(size, len(origin)).index_add_(0, labels, (rows.values - origin).nan_to_num_().mul_(shares))
    if rows.incomplete:
        sums /= torch.zeros_like(sums).index_add_(0, labels, shares * ~rows.values.isnan()).clamp(min=1e-30)
    return counts, origin.to(counts.dtype) + sums


def fit_density(rows: Rows, labels: Tensor, floor: Tensor, may_differ: bool) -> tuple[Mixture, Rows]:
    """For the rows' (n,) components, none empty. They share a covariance, unless they `may_differ` and clearly do.

    Also returns, as rows of one column, the log-densities that some complete rows get from the others.
    """
    size, weights, stride = int(labels.max()) + 1, rows.all_weights(), -(-len(rows) // SCORED_ROWS)
    counts, means = component_means(rows, labels, size)
    gaps, variances = _standardised_gaps(rows, means.to(rows.values.dtype)[labels], floor)
    parts = gaps, weights / weights.mean(), counts[labels] / weights.mean()
    least = (floor / variances).to(gaps.dtype)
    root, scores, freedom = _shared(Residuals.of(*parts), variances, least, stride)
    scored, roots = torch.arange(0, len(rows), stride, device=rows.device), root[None]
    if may_differ and size * root.numel() <= OWN_VALUES and 1 < size < len(rows) / rows.n_features:
        members = [(labels == component).nonzero()[:, 0] for component in range(size)]
        groups = [Residuals.of(*(part[index] for part in parts)) for index in members]
        if own := _own(groups, root, freedom, least, stride):
            (roots, scores), scored = own, torch.cat([index[::stride] for index in members])
    factor = roots.to(means.dtype) * variances.sqrt().unsqueeze(1)
    covariance = covariance_from("tied" if len(factor) == 1 else "full", factor, size)
    scores = scores + ((counts[labels] - weights)[scored] / counts.sum()).log() - variances.log().sum() / 2
    held_out = Rows(scores.unsqueeze(1), weights[scored])[scores.isfinite() & ~gaps[scored].isnan().any(1)]
    return Mixture(counts / counts.sum(), means, covariance), held_out


def left_out_scores(rows: Rows, labels: Tensor) -> Tensor:
    """(n,): up to a constant, each row's log-density in its component without it. NaN for a row that is alone.

    The shrinkage is the one that `fit_density` starts from, which is near enough to rank the rows.
    """
    counts, means = component_means(rows, labels, int(labels.max()) + 1)
    gaps, _ = _standardised_gaps(rows, means.to(rows.values.dtype)[labels], variance_floor(rows, is_settled=True))
    pooled, prior_rows = Residuals.of(gaps, rows.all_weights(), counts[labels]), rows.n_features / STRIDE
    return pooled.fitted(gaps.new_full((rows.n_features,), prior_rows).diag(), prior_rows, 1)[1]


def _standardised_gaps(rows: Rows, means: Tensor, floor: Tensor) -> tuple[Tensor, Tensor]:
    """The rows less their (n, d) means, in units of the pooled standard deviations; and the (d,) pooled variances."""
    weights, gaps = rows.all_weights(), rows.values - means
    shares = (weights / weights.mean()).to(gaps.dtype).unsqueeze(1)
    variances = (gaps.square() * shares).nanmean(0).nan_to_num().maximum(floor)
    return gaps.div_(variances.sqrt().to(gaps.dtype)), variances


def _shared(pooled: Residuals, variances: Tensor, floor: Tensor, stride: int) -> tuple[Tensor, Tensor, float]:
    """The prior is nu imaginary rows with the `variances`, blended by b with their median.

    Returns as `fitted`, and its denominator.
    """
    (n, d), sphere = pooled.values.shape, (median(variances, 0) / variances).to(floor.dtype)

    def fitted(prior_rows: float, share: float, stride: int) -> tuple[Tensor, Tensor]:
        ridge = (prior_rows * (1 - share + share * sphere)).maximum((pooled.freedom + prior_rows) * floor)
        return pooled.fitted(ridge.diag(), prior_rows, stride)

    @cache
    def score(prior_rows: float, share: float) -> float:
        return _robust_mean(fitted(prior_rows, share, max(n // TUNING_ROWS, 1))[1])

    prior_rows = _climb(lambda rows: score(rows, SPHERICAL_SHARES[2]), d / STRIDE, n)
    do_widths_differ = sphere.max() > STRIDE * sphere.min()
    shares = SPHERICAL_SHARES if do_widths_differ else SPHERICAL_SHARES[2:3]
    share = max(shares, key=lambda share: score(prior_rows, share))
    prior_rows = _climb(lambda rows: score(rows, share), prior_rows, n)
    return *fitted(prior_rows, share, stride), pooled.freedom + prior_rows


def _own(
    groups: list[Residuals], root: Tensor, size: float, floor: Tensor, stride: int
) -> tuple[Tensor, Tensor] | None:
    """Each component's factor, under a prior of nu rows with the shared covariance. None if that gains too little."""
    n, shared = sum(len(group.values) for group in groups), root @ root.T

    def fitted(prior_rows: float, stride: int) -> tuple[Tensor, Tensor]:
        priors = (prior_rows * shared + (group.freedom * floor).diag() for group in groups)
        fits = [
            group.fitted(prior, prior_rows, stride, prior_rows / size)
            for group, prior in zip(groups, priors, strict=True)
        ]
        return torch.stack([fit[0] for fit in fits]), torch.cat([fit[1] for fit in fits])

    @cache
    def score(prior_rows: float) -> float:
        return _robust_mean(fitted(prior_rows, stride)[1])

    best = _climb(score, len(root), n)
    return fitted(best, stride) if score(best) > score(100.0 * n) + OWN_GAIN * len(root) else None


def _climb(score: Callable[[float], float], start: float, n_rows: int) -> float:
    """The number of prior rows at the nearest peak. With fewer than 1e-4 for each row, float32 could not factorise."""
    return hill_climb(score, max(start, 1e-4 * n_rows), 1e-4 * n_rows, 100 * n_rows, min_gain=0.01)


def _robust_mean(scores: Tensor) -> float:
    """Of those that are not NaN, with the lowest twentieth raised to the next."""
    ordered = scores[~scores.isnan()].sort().values
    return float(ordered.clamp(min=ordered[len(ordered) // 20]).mean()) if len(ordered) else -torch.inf
