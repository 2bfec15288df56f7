"""The graph that joins each point to its nearest neighbours."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from torch_pgmm.clusters.necks.sample import PROPORTIONAL_POINTS, Sample

FEWEST_NEIGHBOURS = 10  # with fewer, the graph of a thin curve falls apart at its chance gaps
SEARCH_SLACK = 3.0  # the k-d tree's eps for many points on many axes, where an exact search visits most leaves
SMALL_PRODUCT = 2**15  # multiplications, which NumPy's BLAS keeps to one thread, and starts sooner than torch
WAIST_SHARE = 0.1  # of a group's points, over which its waist is averaged; one cut alone is too noisy


@dataclass(frozen=True)
class Graph:
    points: np.ndarray  # (n, axes)
    neighbours: np.ndarray  # (n, k)
    strengths: np.ndarray  # (n, k), which grow with the density at an edge's sparser end
    reaches: np.ndarray  # (n,), the length of each point's longest edge

    def cuts(self, labels: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Each two of `size` labels that have edges between them, in both orders and ascending.

        Returns the first label, the second, the edges' strength, and their count of points at k edges each.
        """
        points, ranks = np.nonzero(labels[self.neighbours] != labels[:, None])
        pairs = labels[points], labels[self.neighbours[points, ranks]]
        # The strength is the real part and the count the imaginary, so that both have one pattern of entries.
        sums = csr_array((self.strengths[points, ranks] + 1j / self.neighbours.shape[1], pairs), (size, size))
        both = (sums + sums.T).tocoo()
        return both.row, both.col, both.data.real, both.data.imag

    def waist(self, members: np.ndarray) -> tuple[float, float]:
        """The mean cut across the middle of some points' longest axis: its strength, and its count of points."""
        if len(members) < 2:
            return 0.0, 0.0
        along = principal_scores(self.points[members], np.ones(len(members)))[:, -1]
        order, ranks = along.argsort(), (np.arange(len(members)) / (len(members) - 1) - 0.5) / WAIST_SHARE
        places = np.full(len(self.points), np.nan)
        places[members[order]] = ranks.clip(-0.5, 0.5)
        low, high = along[order[ranks.searchsorted([-0.5, 0.5]) - [1, 0]]]
        near = members[np.maximum(low - along, along - high) <= self.reaches[members]]  # no other has an edge across
        crossed = np.fmax(np.abs(places[self.neighbours[near]] - places[near, None]), 0)  # NaN: outside the group
        return float((crossed * self.strengths[near]).sum()), float(crossed.sum()) / crossed.shape[1]


def principal_scores(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(n, axes) points about their mean, on their principal axes, the longest last.

    Large products are torch's, because NumPy's would wake a second pool of threads.
    """
    shares = weights / weights.sum()
    if points.size * points.shape[1] < SMALL_PRODUCT:
        centred = points - shares @ points
        return centred @ np.linalg.eigh((centred.T * shares) @ centred)[1]
    centred = torch.from_numpy(points - np.einsum("n,nd->d", shares, points))
    return (centred @ torch.linalg.eigh((centred.T * torch.from_numpy(shares)) @ centred).eigenvectors).numpy()


def neighbour_graph(sample: Sample) -> Graph:
    """An edge's strength is its mass over a squared length: its own, or the median edge at its sparser end if more."""
    n, n_axes = sample.points.shape
    # A cut through a line meets few edges, and would go by the density squared where a plane's goes by its power 3 / 2.
    root = min(n, PROPORTIONAL_POINTS) ** 0.5
    k, power = (3 * root, 1.5) if n_axes == 1 else (root / 2, 2)
    k = max(int(min(max(k, FEWEST_NEIGHBOURS), n / 4)), 1)
    slack = SEARCH_SLACK * (n > 1.5 * PROPORTIONAL_POINTS and n_axes > 3)
    found = KDTree(sample.points, leafsize=32).query(sample.points, k + 1, slack, workers=torch.get_num_threads())
    distances, neighbours = (part[:, 1:] for part in found)
    # A tiny component's median neighbour lies outside it, however tight it is. Its own last stands in, scaled up.
    median, sizes = k // 2 + 1, np.bincount(sample.labels)[sample.labels]
    own = np.clip(sizes - 1, 1, median)
    spacings = np.minimum(distances[:, median - 1], distances[np.arange(n), own - 1] * median / own) + 1e-6
    lengths, roots = np.maximum(distances, np.maximum(spacings[:, None], spacings[neighbours])), np.sqrt(sample.masses)
    return Graph(
        sample.points,
        neighbours,
        roots[:, None] * roots[neighbours] / lengths**power,
        distances[:, -1],
    )
