"""Shrinkage toward what the components have in common, by an amount that they themselves suggest."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torch_pgmm.density.covariance import Covariance, Full

ISOTROPY = 0.5  # the target's share of the mean variance: a unit that is dead today may fire tomorrow
LEAST_POOLED = 0.5  # of the target, in each feature with ties: one that seldom fires is far from Gaussian
LEAST_TIES = 0.1  # a feature that repeats its values less often is not dead, only on a small scale
MOST_TYPICAL, LEAST_SCALE = 3, 1e-12  # for such a feature, the mean variance counts as at most 3 times its own
RELATIVE_FLOOR = 1e-4
GAUSSIAN_FLATNESS, MOST_FLATNESS, LEANING = 0.8, 0.92, 50
SIZES, TIES = range(2)
TINY_VARIANCE = 1e-30
STEADYING_ROWS, LARGEST_LAG = 4, 4
MOST_ROWS = 8  # times the rows that one covariance needs


@dataclass(frozen=True)
class Prior:
    """Each covariance is (scatter + rows T) / (count + rows), with T = diag(target).

    For full covariances T is their pooled covariance, which is itself shrunk toward diag(target) by `pooled_rows`.
    """

    residuals: Tensor  # (d,): the mean square of recent rows about their components' means, before they were learnt
    traits: Tensor  # (2, d): their mean absolute residual, and the share with the same value as the row before
    target: Tensor  # (d,)
    floor: Tensor  # (d,)
    least_pooled: Tensor  # (d,)
    rows: Tensor  # ()
    pooled_rows: Tensor  # ()

    @classmethod
    def first(cls, variances: Tensor, traits: Tensor, covariance: Covariance, min_variance: Tensor | None) -> Self:
        """From (d,) variances, which are taken as 1 if nothing varies yet."""
        rows, variances = variances.new_full((), covariance.untied().min_rows), variances.where(variances.sum() > 0, 1)
        return cls(variances, traits, variances, variances, variances, rows, rows).retargeted(min_variance)

    def retargeted(self, min_variance: Tensor | None) -> Self:
        """A `min_variance` replaces both of the widths that a dead feature is given."""
        has_ties = self.traits[TIES] > LEAST_TIES
        if min_variance is None:
            typical = self.residuals.mean().clamp(min=TINY_VARIANCE)
            own = MOST_TYPICAL * self.residuals.add(typical, alpha=LEAST_SCALE)
            typical = typical.where(has_ties, own.minimum(typical))
            target, floor = self.residuals.lerp(typical, ISOTROPY), RELATIVE_FLOOR * typical
        else:
            target, floor = self.residuals.maximum(min_variance), min_variance
        return replace(self, target=target, floor=floor, least_pooled=LEAST_POOLED * target * has_ties)

    def updated(self, squares: Tensor, n_rows: Tensor, step: float) -> Self:
        """With the (d,) summed squared residuals of a batch.

        Once clusters are told apart, residuals can fall by orders of magnitude, which an average would long hide.
        """
        n_rows = n_rows * squares.any()  # features that do not vary yet set no scale
        fresh = squares.add(self.residuals, alpha=STEADYING_ROWS) / (n_rows + STEADYING_ROWS)
        residuals = self.residuals.lerp(fresh, step)
        return replace(self, residuals=residuals.where(residuals.sum() < LARGEST_LAG * fresh.sum(), fresh))

    def surveyed(self, traits: Tensor, step: float) -> Self:
        return replace(self, traits=self.traits.lerp(traits, step))

    def leaning(self) -> Tensor:
        """(d,) weights that put the features on one scale, and favour those that are flatter than a Gaussian.

        Flatness is the residuals' mean size over their root mean square. Clusters raise it.
        """
        flatness = self.traits[SIZES] / (self.residuals + TINY_VARIANCE).sqrt()
        return (LEANING * flatness.clamp(GAUSSIAN_FLATNESS, MOST_FLATNESS)).softmax(0) / self.target

    def scatter(self, covariance: Covariance, scatter: Tensor, counts: Tensor) -> Tensor:
        """What is added to the scatter of each component."""
        if isinstance(covariance, Full):
            return self.rows * self._pooled(scatter, counts)
        return covariance.scatter_of_diagonal(self.rows * self.target)

    def tuned(self, covariance: Covariance, scatter: Tensor, counts: Tensor) -> Self:
        """With the strengths that fit the covariances which these statistics gave."""
        parameters, most = covariance.untied().n_own_parameters, MOST_ROWS * covariance.untied().min_rows
        if not isinstance(covariance, Full):
            rows = _evidence_step(self.rows, parameters, counts, self._divergences(covariance))
            return replace(self, rows=rows.clamp(1, most))
        pooled = Full.from_matrices(self._pooled(scatter, counts))
        relative = Full(pooled.whiten(covariance.factor))
        divergences = relative.variances().sum(1) - len(self.target) - relative.log_det()
        rows = _evidence_step(self.rows, parameters, counts, divergences)
        pooled_rows = _evidence_step(self.pooled_rows, parameters, counts.sum(), self._divergences(pooled))
        return replace(self, rows=rows.clamp(1, most), pooled_rows=pooled_rows.clamp(1, most))

    def _pooled(self, scatter: Tensor, counts: Tensor) -> Tensor:
        total = scatter.sum(0, keepdim=True) + (self.pooled_rows * self.target).diag_embed()
        pooled = total / (counts.sum() + self.pooled_rows)
        return pooled + (self.least_pooled - pooled.diagonal(dim1=1, dim2=2)).clamp(min=0).diag_embed()

    def _divergences(self, covariance: Covariance) -> Tensor:
        return (covariance.variances() / self.target - 1).sum(1) - covariance.log_det() + self.target.log().sum()


def trait_sums(rows: Tensor, residuals: Tensor, weights: Tensor) -> Tensor:
    """`Prior.traits`, summed with (n,) weights. A lone row is tied with itself, as it shows no variation."""
    return weights @ torch.stack([residuals.abs(), rows == rows.roll(1, 0)])


def _evidence_step(rows: Tensor, parameters: int, counts: Tensor, divergences: Tensor) -> Tensor:
    """MacKay's update of a prior's strength, from each 2 KL(N(0, Sigma_k) || N(0, T)).

    rows <- parameters sum_k counts[k] / (counts[k] + rows) / sum_k divergences[k]
    """
    return (parameters * (counts / (counts + rows)).sum() / divergences.clamp(min=1e-3).sum()).nan_to_num(1)
