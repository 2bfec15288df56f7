"""Partitions of a graph by modularity, from fine to coarse.

With a_g the share of all edge weight that lies within group g, and s_g its share of the degrees, the modularity at a
resolution gamma is sum_g (a_g - gamma s_g^2) (Reichardt and Bornholdt 2006). Graphs are on the CPU.
"""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from torch_pgmm.runtime.devices import Random

FINEST_ROWS = 24  # the first resolution is the number of rows over this, which gives groups of 3 to 10 rows
COARSEST, STEP = 0.02, 2**0.5  # the last resolution, and the ratio between two
MOVING_SHARE = 0.7  # of the nodes in a sweep: if all moved at once, neighbours would swap places for ever
SWEEPS_TO_SETTLE, SWEEPS_IN_PASSING = 6, 2


def resolution_path(graph: csr_array, random: Random) -> Iterator[tuple[float, np.ndarray]]:
    """Falling resolutions, each with the (n,) labels that Louvain's method (Blondel et al. 2008) makes of the last."""
    n = graph.shape[0]
    resolution = max(n / FINEST_ROWS, 2.0)
    labels = moved(graph, np.arange(n), resolution, random)
    while True:
        yield resolution, labels
        if resolution < COARSEST or not labels.any():
            return
        resolution /= STEP
        groups = contracted(graph, labels)
        joined = moved(groups, np.arange(groups.shape[0]), resolution, random)
        if joined.max() < labels.max():
            labels = moved(graph, joined[labels], resolution, random, SWEEPS_IN_PASSING)


def moved(
    graph: csr_array, labels: np.ndarray, resolution: float, random: Random, sweeps: int = SWEEPS_TO_SETTLE
) -> np.ndarray:
    """The labels, from 0, after nodes have moved to the neighbouring group in which they add most modularity."""
    degrees, loops = graph.sum(1), graph.diagonal()
    prices = degrees * (resolution / degrees.sum())
    for _ in range(sweeps):
        links = graph @ membership(labels)
        nodes, groups = np.repeat(np.arange(len(labels)), np.diff(links.indptr)), links.indices
        totals = np.bincount(labels, degrees).astype(degrees.dtype)
        gains = links.data - prices[nodes] * totals[groups]
        own = np.flatnonzero(groups == labels[nodes])
        gains[own] += (prices * degrees - loops + 1e-5 * degrees)[nodes[own]]  # without itself; and it stays in a tie
        best = np.full(len(labels), -np.inf, gains.dtype)
        np.maximum.at(best, nodes, gains)
        chosen, targets = np.flatnonzero(gains == best[nodes]), labels.copy()
        targets[nodes[chosen]] = groups[chosen]
        if np.array_equal(targets, labels):
            break
        labels = np.where(random.permutation(len(labels)) < MOVING_SHARE * len(labels), targets, labels)
    return renumbered(labels)


def modularity(groups: csr_array) -> tuple[float, float]:
    """Of a `contracted` graph: sum_g a_g, and sum_g s_g^2, which is what chance would make of it."""
    shares = groups.sum(1) / groups.sum()
    return float(groups.diagonal().sum() / groups.sum()), float(shares @ shares)


def contracted(graph: csr_array, labels: np.ndarray) -> csr_array:
    """The graph of the groups, with their inner edges as loops."""
    members = membership(labels)
    return members.T.tocsr() @ (graph @ members)


def membership(labels: np.ndarray) -> csr_array:
    n = len(labels)
    parts = np.ones(n, np.float32), labels.astype(np.int32), np.arange(n + 1, dtype=np.int32)
    return csr_array(parts, (n, labels.max() + 1))


def renumbered(labels: np.ndarray) -> np.ndarray:
    return (np.cumsum(np.bincount(labels) > 0) - 1)[labels]
