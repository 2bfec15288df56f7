"""The evidence that components with no valley between them are patches of one shape, and not groups of their own."""

import math

import numpy as np

from torch_pgmm.clusters.graph import principal_scores
from torch_pgmm.clusters.sample import Sample

BLURRED = 0.2  # a share of the posterior. Crossing Gaussians lose about 0.15 to each other, and a blob's patches 0.3
SIGNIFICANT = 2.5  # standard errors. Gaussians pass one of the two tests at this level about once in 50 times
GAUSSIAN_GEARY, GEARY_ERROR = math.sqrt(2 / math.pi), math.sqrt(1 - 3 / math.pi)  # the mean, and √n standard errors


class Evidence:
    """Statistics of each component, which are pooled over any set of them."""

    def __init__(self, sample: Sample) -> None:
        self._sample, self._counts = sample, sample.posterior.sum(1, dtype=float)
        self._geary, self._skewness = np.zeros((2, len(self._counts)))
        self._confusion = np.zeros((len(self._counts),) * 2)  # [j, k]: the mean posterior of k over j's rows
        for index in np.unique(sample.labels):
            own = np.flatnonzero(sample.posterior[index] > 1e-3)
            shares = sample.posterior[index, own] * sample.masses[own]
            shares /= shares.sum()
            self._confusion[index] = np.einsum("kn,n->k", sample.posterior[:, own], shares)
            self._geary[index], self._skewness[index] = _moments(sample.points[own], shares)
        np.fill_diagonal(self._confusion, 0)

    def shows_patches(self, members: list[int], share: float) -> bool:
        """For components within a shape that valleys set off, and that holds this `share` of the data.

        Any one sign is enough. They are blurred into each other; they are flat, as the pieces of a curve or a bar
        are; or they overlap somewhat and are not Gaussian, as in a skewed or heavy-tailed blob. The burden of proof
        rises with the share, since a shape that holds all rows leaves the components as the data's only structure.
        """
        counts, n_axes, burden = self._counts[members], self._sample.points.shape[1], (1 + share) / 2
        blur = self._confusion[np.ix_(members, members)].sum(1).mean()
        flatness = counts @ (self._geary[members] - GAUSSIAN_GEARY) / (GEARY_ERROR * math.sqrt(counts.sum()))
        freedom = len(members) * n_axes
        skew = (counts @ self._skewness[members] - freedom) / math.sqrt(2 * freedom)
        is_misfit = max(skew, abs(flatness)) > SIGNIFICANT and blur > BLURRED / 2 * share**2
        return bool(blur > BLURRED * burden or flatness > n_axes * burden or is_misfit)


def _moments(points: np.ndarray, shares: np.ndarray) -> tuple[float, float]:
    """Geary's ratio E|z| along the longest axis, and the skewness of Móri, Rohatgi and Székely, for whitened rows z.

    The latter is |E[|z|² z]|² / (2 d + 4). For n Gaussian rows, n times it is chi-squared with d degrees of freedom.
    """
    white = principal_scores(points, shares)
    white /= np.sqrt(np.einsum("n,nd->d", shares, white**2)) + 1e-9
    lean = np.einsum("n,nd->d", shares * (white**2).sum(1), white)
    return (shares * np.abs(white[:, -1])).sum(), (lean**2).sum() / (2 * points.shape[1] + 4)
