"""Rows that are overlapping windows of one signal, found without relying on their order.

Successive windows share most of their noise, so they form a chain, and any stretch of it looks like a tight group.
Rows that are a whole window apart share none, and can be clustered as any others.
"""

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree, reverse_cuthill_mckee

from torch_pgmm.clusters.graph.graph import nearest_neighbours

SHORTEST_RUN = 5  # rows
LINK_CANDIDATES = 8  # the nearest neighbours among which a row's two links are sought
CHAIN_SCORE = 0.4  # see `find_runs`: independent rows and public embeddings get up to 0.25, and windows 0.6 to 1
CHAIN_SCORE_ERROR = 1.2  # what chance may add to it, times the square root of the rows
PLATEAU = 0.98  # of the squared distance at twice a lag, from which rows at that lag count as independent
FEWEST_SPACED = 8  # rows, or pairs of them, that can show a group or a plateau


def find_runs(units: np.ndarray, neighbours: np.ndarray) -> np.ndarray | None:
    """Each row's run and its place within it, (2, n), or None unless most rows lie along chains.

    A row links to its nearest neighbour, and to the nearest that lies on its other side. Mutual links form the runs.
    Chains show in the share of rows in long runs, less the median cosine between a row's two links: that is 1 / 2 in
    a cloud of many dimensions, and 0 between the independent steps of a moving average.

    Args:
        units: (n, r), of length 1.
        neighbours: (n, k), the nearest first.
    """
    n, nearest = len(units), units[neighbours[:, 0]]
    sides = [np.einsum("nd,nd->n", units - nearest, units[others]) > 0 for others in neighbours.T[:LINK_CANDIDATES]]
    ends = np.c_[neighbours[:, 0], neighbours[np.arange(n), np.argmax(sides, 0)]].astype(np.int32)
    links = csr_array((np.ones(2 * n), (np.arange(n, dtype=np.int32).repeat(2), ends.ravel())), (n, n))
    runs = connected_components(links := links.multiply(links.T))[1]
    steps = units[ends] - units[:, None]
    cosines = np.einsum("nd,nd->n", steps[:, 0], steps[:, 1]) / np.linalg.norm(steps, axis=2).prod(1).clip(1e-12)
    score = (np.bincount(runs)[runs] >= SHORTEST_RUN).mean() - np.median(cosines)
    if score < CHAIN_SCORE + CHAIN_SCORE_ERROR / n**0.5:
        return None
    # The spanning tree opens the loops, and the ordering that keeps a band narrow walks each path from one end.
    paths = minimum_spanning_tree(links)
    order = reverse_cuthill_mckee(paths + paths.T, symmetric_mode=True)
    order = order[runs[order].argsort(kind="stable")]
    places = np.empty(n, np.int64)
    places[order] = np.arange(n) - runs[order].searchsorted(runs[order])
    return np.stack([runs, places])


def spaced_rows(points: np.ndarray, runs: np.ndarray, places: np.ndarray) -> np.ndarray | None:
    """The indices of rows that lie a window apart along their runs.

    None if the runs are too short to show the window, or if they are short and differ from each other beyond it, as
    recordings of different speakers do: such groups need all their rows.
    """
    if not (window := _window(points, runs, places)):
        return None
    if len(kept := np.flatnonzero(places % window == 0)) < FEWEST_SPACED:
        return None
    units = torch.nn.functional.normalize(torch.from_numpy(points[kept]))
    own = runs[kept]
    are_runs_groups = (own[nearest_neighbours(units, 1)[:, 0].numpy()] == own).mean() > 0.5
    return None if are_runs_groups and np.median(np.bincount(own)[own]) < FEWEST_SPACED else kept


def _window(points: np.ndarray, runs: np.ndarray, places: np.ndarray) -> int | None:
    """The range of the variogram along the runs: the first lag beyond which rows hardly grow farther apart."""
    order = np.lexsort((places, runs))
    points, runs = points[order], runs[order]
    if len(places) <= FEWEST_SPACED or (longest := int(np.sort(places)[-FEWEST_SPACED])) < 2:
        return None

    def variogram(lag: int) -> float:
        starts = np.flatnonzero(runs[lag:] == runs[:-lag])
        starts = starts[:: -(-len(starts) // 1024)]
        return float(np.median(np.square(points[starts + lag] - points[starts]).sum(1)))

    lag = 1
    while (lag := lag + 1 + lag // 16) < longest:
        if variogram(lag) >= PLATEAU * variogram(min(2 * lag, longest)):
            return lag
    return None
