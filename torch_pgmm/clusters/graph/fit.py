"""A mixture for rows of high dimension: first the partition, then the density with the rows held in it.

In many columns a small difference of spread outweighs a large one of place. Free covariances then sort the rows by how
far out they lie, and no information criterion can pay for the components that the topics need.
"""

import numpy as np
import torch
from torch import Tensor

from torch_pgmm.clusters.graph.density import fit_density
from torch_pgmm.clusters.graph.grouping import grouping
from torch_pgmm.clusters.graph.partition import Partition, find_partition
from torch_pgmm.clusters.graph.tree import branches
from torch_pgmm.clusters.tree import Clusters
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.rows import Rows, draw
from torch_pgmm.kernels import scoring
from torch_pgmm.runtime.devices import Random, full_precision

MOST_EXTRA_VALUES = 2**22  # in the rows beside the graph's that the density is fitted to: 11,000 rows of 384 columns


def fit_embeddings(
    rows: Rows, floor: Tensor, random: Random, max_components: int | None = None
) -> tuple[Mixture, Clusters, Rows] | None:
    """For distinct rows: the mixture, heaviest first; its clusters; and (m, 1) log-densities of rows left out in turn.

    None if the criterion's search should decide. The result needs no refit and no shrinkage.
    """
    with full_precision(rows.device):
        if not (found := find_partition(rows, random)):
            return None
        cells = found.cells(max_components, random)
        # The limit is reached, which `select` warns of, only if the clusters themselves reach it.
        limit = max_components and max_components - (found.clusters.max() + 1 < max_components)
        if (excess := cells.max() + 1 - (limit or len(cells))) > 0:
            cells = branches(grouping(found, cells).merges[:excess], cells.max() + 1)[cells]
        merges, levels = grouping(found, cells)
        mixture, held_out = _density(rows, found, cells, floor, random)
    order = mixture.weights.argsort(descending=True, stable=True)
    place, mixture = order.argsort().tolist(), mixture[order]
    merges = [(place[first], place[second], height) for first, second, height in merges]
    clusters = Clusters.from_merges(merges, levels[0], mixture.weights.cpu().double().numpy(), levels[1:])
    return mixture, clusters, held_out


def _density(rows: Rows, found: Partition, cells: np.ndarray, floor: Tensor, random: Random) -> tuple[Mixture, Rows]:
    """A first fit to the rows of the graph gives the others their components, and a bounded number then count too."""
    fitted, labels = rows[found.near.drawn], torch.from_numpy(cells).to(rows.device)
    if len(fitted) < len(rows):
        first = fit_density(fitted, labels, floor, may_differ=False)[0]
        is_other = torch.ones_like(rows.values[:, 0], dtype=torch.bool).index_fill_(0, found.near.drawn, False)
        index = is_other.nonzero()[:, 0]
        weights = None if rows.weights is None else rows.weights[index]
        chosen, factors = draw(len(index), weights, MOST_EXTRA_VALUES // rows.n_features, random, rows.device)
        others = rows[index[chosen]].scaled(factors)
        labels = torch.cat([labels, scoring.score(first, others.values, "marginalize", scoring.labels)])
        fitted = Rows.join([fitted, others])
    return fit_density(fitted, labels, floor, found.is_simple)
