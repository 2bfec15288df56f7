"""Groups of components are joined two at a time, across the widest neck first."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import cdist

from torch_pgmm.clusters.necks.graph import neighbour_graph
from torch_pgmm.clusters.necks.sample import Sample

GAP_ALLOWANCE = 3.2  # standard errors of counting, in favour of joining: else one chance gap would break a curve
MOST_WAIST_RATIO = 3.0  # times the thinner waist, the most that a neck needs: a tail cannot be as full as its body
LEAST_INNER_RATIO = 0.05  # the least that counts, so that one join across a chance gap cannot open every valley
PEAK_RATIO = 8.0  # times narrower in every column. The neighbours within a heavy-tailed blob differ by 2 to 5
ISLAND_NECK = 1e-3  # below which groups count as unconnected, and are joined in the order of their distances
REMEASURED_GROWTH = 1.1  # of a group since its waist was measured. Measuring at every join would take time K n

Join = tuple[int, int, float]  # a component of each of two groups, and the neck between them; below 1 it is a valley


def widest_first(sample: Sample, deviations: np.ndarray) -> Iterator[Join]:
    """The joins that make one group of all components that have points. A joined group goes by its first component.

    `deviations` is (K, d), in the columns. Each group remembers its widest neck, and looks again only if that leads and
    the other group has changed since, as in Müllner's (2011) generic algorithm.
    """
    groups = _Groups(sample, deviations)
    necks = [groups.widest_neck(index) for index in range(len(deviations))]
    widths = np.array([neck.width for neck in necks])
    while widths[index := int(widths.argmax())] > ISLAND_NECK:
        if groups.is_current(neck := necks[index]):
            index, second = sorted((index, neck.other))
            yield index, second, neck.width
            groups.join(index, second, neck.ratio)
            widths[second] = 0
        necks[index] = groups.widest_neck(index)
        widths[index] = necks[index].width
    yield from _nearest_first(sample, groups.group_of.copy())


def _nearest_first(sample: Sample, group_of: np.ndarray) -> Iterator[Join]:
    """Single linkage of the groups, on their components' means."""
    hosts = np.unique(sample.labels)
    if len(np.unique(group_of[hosts])) == 1:
        return
    # Necks may cut across the branches of a linkage, so each of its joins is traced to its nearest two components.
    members = [hosts[index : index + 1] for index in range(len(hosts))]
    for left, right, distance, _ in linkage(sample.centres[hosts], "single"):
        ours, theirs = members[int(left)], members[int(right)]
        members.append(np.concatenate([ours, theirs]))
        members[int(left)] = members[int(right)] = hosts[:0]
        row, column = divmod(cdist(sample.centres[ours], sample.centres[theirs]).argmin(), len(theirs))
        first, second = sorted(group_of[[ours[row], theirs[column]]].tolist())
        if first != second:
            yield first, second, ISLAND_NECK / (1 + distance)
            group_of[group_of == second] = first


class _Neck(NamedTuple):
    other: int  # the group at its far end
    n_points: int  # of that group, when the neck was measured
    ratio: float  # of the cut to the waists
    width: float


class _Groups:
    """Each goes by the index of one of its components."""

    def __init__(self, sample: Sample, deviations: np.ndarray) -> None:
        (size, d), self._graph = deviations.shape, neighbour_graph(sample)
        firsts, seconds, cuts, points = self._graph.cuts(sample.labels, size)
        # A sharp peak within a broad component has no valley round it, and few axes hide most of its contrast.
        widths = deviations[firsts] / deviations[seconds]
        cuts *= (PEAK_RATIO * np.minimum(widths.max(1), 1 / widths.min(1))).clip(max=1) ** d
        starts = firsts.searchsorted(np.arange(1, size))
        # For each group: the components or groups beside it, the cut to each, and the points that bear on the cut.
        self._borders = list(zip(*(np.split(part, starts) for part in (seconds, cuts, points)), strict=True))
        self._members = sample.members()
        self._measured_sizes = [len(members) for members in self._members]
        self._waists, self._waist_points = np.array([self._graph.waist(members) for members in self._members]).T
        self._inner_ratios = np.ones(size)  # the least ratio at which each group was joined
        self.group_of = np.arange(size)

    def widest_neck(self, index: int) -> _Neck:
        """A neck's width is its ratio exp(GAP_ALLOWANCE / √points) / √(least ratio within either)."""
        others, ratios, cut_points = self._neighbours(index)
        if not len(others):
            return _Neck(index, 0, 0.0, 0.0)
        points = (2 * cut_points + np.sqrt(self._waist_points[index] * self._waist_points[others] + 1)) / 3
        necks = ratios * np.exp(GAP_ALLOWANCE / np.sqrt(points))
        necks /= np.sqrt(np.minimum(self._inner_ratios[index], self._inner_ratios[others]))
        other = int(others[best := necks.argmax()])
        return _Neck(other, len(self._members[other]), float(ratios[best]), float(necks[best]))

    def is_current(self, neck: _Neck) -> bool:
        return len(self._members[neck.other]) == neck.n_points

    def join(self, first: int, second: int, ratio: float) -> None:
        ratio = max(ratio, LEAST_INNER_RATIO)
        self._inner_ratios[first] = min(self._inner_ratios[first], self._inner_ratios[second], ratio)
        self.group_of[self.group_of == second] = first
        self._borders[first] = tuple(map(np.concatenate, zip(self._borders[first], self._borders[second], strict=True)))
        members = self._members[first] = np.concatenate([self._members[first], self._members[second]])
        larger = max(first, second, key=self._measured_sizes.__getitem__)
        self._members[second] = members[:0]
        if len(members) > REMEASURED_GROWTH * self._measured_sizes[larger]:
            self._measured_sizes[first] = len(members)
            self._waists[first], self._waist_points[first] = self._graph.waist(members)
        else:
            for part in (self._measured_sizes, self._waists, self._waist_points):
                part[first] = part[larger]

    def _neighbours(self, index: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The groups beside one, ascending; the cut to each over the two groups' waists; and the cut's points."""
        beside, cuts, points = self._borders[index]
        cuts, points = (np.bincount(self.group_of[beside], part, index + 1) for part in (cuts, points))
        points[index] = 0
        others = np.flatnonzero(points > 0)
        _, cuts, points = self._borders[index] = others, cuts[others], points[others]
        own, theirs = self._waists[index], self._waists[others]
        waists = np.minimum(np.sqrt(own * theirs), MOST_WAIST_RATIO * np.minimum(own, theirs))
        return others, cuts / (waists + 1e-30), points
