"""Which branches of the tree are clusters: those whose components are patches of one shape, and not groups."""

import math
from itertools import takewhile

import numpy as np

from torch_pgmm.clusters.necks.graph import principal_scores
from torch_pgmm.clusters.necks.sample import Sample

BLURRED = 0.2  # a share of the posterior. Crossing Gaussians lose about 0.15 to each other, and a blob's patches 0.3
SIGNIFICANT = 2.5  # standard errors. Three crossing Gaussians seldom reach it, and an arc of 300 rows does
_GEARY, _GEARY_ERROR = math.sqrt(2 / math.pi), math.sqrt(1 - 3 / math.pi)  # of a Gaussian: the mean, and √n errors


def joins_within_clusters(sample: Sample, joins: list[tuple[int, int, float]]) -> list[bool]:
    """For each of the joins across necks, whether it lies in a largest branch that shows patches and has no valley."""
    shapes, branches = {index: [index] for index in range(len(sample.gaps))}, []
    for first, second, _ in takewhile(lambda join: join[2] >= 1, joins):
        shapes[first] = shapes[first] + shapes.pop(second)
        branches.append(shapes[first])
    evidence, masses = Evidence(sample), np.bincount(sample.labels, sample.masses, len(sample.gaps))
    shares = {index: masses[shape].sum() for shape in shapes.values() for index in shape}
    is_joined, is_within = np.zeros(len(masses), dtype=bool), [False] * len(joins)
    for step, branch in reversed(list(enumerate(branches))):
        is_within[step] = is_joined[branch[0]] or evidence.shows_patches(branch, shares[branch[0]])
        is_joined[branch] = is_within[step]
    return is_within


class Evidence:
    """Statistics of each component's rows, weighted by its posterior, which are pooled over any set of components."""

    def __init__(self, sample: Sample) -> None:
        self._sample = sample
        self._counts, self._skewness = np.zeros((2, len(sample.gaps)))
        self._geary = np.zeros((len(sample.gaps), 2))
        self._confusion = np.zeros((len(self._counts),) * 2)  # [j, k]: the mean posterior of k over j's rows
        for index in np.unique(sample.labels):
            own = np.flatnonzero(sample.posterior[index] > 1e-3)
            shares = sample.posterior[index, own] * sample.masses[own]
            shares /= shares.sum()
            self._counts[index] = 1 / np.square(shares).sum()  # Kish's effective number
            self._confusion[index] = np.einsum("kn,n->k", sample.posterior[:, own], shares)
            longest, white = (
                _standardised(sample.points[own], shares)[:, -1],
                _standardised(sample.whitened[own], shares),
            )
            # Geary's ratio E|z|, on the longest axis and on all; and Móri, Rohatgi and Székely's skewness.
            self._geary[index] = (shares * np.abs(longest)).sum(), (shares * np.abs(white).mean(1)).sum()
            self._skewness[index] = np.square(np.einsum("n,nd->d", shares * np.square(white).sum(1), white)).sum()
        np.fill_diagonal(self._confusion, 0)

    def shows_patches(self, members: list[int], share: float) -> bool:
        """For components of a shape that valleys set off, and that holds this `share` of the data. One sign is enough.

        They are blurred into each other; they are flat, as the pieces of a curve or a bar are; or they overlap
        somewhat and are not Gaussian, as in a skewed or heavy-tailed blob. The burden of proof rises with the share,
        since in a shape that holds all rows the components are the only structure there is.
        """
        counts, d, burden = self._counts[members], self._sample.whitened.shape[1], (1 + share) / 2
        blur = self._confusion[np.ix_(members, members)].sum(1).mean()
        flatness, mean_flatness = counts @ (self._geary[members] - _GEARY) / (_GEARY_ERROR * math.sqrt(counts.sum()))
        # Skew is mostly a trait of the columns, so what all components show together counts for each shape.
        skew = max(self._skew(members), self._skew(np.flatnonzero(self._counts).tolist()), 0)
        is_misfit = math.hypot(skew, flatness) > SIGNIFICANT and blur > BLURRED / 2 * share**2
        # Of many axes one is often flat, so a curve's flatness counts for less among them, and a box's for more.
        is_flat = max(flatness / math.sqrt(d / 2), mean_flatness * math.sqrt(d)) > SIGNIFICANT * burden
        return bool(blur > BLURRED * burden or is_flat or is_misfit)

    def _skew(self, members: list[int]) -> float:
        """In standard errors of a chi-squared with d degrees of freedom for each component."""
        d = self._sample.whitened.shape[1]
        squares = self._counts[members] @ self._skewness[members] / (2 * d + 4)
        return (squares - d * len(members)) / math.sqrt(2 * d * len(members))


def _standardised(points: np.ndarray, shares: np.ndarray) -> np.ndarray:
    scores = principal_scores(points, shares)
    return scores / (np.sqrt(np.einsum("n,nd->d", shares, np.square(scores))) + 1e-9)
