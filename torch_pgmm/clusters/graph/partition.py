"""From rows to their clusters: projection, neighbour graph, communities, and the best supported level."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array
from torch import Tensor

from torch_pgmm.clusters.graph.communities import moved, renumbered, resolution_path
from torch_pgmm.clusters.graph.graph import NEIGHBOURS, neighbour_graph
from torch_pgmm.clusters.graph.levels import supports
from torch_pgmm.clusters.graph.projection import damped, directions, projected
from torch_pgmm.clusters.graph.scope import suits_graph
from torch_pgmm.clusters.graph.shape import has_finer_structure, without_false_borders
from torch_pgmm.density.rows import Rows, draw
from torch_pgmm.runtime.devices import Random

GRAPH_ROWS = (8192, 32768)  # the graph's cost grows as their square, so the larger is only for many small clusters
UNDERSAMPLED = 0.1  # the share of rows in clusters smaller than a neighbourhood that calls for the larger
LEAST_SUPPORT = 0.03  # one smooth cloud gets up to 0.02 at some level, and the weakest public embeddings 0.07
CELL_ROWS, MOST_CELLS = 16, 256  # the mean size of a cell, and their number unless the clusters are over half as many
# Gaussian clusters go to the criterion's search, which knows more structures and sees overlaps, if it can serve:
SEARCHED_VALUES, SEARCHED_ROWS = 2**17, 3  # K d^2 at most, which takes it seconds; a cluster's rows for each column


@dataclass(frozen=True)
class Partition:
    """Of m rows that were drawn from those given."""

    drawn: Tensor  # (m,) their indices
    undamped: Tensor  # (m, r), for tests: damping brings just these rows closer to their neighbours
    points: Tensor  # (m, r)
    graph: csr_array
    path: list[tuple[float, np.ndarray]]  # see `resolution_path`
    resolution: float
    clusters: np.ndarray  # (m,)
    smooth: np.ndarray  # (m,) the clusters, joined wherever no valley parts them
    is_simple: bool = False  # whether each cluster is one Gaussian, or as smooth as one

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


def find_partition(rows: Rows, random: Random) -> Partition | None:
    """Of distinct rows, or None if they are for the criterion's search. Each counts once, whatever its weight."""
    if not suits_graph(rows, random):
        return None
    for size in GRAPH_ROWS:
        drawn = draw(len(rows), None, size, random, rows.device)[0]
        found = _best_level(drawn, projected(rows.values[drawn], random), random)
        sizes = np.bincount(found.clusters)
        if len(rows) < 1.25 * size or sizes[sizes < NEIGHBOURS].sum() < UNDERSAMPLED * size:
            break
    # Gaussians that overlap have no valley between them, and then it is the clusters as they are that are simple.
    for labels in [found.smooth, found.clusters][: 1 + (found.smooth.max() < found.clusters.max())]:
        if not has_finer_structure(found.undamped, labels, random):
            size, d = found.smooth.max() + 1, rows.n_features
            is_for_the_search = size * d * d <= SEARCHED_VALUES and len(rows) >= SEARCHED_ROWS * size * d
            return None if is_for_the_search else replace(found, clusters=labels, is_simple=True)
    return found


def _best_level(drawn: Tensor, undamped: Tensor, random: Random) -> Partition:
    graph = neighbour_graph(directions(points := damped(undamped)))
    path = resolution_path(graph, random)
    scores = supports(points, graph, [labels for _, labels in path])
    is_supported = scores.max() >= LEAST_SUPPORT
    resolution, labels = path[scores.argmax() if is_supported else np.abs(np.log([g for g, _ in path])).argmin()]
    labels = moved(graph, labels, resolution, random)
    smooth = without_false_borders(points, graph, labels)
    return Partition(drawn, undamped, points, graph, path, resolution, labels if is_supported else smooth, smooth)
