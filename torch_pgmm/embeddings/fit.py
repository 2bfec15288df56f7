"""A mixture for rows of high dimension: first the partition, then the density with the rows held in it.

In many columns a small difference of spread outweighs a large one of place. Free covariances then sort the rows by how
far out they lie, and no information criterion can pay for the components that the topics need.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_pgmm.clusters import Clusters
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.rows import Rows, draw
from torch_pgmm.em.reservoir import default_reservoir_size
from torch_pgmm.embeddings.density import fit_density
from torch_pgmm.embeddings.grouping import grouping
from torch_pgmm.embeddings.partition import Partition, find_partition
from torch_pgmm.embeddings.scope import suits_graph
from torch_pgmm.embeddings.shape import has_finer_structure
from torch_pgmm.embeddings.tree import branches
from torch_pgmm.kernels import scoring
from torch_pgmm.runtime.devices import Random, full_precision

# Gaussian clusters go to the criterion's search, which knows more structures and sees overlaps, if it can serve:
SEARCHED_VALUES, SEARCHED_ROWS = 2**17, 3  # K d^2 at most, which takes it seconds; a cluster's rows for each column


class Embedded(NamedTuple):
    mixture: Mixture  # the heaviest first
    clusters: Clusters
    held_out: Rows  # (m, 1): the log-densities that some of the rows get from the others, for p-values

    def state(self) -> dict[str, Any]:
        return {"mixture": self.mixture.state(), "clusters": self.clusters.state(), "held_out": vars(self.held_out)}

    @classmethod
    def from_state(cls, state: dict[str, Any] | None, device: torch.device) -> "Embedded | None":
        if not state or not (clusters := Clusters.from_state(state["clusters"])):
            return None
        return cls(Mixture.from_state(state["mixture"]).widened(device), clusters, Rows(**state["held_out"]).to(device))


def fit_embeddings(rows: Rows, floor: Tensor, random: Random, max_components: int | None = None) -> Embedded | None:
    """For distinct rows. None if the criterion's search should decide; the result needs no refit and no shrinkage."""
    with full_precision(rows.device):
        if not suits_graph(rows, random):
            return None
        found = find_partition(rows, random)
        if _is_for_the_search(found, rows, random):
            return None
        cells = found.cells(max_components, random)
        # The limit is reached, which `select` warns of, only if the clusters themselves reach it.
        limit = max_components and max_components - (found.clusters.max() + 1 < max_components)
        if (excess := cells.max() + 1 - (limit or len(cells))) > 0:
            cells = branches(grouping(found, cells).merges[:excess], cells.max() + 1)[cells]
        merges, levels = grouping(found, cells)
        parents = branches(merges[: len(merges) + 1 - levels[0]], len(merges) + 1)
        mixture, held_out = _density(rows, found.drawn, cells, parents, floor, random)
    order = mixture.weights.argsort(descending=True, stable=True)
    place, mixture = order.argsort().tolist(), mixture[order]
    merges = [(place[first], place[second], height) for first, second, height in merges]
    clusters = Clusters.from_merges(merges, levels[0], mixture.weights.cpu().double().numpy(), levels[1:])
    return Embedded(mixture, clusters, held_out)


def _is_for_the_search(found: Partition, rows: Rows, random: Random) -> bool:
    """Gaussians that overlap have no valley between them, but the pieces that the graph makes of them are smooth."""
    size, d = found.smooth.max() + 1, rows.n_features
    if size * d * d > SEARCHED_VALUES or len(rows) < SEARCHED_ROWS * size * d:
        return False
    return found.is_simple or not has_finer_structure(found.undamped, found.clusters, random)


def _density(
    rows: Rows, drawn: Tensor, cells: np.ndarray, parents: np.ndarray, floor: Tensor, random: Random
) -> tuple[Mixture, Rows]:
    """A first fit to the rows of the graph gives the others their components, and a bounded number then count too."""
    labels, clusters = (torch.from_numpy(part).to(rows.device) for part in (cells, parents))
    mixture, held_out = fit_density(rows[drawn], labels, clusters, floor)
    if len(drawn) == len(rows):
        return mixture, held_out
    is_other = torch.ones(len(rows), dtype=torch.bool, device=rows.device).index_fill_(0, drawn, False)
    index = is_other.nonzero()[:, 0]
    weights = None if rows.weights is None else rows.weights[index]
    chosen, factors = draw(len(index), weights, default_reservoir_size(rows.n_features) // 2, random, rows.device)
    others = rows[index[chosen]].scaled(factors)
    labels = torch.cat([labels, scoring.score(mixture, others.values, "marginalize", scoring.labels)])
    return fit_density(Rows.join([rows[drawn], others]), labels, clusters, floor)
