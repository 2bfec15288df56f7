"""Shrinkage toward what the components have in common, by an amount that they themselves suggest."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torch_pgmm.density.covariance import Covariance, Full, LowRank
from torch_pgmm.em.shrinkage import Shrinkage
from torch_pgmm.em.statistics import Statistics
from torch_pgmm.runtime.devices import Random

ISOTROPY = 0.5  # the target's share of the mean variance: a unit that is dead today may fire tomorrow
LEAST_TIES = 0.1  # of the rows. A feature that repeats its values less often is not dead, only on a small scale
MOST_TYPICAL = 3  # times the variance of such a feature: the most that the mean variance counts for in it
FLOOR, TIED_FLOOR = 1e-4, 0.5  # of the target: what float32 resolves; and room for a rare unit to fire in any component
STEADYING_ROWS = 4  # of the old residuals in each batch's, so that one row sets no scale
LARGEST_LAG = 4  # times a batch's residuals: they fall by more once clusters are told apart, which a mean would hide
PARAMETERS_PER_ROW = 8  # a pooled T may count for a row for so many; any other for the rows that a covariance needs
FLATNESS_GAIN = 50  # in log-weight for each unit of flatness: a uniform feature counts 30 times a Gaussian one
FLATNESS = 0.8, 0.92  # a Gaussian's, and that of two clear clusters


@dataclass(frozen=True)
class Prior:
    """The `Shrinkage` of the head: Sigma_k = (scatter_k + rows T) / (count_k + rows), with T = diag(target).

    For whole matrices T = (n P + m diag(target)) / (n + m), with P pooled from n rows and m = d + 4.
    """

    residuals: Tensor  # (d,): the mean square of recent rows about their components' means, before they were learnt
    traits: Tensor  # (2, d): their mean absolute residual, and the share with the same value as the row before
    target: Tensor  # (d,)
    floor: Tensor  # (d,)
    rows: Tensor  # ()

    @classmethod
    def first(cls, variances: Tensor, traits: Tensor, covariance: Covariance, min_variance: Tensor | None) -> Self:
        """From (d,) variances, which are taken as 1 if nothing varies yet."""
        rows, variances = variances.new_full((), covariance.untied().min_rows), variances.where(variances.sum() > 0, 1)
        return cls(variances, traits, variances, variances, rows).retargeted(min_variance, covariance.rank)

    def retargeted(self, min_variance: Tensor | None, rank: int | None) -> Self:
        """A `min_variance` replaces the width that a dead feature is given."""
        if min_variance is not None:
            return replace(self, target=self.residuals.maximum(min_variance), floor=min_variance)
        has_ties, typical = self.traits[1] > LEAST_TIES, self.residuals.mean().clamp(min=1e-30)
        typical = typical.where(has_ties, typical.minimum(MOST_TYPICAL * self.residuals.add(typical, alpha=1e-12)))
        target = self.residuals.lerp(typical, ISOTROPY)
        resolved = FLOOR * max((rank or 0) / 8, 1) ** 2  # the rounding in the Woodbury identity grows with the rank
        return replace(self, target=target, floor=torch.where(has_ties, TIED_FLOOR * target, resolved * typical))

    def updated(self, squares: Tensor, n_rows: Tensor, step: float, traits: Tensor | None) -> Self:
        """With the (d,) summed squared residuals of a batch, and at times its `trait_sums`."""
        traits = self.traits if traits is None else self.traits.lerp(traits / n_rows.clamp(min=1), min(2 * step, 0.5))
        n_rows = n_rows * squares.any()  # features that do not vary yet set no scale
        fresh = squares.add(self.residuals, alpha=STEADYING_ROWS) / (n_rows + STEADYING_ROWS)
        slow = self.residuals.lerp(fresh, step)
        return replace(self, residuals=slow.where(slow.sum() < LARGEST_LAG * fresh.sum(), fresh), traits=traits)

    def flatness_weights(self) -> Tensor:
        """(d,) weights that favour flat features. Clusters raise the residuals' flatness, E|r| / sqrt(E r^2)."""
        return (FLATNESS_GAIN * (self.traits[0] / (self.residuals + 1e-30).sqrt()).clamp(*FLATNESS)).softmax(0)

    def covariances(self, like: Covariance, widths: Tensor) -> Covariance:
        """About widths[k] diag(target). Loadings start large enough to grow within a few estimates."""
        variances, d = widths.unsqueeze(1) * self.target, len(self.target)
        if not isinstance(like, LowRank):
            return like.from_variances(variances)
        return like.from_parts(
            variances, (variances / d).sqrt().unsqueeze(2) * Random(0).normal(d, like.rank, like=widths)
        )

    def scatter(self, statistics: Statistics) -> Tensor:
        """T, as the scatter of one row."""
        needed = statistics.covariance.untied().min_rows
        return Shrinkage(self.rows, needed / (statistics.counts.sum() + needed)).target(statistics, self.target)

    def tuned(self, covariance: Covariance, counts: Tensor, target: Tensor) -> Self:
        """MacKay's (1992) step for the covariances, of p parameters each, that were shrunk to the scatter `target`:

        rows <- p sum_k counts[k] / (counts[k] + rows) / sum_k 2 KL(N(0, Sigma_k) || N(0, T))
        """
        own, most = covariance.untied(), covariance.untied().min_rows
        if isinstance(covariance, Full):
            relative = Full(Full.from_matrices(target.unsqueeze(0)).whiten(covariance.factor))
            divergences = (relative.variances() - 1).sum(1) - relative.log_det()
            most = max(most, own.n_own_parameters // PARAMETERS_PER_ROW)
        else:
            divergences = (covariance.variances() / self.target - 1 + self.target.log()).sum(1) - covariance.log_det()
        rows = own.n_own_parameters * (counts / (counts + self.rows)).sum() / divergences.clamp(min=1e-3).sum()
        return replace(self, rows=rows.nan_to_num(1).clamp(1, most))


def trait_sums(rows: Tensor, residuals: Tensor, weights: Tensor) -> Tensor:
    """`Prior.traits`, summed with (n,) weights. A lone row is tied with itself, as it shows no variation."""
    return weights @ torch.stack([residuals.abs(), rows == rows.roll(1, 0)])
