"""Each component's search for a split: 2-means, one round to a window of rows.

During a window the component's rows are projected on a fixed axis into a histogram, and summed on either side of a cut.
The difference of the two sides' means gives the next axis. So a histogram only holds rows that did not choose its axis.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torch_pgmm.density.covariance import Covariance
from torch_pgmm.head.algebra import solve

N_BINS = 64
SIDES_APART = 16  # in bins
# The sums are of three sets of rows, and have three columns before the rows' own.
LEFT, RIGHT, FAR = range(3)
COUNT, DISTANCE, SQUARE, ROW = range(4)


@dataclass(frozen=True)
class Probes:
    """A row x of component k falls in the bin axes[k] . (x - mean_k) + shifts[k]. The cut is in the middle."""

    axes: Tensor  # (K, d)
    shifts: Tensor  # (K,)
    rounds: Tensor  # (K,): windows since the axis was drawn at random, or -1 before there is one
    expected: Tensor  # (K,): the rows that the weight promised for this window
    histograms: Tensor  # (K, N_BINS)
    sums: Tensor  # (K, 3, 3 + d)

    @classmethod
    def blank(cls, means: Tensor) -> Self:
        k, d = means.shape
        histograms, sums = means.new_zeros(k, N_BINS), means.new_zeros(k, 3, ROW + d)
        zeros = means.new_zeros(k)
        return cls(torch.zeros_like(means), zeros, zeros - 1, zeros, histograms, sums)

    def __getitem__(self, components: Tensor) -> "Probes":
        return Probes(*(part[components] for part in vars(self).values()))

    def observe(self, means: Tensor, rows: Tensor, shares: Tensor, is_far: Tensor, figures: Tensor) -> list[Tensor]:
        """The histograms and sums of (n, d) rows, with (K, n) shares and the sums' first three columns."""
        origins = self.shifts - torch.linalg.vecdot(self.axes, means)
        places = torch.addmm(origins.unsqueeze(1), self.axes, rows.T)
        far = shares * is_far
        near = shares - far
        right = near * (places >= N_BINS / 2)
        bins = places.long().clamp(0, N_BINS - 1)
        sums = torch.stack([near - right, right, far], dim=1) @ torch.cat([figures, rows], dim=1)
        return [torch.zeros_like(self.histograms).scatter_add_(1, bins, near), sums]

    def added(self, histograms: Tensor, sums: Tensor) -> Self:
        return replace(self, histograms=self.histograms + histograms, sums=self.sums + sums)

    def expecting(self, n_rows: Tensor) -> Self:
        return replace(self, expected=self.expected + n_rows)

    def averages(self) -> Tensor:
        """The sums over their counts, (K, 3, 3 + d)."""
        return self.sums / self.sums[:, :, :1].clamp(min=1e-3)

    def turned(self, means: Tensor, covariance: Covariance, weights: Tensor | None, is_whitened: Tensor) -> "Probes":
        """The next window of each: a round of 2-means, in the component's own metric where (K,) `is_whitened`.

        Elsewhere the features may have (d,) `weights`.
        """
        left, right, _ = self.averages()[:, :, ROW:].unbind(1)
        gaps = right - left
        axes = torch.where(
            is_whitened.unsqueeze(1), solve(covariance, gaps), gaps if weights is None else gaps * weights
        )
        axes = (axes * (SIDES_APART / torch.linalg.vecdot(axes, gaps)).unsqueeze(1)).nan_to_num(0, 0, 0)
        shifts = N_BINS / 2 - torch.linalg.vecdot(axes, left.lerp(right, 0.5) - means)
        return Probes(
            axes, shifts, self.rounds + 1, *map(torch.zeros_like, (self.expected, self.histograms, self.sums))
        )

    def restarted(self, components: Tensor, directions: Tensor) -> Self:
        """With the blank windows of a (K,) mask cut through the mean, across (K, d) directions."""
        return replace(
            self,
            axes=torch.where(components.unsqueeze(1), directions, self.axes),
            shifts=self.shifts.masked_fill(components, N_BINS / 2),
            rounds=self.rounds.masked_fill(components, 0),
        )

    def replaced(self, components: Tensor, by: "Probes") -> "Probes":
        pairs = zip(vars(self).values(), vars(by).values(), strict=True)
        return Probes(*(ours.index_put((components,), theirs) for ours, theirs in pairs))
