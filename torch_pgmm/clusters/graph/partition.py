"""From rows to their clusters: projection, neighbour graph, communities, and the best supported level."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torch_pgmm.clusters.graph.communities import moved, renumbered, resolution_path
from torch_pgmm.clusters.graph.copies import lie_far_out, much_copied
from torch_pgmm.clusters.graph.graph import NEIGHBOURS, nearest_in_angle, neighbour_graph
from torch_pgmm.clusters.graph.levels import supports
from torch_pgmm.clusters.graph.projection import damped, directions, projected
from torch_pgmm.clusters.graph.scope import suits_graph
from torch_pgmm.clusters.graph.shape import has_finer_structure, without_false_borders
from torch_pgmm.clusters.graph.small_groups import with_small_groups
from torch_pgmm.clusters.graph.windows import find_runs, spaced_rows
from torch_pgmm.density.rows import Rows, draw
from torch_pgmm.runtime.devices import Random

GRAPH_ROWS = (8192, 32768)  # the graph's cost grows as their square, so the larger is only for many small clusters
UNDERSAMPLED_SHARE = 0.1  # the share of rows in clusters smaller than a neighbourhood that calls for the larger
LEAST_SUPPORT = 0.03  # one smooth cloud gets up to 0.02 at some level, and the weakest public embeddings 0.07
RECORDING_ROWS = 64  # clusters no larger may each be the windows of one recording
CELL_ROWS, MOST_CELLS = 16, 256  # the mean size of a cell, and their number unless the clusters are over half as many
# Gaussian clusters go to the criterion's search, which knows more structures and sees overlaps, if it can serve:
SEARCHED_VALUES, SEARCHED_ROWS = 2**17, 3  # K d^2 at most, which takes it seconds; a cluster's rows for each column
# Far more if the graph's sample seems to have missed the smallest, which all the rows would show:
LONG_TAIL_VALUES, LONG_TAIL_SHARE = 2**22, 0.05  # K d^2; and the share of clusters under half a neighbourhood


class Neighbourhoods(NamedTuple):
    """Of m rows that were drawn from those given."""

    drawn: Tensor  # (m,) their indices
    undamped: Tensor  # (m, r), for significance tests: damping brings just these rows closer to their neighbours
    points: Tensor  # (m, r)
    neighbours: np.ndarray  # (m, k), the nearest first
    has_runs: bool = False  # whether the rows given are overlapping windows

    @classmethod
    def of(cls, rows: Rows, drawn: Tensor, random: Random) -> "Neighbourhoods":
        points = damped(undamped := projected(rows.values[drawn], random))
        return cls(drawn, undamped, points, nearest_in_angle(directions(points)))


@dataclass(frozen=True)
class Partition:
    """The clusters of the drawn rows, with all that they were found from."""

    near: Neighbourhoods
    graph: csr_array
    path: list[tuple[float, np.ndarray]]  # see `resolution_path`
    resolution: float
    clusters: np.ndarray  # (m,)
    is_simple: bool = False  # whether each cluster is one Gaussian, or as smooth as one

    @property
    def may_be_one_group(self) -> bool:
        """Whether the clusters may be only runs or recordings of one source, which the rows cannot tell."""
        return self.near.has_runs or bool(np.median(np.bincount(self.clusters)[self.clusters]) <= RECORDING_ROWS)

    def cells(self, most: int | None, random: Random) -> np.ndarray:
        """(m,) labels of small communities within the clusters, which become the components."""
        n_clusters = self.clusters.max() + 1
        wanted = min(len(self.clusters) // CELL_ROWS, max(MOST_CELLS, 2 * n_clusters), most or len(self.clusters))
        finer = [(resolution, labels) for resolution, labels in self.path if n_clusters <= labels.max() < wanted]
        if self.is_simple or not finer:
            return self.clusters
        (resolution, labels), edges = finer[0], self.graph.tocoo()
        inner = edges.data * (self.clusters[edges.row] == self.clusters[edges.col])
        within = csr_array((inner, (edges.row, edges.col)), edges.shape)
        within.eliminate_zeros()
        return moved(within, renumbered(labels * n_clusters + self.clusters), resolution, random)


def find_partition(rows: Rows, random: Random, sample_sizes: tuple[int, ...] = GRAPH_ROWS) -> Partition | None:
    """Of distinct rows, or None if they are for the criterion's search. On the graph each row counts once.

    The graph takes the first of the `sample_sizes` that is large enough for the clusters.
    """
    if not suits_graph(rows, random):
        return None
    copied = much_copied(rows)
    for size in sample_sizes:
        drawn = _union(draw(len(rows), None, size, random, rows.device)[0], copied)
        found = _best_level(_independent_rows(rows, drawn, copied, random), random)
        sizes = np.bincount(found.clusters)
        if len(rows) < 1.25 * size or sizes[sizes < NEIGHBOURS].sum() < UNDERSAMPLED_SHARE * size:
            break
    found = _with_small_groups(found)
    smooth = without_false_borders(found.near.points, found.graph, found.clusters)
    if (simple := _simple_clusters(found, smooth, random)) is not None:
        if not found.near.has_runs and _suits_the_search(np.bincount(smooth), len(rows), rows.n_features):
            return None
        found = replace(found, clusters=simple, is_simple=True)
    return _with_far_copies(found, rows, copied) if len(copied) else found


def _independent_rows(rows: Rows, drawn: Tensor, copied: Tensor, random: Random) -> Neighbourhoods:
    """Of the drawn rows; or, if they are overlapping windows, of those a window apart."""
    near = Neighbourhoods.of(rows, drawn, random)
    if (runs := find_runs(directions(near.points).cpu().numpy(), near.neighbours)) is None:
        return near
    if (kept := spaced_rows(near.undamped.cpu().numpy(), *runs)) is not None:
        near = Neighbourhoods.of(rows, _union(drawn[torch.from_numpy(kept).to(rows.device)], copied), random)
    return near._replace(has_runs=True)


def _best_level(near: Neighbourhoods, random: Random) -> Partition:
    """The best supported level of the path. If none is supported, only valleys divide the rows."""
    graph = neighbour_graph(near.neighbours)
    path = resolution_path(graph, random)
    scores = supports(near.points, graph, [labels for _, labels in path])
    is_supported = scores.max() >= LEAST_SUPPORT
    resolution, labels = path[scores.argmax() if is_supported else np.abs(np.log([g for g, _ in path])).argmin()]
    labels = moved(graph, labels, resolution, random)
    labels = labels if is_supported else without_false_borders(near.points, graph, labels)
    return Partition(near, graph, path, resolution, labels)


def _with_small_groups(found: Partition) -> Partition:
    finer = [labels for resolution, labels in found.path if resolution > found.resolution]
    points, neighbours = found.near.points.cpu().numpy(), found.near.neighbours
    return replace(found, clusters=with_small_groups(points, neighbours, found.clusters, finer))


def _simple_clusters(found: Partition, smooth: np.ndarray, random: Random) -> np.ndarray | None:
    """Labels under which each cluster is as smooth as a Gaussian: the clusters joined where no valley parts them.

    Gaussians that overlap have no valley between them, so the clusters as they are come next. None if neither will do.
    """
    tried = [smooth, found.clusters] if smooth.max() < found.clusters.max() else [smooth]
    return next((labels for labels in tried if not has_finer_structure(found.near.undamped, labels, random)), None)


def _suits_the_search(drawn_sizes: np.ndarray, n_rows: int, d: int) -> bool:
    """Whether Gaussians with so many of the drawn rows are few, and each has enough for a covariance of its own."""
    sizes = drawn_sizes * n_rows / drawn_sizes.sum()
    has_long_tail = n_rows > 2 * drawn_sizes.sum() and np.mean(drawn_sizes < NEIGHBOURS / 2) > LONG_TAIL_SHARE
    if has_long_tail and len(sizes) * d * d <= LONG_TAIL_VALUES:
        return bool(sizes.mean() >= SEARCHED_ROWS * d)
    return bool(len(sizes) * d * d <= SEARCHED_VALUES and sizes.mean() >= SEARCHED_ROWS * d and sizes.min() > d)


def _with_far_copies(found: Partition, rows: Rows, copied: Tensor) -> Partition:
    """Each of the much `copied` rows that lies far from all others becomes a cluster."""
    drawn, clusters = found.near.drawn, found.clusters
    is_far = lie_far_out(rows[drawn], clusters, np.isin(drawn.cpu().numpy(), copied.cpu().numpy()))
    return replace(found, clusters=renumbered(np.where(is_far, clusters.max() + is_far.cumsum(), clusters)))


def _union(drawn: Tensor, others: Tensor) -> Tensor:
    return torch.cat([drawn, others]).unique() if len(others) else drawn
