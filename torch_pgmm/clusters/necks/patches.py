"""Which branches of the tree are clusters: those whose components are patches of one shape, and not groups."""

import math
from collections.abc import Callable
from functools import cache, cached_property
from itertools import takewhile
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags
from scipy.special import ndtri

from torch_pgmm.clusters.necks.graph import principal_scores
from torch_pgmm.clusters.necks.joins import Join
from torch_pgmm.clusters.necks.sample import Sample

PATCH_BLUR = 0.2  # a share of the posterior. Crossing Gaussians lose about 0.15 to each other, and a blob's patches 0.3
PATCH_Z_SCORE = 2.5  # standard errors. Three crossing Gaussians seldom reach it, and an arc of 300 rows does
CHANCE_BRANCHES = 2  # of the K - 1 in a tree, that may pass a test by chance
FEW_COMPONENTS = 4  # in a branch, beyond twice which the bar for blur rises toward its full height
POOLED_COMPONENTS = 256  # at most, whose moments stand for those of a larger set
LARGE_BRANCH, PATCH_SQUARED_SKEW = 128, 1.4  # components; and a mean that is 1 for Gaussians, within 0.1 for so many
AXIS_CHOICE_BIAS = 0.5  # n times what choosing the longest axis of n round rows adds to Geary's ratio on it
_GEARY, _GEARY_ERROR = math.sqrt(2 / math.pi), math.sqrt(1 - 3 / math.pi)  # of a Gaussian: the mean, and √n errors


def joins_within_clusters(sample: Sample, joins: list[Join], skews: Callable[[], np.ndarray]) -> list[bool]:
    """For each of the joins across necks, whether it lies in a largest branch that shows patches and has no valley.

    `skews` gives the components' `squared_skews`, which only a very large branch needs.
    """
    size = len(sample.centres)
    shapes, branches = {index: [index] for index in range(size)}, []
    for first, second, _ in takewhile(lambda join: join[2] >= 1, joins):
        shapes[first] += shapes.pop(second)
        branches.append((shapes[first], len(shapes[first])))  # the list grows, and the branch stays its beginning
    evidence, masses, shares = (
        Evidence(sample, cache(skews)),
        np.bincount(sample.labels, sample.masses, size),
        np.zeros(size),
    )
    for shape in shapes.values():
        shares[shape] = masses[shape].sum()
    is_joined, is_within = np.zeros(size, dtype=bool), [False] * len(joins)
    for step, (shape, length) in reversed(list(enumerate(branches))):
        if not is_joined[shape[0]] and evidence.shows_patches(branch := np.array(shape[:length]), shares[shape[0]]):
            is_joined[branch] = True
        is_within[step] = is_joined[shape[0]]
    return is_within


class Moments(NamedTuple):
    """Of one component's rows z, standardised on their principal axes."""

    n_rows: float  # Kish's effective number
    longest_geary: float  # Geary's ratio E|z| on the longest axis
    mean_geary: float  # its mean over all axes
    roundness: float  # the second largest variance over the largest
    skewness: float  # |E[|z|^2 z]|^2, of Móri, Rohatgi and Székely


