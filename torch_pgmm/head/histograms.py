"""Each component's search for a split: 2-means, one round to a window of rows.

During a window the component's rows are projected on a fixed axis into a histogram, and summed on either side of a cut.
The difference of the two sides' means gives the next axis. So a histogram only holds rows that did not choose its axis.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

N_BINS, SIDES_APART = 64, 16  # in bins: the histogram of a Gaussian spans 3.2 standard deviations each way
EM_ROUNDS, LEAST_VARIANCE = 8, 0.5  # enough to judge a split; in bins squared, as finer detail is lost
CENTRES = np.arange(N_BINS) + 0.5
LEFT, RIGHT, FAR = range(3)  # the sets of rows that are summed
# The columns of the sums: 1, the squared distance D, log D (for far rows the squared residual), and the row.
COUNT, DISTANCE, SPREAD, ROW = range(4)


@dataclass(frozen=True)
class Windows:
    """A row x of component k falls in the bin axes[k] . (x - mean_k) + shifts[k]. The cut is in the middle."""

    axes: Tensor  # (K, d)
    shifts: Tensor  # (K,)
    rounds: Tensor  # (K,): windows since the axis was drawn at random, or -1 before there is one
    expected: Tensor  # (K,): the rows that the weight predicts for this window
    histograms: Tensor  # (K, N_BINS)
    sums: Tensor  # (K, 3, 3 + d)

    @classmethod
    def blank(cls, means: Tensor) -> Self:
        (k, d), zeros = means.shape, means.new_zeros
        return cls(zeros(k, d), zeros(k), zeros(k) - 1, zeros(k), zeros(k, N_BINS), zeros(k, 3, ROW + d))

    def __getitem__(self, components: Tensor | slice) -> "Windows":
        return Windows(*(part[components] for part in vars(self).values()))

    def observe(self, means: Tensor, rows: Tensor, shares: Tensor, is_far: Tensor, figures: Tensor) -> list[Tensor]:
        """The histograms and sums of (n, d) rows, with (K, n) shares and the sums' first three columns."""
        origins = self.shifts - torch.linalg.vecdot(self.axes, means)
        places = torch.addmm(origins.unsqueeze(1), self.axes, rows.T)
        far = shares * is_far
        near = shares - far
        right = near * (places >= N_BINS / 2)
        sums = torch.stack([near - right, right, far], dim=1) @ torch.cat([figures, rows], dim=1)
        return [torch.zeros_like(self.histograms).scatter_add_(1, places.long().clamp(0, N_BINS - 1), near), sums]

    def averages(self) -> Tensor:
        return self.sums / self.sums[:, :, :1].clamp(min=1e-3)

    def advanced(self, components: Tensor, means: Tensor, metric: Tensor) -> "Windows":
        """With the next window for a (K,) mask: a round of 2-means, with (d,) weights of the features."""
        left, right, _ = self.averages()[:, :, ROW:].unbind(1)
        axes = (gaps := right - left) * metric
        axes = (axes * (SIDES_APART / torch.linalg.vecdot(axes, gaps)).unsqueeze(1)).nan_to_num(0, 0, 0)
        shifts = N_BINS / 2 - torch.linalg.vecdot(axes, left.lerp(right, 0.5) - means)
        return Windows(
            axes.where(components[:, None], self.axes),
            shifts.where(components, self.shifts),
            self.rounds + components,
            self.expected.masked_fill(components, 0),
            self.histograms.masked_fill(components[:, None], 0),
            self.sums.masked_fill(components[:, None, None], 0),
        )

    def restarted(self, components: Tensor, directions: Tensor) -> Self:
        """With the blank windows of a (K,) mask cut through the mean, across (K, d) directions."""
        axes, shifts = directions.where(components[:, None], self.axes), self.shifts.masked_fill(components, N_BINS / 2)
        return replace(self, axes=axes, shifts=shifts, rounds=self.rounds.masked_fill(components, 0))


def most_gain(histograms: np.ndarray) -> np.ndarray:
    """The (m,) log-likelihood that any density could gain over one Gaussian. Histograms are judged on the host."""
    return _gain(histograms, histograms / histograms.sum(1, keepdims=True))


def two_gaussians(histograms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `moments` (3, m, 2) of the best fit, from three cuts and a concentric start; and its (m,) gain."""
    _, means, variances = moments(histograms[:, None])
    z = (CENTRES - means) / variances**0.5
    is_second = np.stack([z > -0.7, z > 0, z > 0.7, abs(z) > 1])
    posterior = np.stack([~is_second, is_second], axis=2).astype(float)  # (start, m, 2, bins)
    for _ in range(EM_ROUNDS):
        joint = _joint(halves := moments(posterior * histograms[:, None]))
        posterior = joint / (density := joint.sum(2, keepdims=True))
    gains = _gain(histograms, density[:, :, 0])
    return halves[:, gains.argmax(0), np.arange(len(histograms))], gains.max(0)


def moments(weights: np.ndarray) -> np.ndarray:
    """The shares, means and variances of (..., parts, bins) weights, stacked."""
    counts = weights.sum(-1) + 1e-9
    means = weights @ CENTRES / counts
    variances = np.maximum(weights @ CENTRES**2 / counts - means**2, LEAST_VARIANCE)
    return np.stack([counts / counts.sum(-1, keepdims=True), means, variances])


def _joint(parts: np.ndarray) -> np.ndarray:
    shares, means, variances = parts[..., None]
    return shares * np.exp(-((CENTRES - means) ** 2) / (2 * variances)) / np.sqrt(2 * np.pi * variances) + 1e-300


def _gain(histograms: np.ndarray, density: np.ndarray) -> np.ndarray:
    return (histograms * (np.log(density + 1e-300) - np.log(_joint(moments(histograms[:, None]))[:, 0]))).sum(-1)
