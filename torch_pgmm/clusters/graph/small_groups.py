"""Groups that one resolution for the whole graph would merge, because they are small.

Modularity joins two groups once they are small enough beside the graph, however far apart they lie (Fortunato and
Barthélemy 2007). The finer levels of the path still hold them, so each cluster is searched for them there.
"""

from functools import cached_property

import numpy as np
import torch

from torch_pgmm.clusters.graph.communities import membership, renumbered

SMALLEST_GROUP = 5  # rows
NEAREST = 5  # the neighbours of a row that show where it belongs
ISOLATION = 0.75  # the share of its rows' nearest neighbours that a group must hold
LEAST_GAP = 4.5  # between the means of a group and the rest, in standard deviations of the wider along their line
PLAIN_GAP = 7.0  # in the same units, beyond which a part is surely no sample of the usual ones
TYPICAL_PART_ROWS = 16  # the mean size of the communities that show how far a cluster's parts usually lie from it
LEAST_RATIO = 1.7  # of a group's separation to that of a typical part
TOWARD_CLUSTERS = 2 / 3  # the bar's place between a typical part's separation and a typical cluster's, in logarithms
NEAR_COPIES = 0.05  # of the median squared distance to a neighbour of the same rank
SHORT_MEAN = 0.3  # the squared length of a mean of unit vectors, below which its direction is mostly noise


