"""Partitions of a graph by modularity, from fine to coarse.

With a_g the share of all edge weight that lies within group g, and s_g its share of the degrees, the modularity at a
resolution gamma is sum_g (a_g - gamma s_g^2) (Reichardt and Bornholdt 2006). Graphs are on the CPU.
"""

import numpy as np
from scipy.sparse import csr_array, triu

from torch_pgmm.runtime.devices import Random

FINEST_ROWS = 24  # the first resolution is the number of rows over this, which gives groups of 3 to 10 rows
LOWEST_RESOLUTION, RESOLUTION_STEP = 0.02, 2**0.5
MOVING_SHARE = 0.7  # of the nodes in a sweep: if all moved at once, neighbours would swap places for ever
SWEEPS = 5  # after which few nodes still move
FEWEST_PARTS = 8  # the least number of parts of a group, on average, that are moved as one


def resolution_path(graph: csr_array, random: Random) -> list[tuple[float, np.ndarray]]:
    """Falling resolutions, each with its (n,) labels, as long as those change.

    Each level is made of the last, as in Louvain's method (Blondel et al. 2008): whole groups move, then their parts
    from a finer level, which mends an early join that was wrong (Noack and Rotta 2009), and then single nodes.
    """
    n = graph.shape[0]
    resolution = max(n / FINEST_ROWS, 2.0)
    path = [(resolution, labels := moved(graph, np.arange(n), resolution, random))]
    groups = contracted(graph, labels)
    while (resolution := resolution / RESOLUTION_STEP) > LOWEST_RESOLUTION and labels.any():
        joined = moved(groups, np.arange(groups.shape[0]), resolution, random)
        if (size := joined.max() + 1) == groups.shape[0]:
            continue
        labels = joined[labels]
        if finer := [earlier for _, earlier in path if earlier.max() >= FEWEST_PARTS * size]:
            parts = renumbered(finer[-1] * size + labels)
            labels = moved(contracted(graph, parts), majorities(parts, labels), resolution, random)[parts]
        path.append((resolution, labels := moved(graph, labels, resolution, random, sweeps=1)))
        groups = contracted(graph, labels)
    return path


def moved(graph: csr_array, labels: np.ndarray, resolution: float, random: Random, sweeps: int = SWEEPS) -> np.ndarray:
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


def modularities(graph: csr_array, partitions: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """For each, sum_g a_g; and sum_g s_g^2, which is what chance would make of it."""
    edges, degrees = triu(graph, format="coo"), graph.sum(1)
    within = [(edges.data * (labels.take(edges.row) == labels.take(edges.col))).sum() for labels in partitions]
    squares = [np.square(np.bincount(labels, degrees)).sum() for labels in partitions]
    return np.array(within) / edges.data.sum(), np.array(squares) / degrees.sum() ** 2


def majorities(parts: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The commonest label in each part, of which none is empty."""
    votes = membership(parts).T.tocsr() @ membership(labels)
    owners = np.repeat(np.arange(votes.shape[0]), np.diff(votes.indptr))
    return votes.indices[np.lexsort((votes.indices, -votes.data, owners))[votes.indptr[:-1]]].astype(np.int64)


def contracted(graph: csr_array, labels: np.ndarray) -> csr_array:
    """The graph of the groups, with their inner edges as loops."""
    members = membership(labels)
    return members.T.tocsr() @ (graph @ members)


def membership(labels: np.ndarray) -> csr_array:
    n = len(labels)
    parts = np.ones(n, np.float32), labels.astype(np.int32), np.arange(n + 1, dtype=np.int32)
    return csr_array(parts, (n, labels.max() + 1))


def renumbered(labels: np.ndarray) -> np.ndarray:
    """The same groups, numbered from 0 in the same order."""
    if labels.max() > 16 * len(labels):  # as for pairs of labels, whose table would be large
        return np.unique(labels, return_inverse=True)[1]
    return (np.cumsum(np.bincount(labels) > 0) - 1)[labels]
