"""Groups of components are joined two at a time, across the widest neck first."""

from collections.abc import Iterator

import numpy as np

from torch_pgmm.clusters.necks.graph import neighbour_graph
from torch_pgmm.clusters.necks.sample import Sample

DOUBT = 3.2  # standard errors of counting, in favour of joining: one chance gap among many necks would break a curve
SHOULDER = 3.0  # times the thinner waist, the most that a neck needs: a tail cannot be as full as its body
MOST_RAGGED = 0.05  # the least ratio that counts, so that one join across a chance gap cannot open every valley
PEAK = 8.0  # times narrower in every column. The neighbours within a heavy-tailed blob differ by 2 to 5


def widest_first(sample: Sample, deviations: np.ndarray) -> Iterator[tuple[int, int, float]]:
    """A component of each of two groups, and the neck between them; below 1 it is a valley.

    The joined group goes by the first. Only components with points take part. `deviations` is (K, d), in the columns.
    """
    groups = _Groups(sample, deviations)
    table = np.stack([groups.necks(index) for index in range(len(deviations))])
    while table.max() > 0:
        first, second = divmod(int(table.argmax()), len(table))
        yield first, second, table[first, second]
        groups.join(first, second)
        for index in (first, second):
            table[index] = table[:, index] = groups.necks(index)


class _Groups:
    """Each goes by the index of one of its components."""

    def __init__(self, sample: Sample, deviations: np.ndarray) -> None:
        (size, d), self._graph = deviations.shape, neighbour_graph(sample)
        self._members = [np.flatnonzero(sample.labels == index) for index in range(size)]
        self._is_present = np.bincount(sample.labels, minlength=size) > 0
        self._cuts, self._cut_points = self._graph.cuts(sample.labels, size)
        # A sharp peak within a broad component has no valley round it, and few axes hide most of its contrast.
        widths = np.stack([(own / deviations).max(1) for own in deviations])
        self._cuts *= (PEAK * np.minimum(widths, widths.T)).clip(max=1) ** d
        self._waists, self._waist_points = np.array([self._graph.waist(members) for members in self._members]).T
        self._narrowest, self._gaps = np.ones(size), sample.gaps.copy()

    def necks(self, index: int) -> np.ndarray:
        """To each other group, and 0 where there is none: ratio exp(DOUBT / √points) / √(narrowest ratio within)."""
        points = (2 * self._cut_points[index] + np.sqrt(self._waist_points[index] * self._waist_points + 1)) / 3
        necks = self._ratios(index) * np.exp(DOUBT / np.sqrt(points))
        necks /= np.sqrt(np.minimum(self._narrowest[index], self._narrowest))
        necks[index] = np.nan
        # Of islands, between which no edge runs, the nearest come first.
        return np.nan_to_num(necks.clip(1e-3 / (1 + self._gaps[index]))) * self._is_present * self._is_present[index]

    def join(self, first: int, second: int) -> None:
        self._narrowest[first] = min(*self._narrowest[[first, second]], max(self._ratios(first)[second], MOST_RAGGED))
        self._members[first] = np.concatenate([self._members[first], self._members[second]])
        self._waists[first], self._waist_points[first] = self._graph.waist(self._members[first])
        self._is_present[second] = False
        for sums in (self._cuts, self._cut_points):
            sums[first] = sums[:, first] = sums[first] + sums[second]
        self._gaps[first] = self._gaps[:, first] = np.minimum(self._gaps[first], self._gaps[second])

    def _ratios(self, index: int) -> np.ndarray:
        """The cut to each other group, over the two groups' waists."""
        own, others = self._waists[index], self._waists
        return self._cuts[index] / (np.minimum(np.sqrt(own * others), SHOULDER * np.minimum(own, others)) + 1e-30)