class Evidence:
    """Statistics of each component's rows, weighted by its posterior, which are pooled over any set of components."""

    def __init__(self, sample: Sample, skews: Callable[[], np.ndarray]) -> None:
        self._sample, self._skews = sample, skews
        self._known_moments: dict[int, Moments] = {}  # blur alone decides for most components

    def shows_patches(self, members: np.ndarray, share: float) -> bool:
        """For components of a shape that valleys set off, and that holds this `share` of the data. One sign is enough.

        They are blurred into each other; they are flat, as the pieces of a curve or a bar are; or they overlap
        somewhat and are not Gaussian, as in a skewed or heavy-tailed blob. The bars rise with the share,
        since in a shape that holds all rows the components are the only structure there is, and with the number of
        branches that are tested.
        """
        size, d = self._sample.centres.shape
        strictness, by_chance = (1 + share) / 2, -ndtri(min(CHANCE_BRANCHES / size, 0.5))
        blur = (self._confusion @ np.bincount(members, minlength=size))[members].mean()
        # Among many Gaussians each has neighbours all round, which blur it as much as a halo blurs its core.
        if blur > PATCH_BLUR * max(strictness, 1 - FEW_COMPONENTS / len(members)):
            return True
        if len(members) > LARGE_BRANCH and self._skews()[members].mean() > PATCH_SQUARED_SKEW:
            return True
        flatness, mean_flatness, skew = self._z_scores(members)
        # Of many axes one is often flat, so a curve's flatness counts for less among them.
        if max(flatness / math.sqrt(d / 2), mean_flatness) > max(PATCH_Z_SCORE * strictness, by_chance):
            return True
        if blur <= PATCH_BLUR / 2 * share**2:
            return False
        # Skew is mostly a trait of the columns, so what all components show together counts for each shape.
        return math.hypot(max(skew, self._overall_skew, 0), flatness) > max(PATCH_Z_SCORE, by_chance + 0.5)

    def _z_scores(self, members: np.ndarray) -> tuple[float, float, float]:
        """The flatness on the longest axis, that on all axes, and the skew: each about N(0, 1) for Gaussians.

        Geary's ratio is biased by about 1 / n, which pooling does not average away, so the bias counts as an error too.
        """
        members, d = members[:: -(-len(members) // POOLED_COMPONENTS)], self._sample.whitened.shape[1]
        counts, longest, mean, roundness, skewness = np.array([self._moments(index) for index in members.tolist()]).T
        total, bias = counts.sum(), len(members) * _GEARY / 4
        variance, freedom = total * _GEARY_ERROR**2, d * len(members)
        return (
            counts @ (longest - _GEARY) / math.sqrt(variance + (bias + AXIS_CHOICE_BIAS * roundness.sum()) ** 2),
            counts @ (mean - _GEARY) / math.sqrt(variance / d + bias**2),
            (counts @ skewness / (2 * d + 4) - freedom) / math.sqrt(2 * freedom),  # a chi-squared
        )

    def _moments(self, index: int) -> Moments:
        if index not in self._known_moments:
            span = slice(*self._shares.indptr[index : index + 2])
            own, shares = self._shares.indices[span], self._shares.data[span]
            scores, variances = _standardised(self._sample.points[own], shares)
            is_same = self._sample.points.shape == self._sample.whitened.shape
            white = scores if is_same else _standardised(self._sample.whitened[own], shares)[0]
            self._known_moments[index] = Moments(
                1 / np.square(shares).sum(),
                (shares * np.abs(scores[:, -1])).sum(),
                (shares * np.abs(white).mean(1)).sum(),
                variances[-2] / variances[-1] if len(variances) > 1 else 0.0,
                np.square(np.einsum("n,nd->d", shares * np.square(white).sum(1), white)).sum(),
            )
        return self._known_moments[index]

    @cached_property
    def _overall_skew(self) -> float:
        return self._z_scores(np.unique(self._sample.labels))[2]

    @cached_property
    def _shares(self) -> csr_array:
        """(K, n): each point's share of each component."""
        shares = self._sample.posterior.copy()
        shares.data = shares.data * (shares.data > 1e-3) * self._sample.masses[shares.indices]
        shares.eliminate_zeros()
        shares.data /= np.repeat(shares @ np.ones(shares.shape[1]), np.diff(shares.indptr))
        return shares

    @cached_property
    def _confusion(self) -> csr_array:
        """[j, k]: the mean posterior of k over j's rows, and 0 for j = k."""
        confusion = self._shares @ self._sample.posterior.T
        return confusion - diags(confusion.diagonal())


def _standardised(points: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points on their principal axes at unit variance, and the ascending variances."""
    scores = principal_scores(points, shares)
    variances = np.einsum("n,nd->d", shares, np.square(scores)) + 1e-18
    return scores / np.sqrt(variances), variances