class Parts:
    """The communities of one level, cut along the clusters' borders."""

    def __init__(self, units: np.ndarray, communities: np.ndarray, clusters: np.ndarray) -> None:
        self._units, self._clusters = units, clusters
        self.labels = renumbered(communities * (clusters.max() + 1) + clusters)  # (n,)
        self.sizes = np.bincount(self.labels)
        self._parents = np.zeros_like(self.sizes)
        self._parents[self.labels] = clusters
        self._rest_sizes = np.bincount(clusters)[self._parents] - self.sizes

    @cached_property
    def is_candidate(self) -> np.ndarray:
        """Whether each is large enough for a group, and at most half of its cluster."""
        return (self.sizes >= SMALLEST_GROUP) & (self.sizes <= self._rest_sizes)

    def separations(self) -> np.ndarray:
        """The squared distance between each part's direction and that of the rest of its cluster."""
        own, rest = self._means
        return np.square(_soft_directions(own) - _soft_directions(rest)).sum(1)

    def gaps(self, among: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
        """The distance from each part's mean to the rest's, in standard deviations of the wider along their line.

        It is 0 but for parts in the mask that hold their rows' nearest neighbours.
        """
        is_isolated, (own, rest) = among & (self._isolations(neighbours) >= ISOLATION), self._means
        gaps = np.zeros(len(self.sizes))
        for cluster in np.unique(self._parents[is_isolated]):
            parts, rows = np.flatnonzero(is_isolated & (self._parents == cluster)), self._clusters == cluster
            lines, is_own = own[parts] - rest[parts], self.labels[rows, None] == parts
            beyond = _products(self._units[rows], lines) - np.einsum("md,md->m", lines, own[parts] + rest[parts]) / 2
            # A stray row on the wrong side of the midpoint would swell the deviation of a small group.
            sides = is_own & (beyond >= 0), ~is_own & (beyond <= 0)
            wider = np.maximum(*(beyond.std(0, where=side) for side in sides))
            gaps[parts] = np.square(lines).sum(1) / wider.clip(min=1e-12)
        return gaps

    def split_off(self, is_group: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
        """The clusters with some parts as new ones. A community's border is rough, so it is redrawn at the midpoint.

        A row goes with its own part, or else with its nearest neighbour's, if it is nearer to that than to the rest.
        """
        parts, (own, rest) = np.where(is_group[self.labels], self.labels, self.labels[neighbours[:, 0]]), self._means
        rows = np.flatnonzero(is_group[parts] & (self._parents[parts] == self._clusters))
        to_own, to_rest = (np.square(self._units[rows] - means[parts[rows]]).sum(1) for means in (own, rest))
        clusters, rows = self._clusters.copy(), rows[to_own <= to_rest]
        clusters[rows] = clusters.max() + 1 + parts[rows]
        return renumbered(clusters)

    def _isolations(self, neighbours: np.ndarray) -> np.ndarray:
        """The share of each part's rows' nearest neighbours that lie within it. A tiny part is asked for fewer."""
        asked = np.clip(3 * self.sizes // 4, 1, NEAREST)
        is_inside = self.labels[neighbours[:, :NEAREST]] == self.labels[:, None]
        counts = (is_inside & (np.arange(is_inside.shape[1]) < asked[self.labels, None])).sum(1)
        return np.bincount(self.labels, counts) / (self.sizes * asked)

    @cached_property
    def _means(self) -> tuple[np.ndarray, np.ndarray]:
        """Of each part, and of the rest of its cluster."""
        sums = membership(self.labels).T @ self._units
        rest_sums = (membership(self._parents).T @ sums)[self._parents] - sums
        return _divided(sums, self.sizes), _divided(rest_sums, self._rest_sizes)


def with_small_groups(
    points: np.ndarray, neighbours: np.ndarray, clusters: np.ndarray, finer: list[np.ndarray]
) -> np.ndarray:
    """The (n,) clusters, after the communities that are groups of their own have been split off, the largest first.

    A community is a group if it stands apart from the rest of its cluster, and lies nearly as far from that rest as
    clusters lie from each other: much farther than their parts usually do.

    Args:
        points: (n, r).
        neighbours: (n, k), the nearest first.
        clusters: (n,) labels.
        finer: the path's partitions at higher resolutions, the finest first.
    """
    if not finer:
        return clusters
    # Each cluster counts once in the origin. A dominant one would lie at the mean of the rows, and have no direction.
    units = points - _group_means(points, clusters).mean(0)
    units /= np.linalg.norm(units, axis=1, keepdims=True).clip(1e-20)
    typical = next((labels for labels in finer if labels.max() < len(units) / TYPICAL_PART_ROWS), finer[-1])
    within = _usual_separation(Parts(units, typical, clusters), neighbours)
    between = _cluster_separation(units, clusters)
    bar, before = max(LEAST_RATIO * within, within ** (1 - TOWARD_CLUSTERS) * between**TOWARD_CLUSTERS), clusters
    is_near_copy = _near_copies(units, neighbours)
    for communities in reversed(finer):
        parts = Parts(units, communities, clusters)
        is_varied = np.bincount(parts.labels, is_near_copy) < parts.sizes / 2
        if (is_far := parts.is_candidate & is_varied & (parts.separations() > bar)).any():
            clusters = parts.split_off(parts.gaps(is_far, neighbours) > LEAST_GAP, neighbours)
    return _without_remnants(neighbours, clusters, before)


def _usual_separation(parts: Parts, neighbours: np.ndarray) -> float:
    """The median over the rows, of the parts without a plain gap: those with one may all be groups."""
    is_usual = parts.is_candidate & (parts.gaps(parts.is_candidate, neighbours) < PLAIN_GAP)
    return float(np.median(parts.separations()[is_usual].repeat(parts.sizes[is_usual]))) if is_usual.any() else 0.0


def _cluster_separation(units: np.ndarray, clusters: np.ndarray) -> float:
    """The median over the rows, of the squared distance from their cluster's direction to the nearest other."""
    if not clusters.any():
        return 0.0
    centres = _soft_directions(_group_means(units, clusters))
    # Unrelated clusters are at right angles. That a few are opposed comes from the choice of the origin.
    products, squares = _products(centres, centres).clip(min=0), np.square(centres).sum(1)
    np.fill_diagonal(products, -np.inf)
    return float(np.median((squares + squares[:, None] - 2 * products).min(1).clip(min=0)[clusters]))


def _near_copies(units: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """(n,): whether each row has enough near copies to pass for a group, as one text that is embedded often has."""
    squares = np.square(units - units[neighbours[:, SMALLEST_GROUP - 2]]).sum(1)
    return squares < NEAR_COPIES * np.median(squares)


def _without_remnants(neighbours: np.ndarray, clusters: np.ndarray, before: np.ndarray) -> np.ndarray:
    """The few rows that are left of a cluster go with their nearest neighbour in a larger one."""
    sizes = np.bincount(clusters)[clusters]
    is_remnant = sizes < np.minimum(SMALLEST_GROUP, np.bincount(before)[before])
    hosts = neighbours[np.arange(len(clusters)), is_remnant[neighbours].argmin(1)]
    return renumbered(np.where(is_remnant, clusters[hosts], clusters))


def _soft_directions(means: np.ndarray) -> np.ndarray:
    return means / np.sqrt(np.square(means).sum(1, keepdims=True) + SHORT_MEAN)


def _group_means(points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    return _divided(membership(labels).T @ points, np.bincount(labels))


def _divided(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return sums / counts.clip(min=1).astype(sums.dtype)[:, None]


def _products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """By torch, because NumPy's product would wake a second pool of threads."""
    return (torch.from_numpy(first) @ torch.from_numpy(second).T).numpy()
