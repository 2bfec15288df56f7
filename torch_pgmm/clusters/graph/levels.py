"""How well the rows support a partition, whatever its number of groups."""

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torch_pgmm.clusters.graph.communities import modularities
from torch_pgmm.clusters.graph.projection import directions, group_means

HALF_WEIGHT_AXIS = 12  # the principal axis that counts half in the silhouette; 8 to 16 do alike on public embeddings
JUDGED_ROWS = 3072  # whose mean silhouette has a standard error of about 0.003


def supports(points: Tensor, graph: csr_array, partitions: list[np.ndarray]) -> np.ndarray:
    """silhouette x (a - e) x (1 - e), for the share a of edge weight within groups and its expectation e by chance.

    The silhouette says whether the groups lie apart, and the modularity a - e whether neighbours stay together. The
    chance 1 - e that two rows are in different groups says how much the partition tells. In the silhouette the later
    axes fade out, since in them all rows are about as far apart.
    """
    units = directions(points / (1 + torch.arange(points.shape[1], device=points.device) / HALF_WEIGHT_AXIS))
    within, by_chance = modularities(graph, partitions)
    silhouettes = [_silhouette(units, labels) if labels.any() else 0.0 for labels in partitions]
    return np.array(silhouettes) * (within - by_chance).clip(min=0) * (1 - by_chance)


def _silhouette(units: Tensor, labels: np.ndarray) -> float:
    """Rousseeuw's (1987), in cosine distance."""
    groups, stride = torch.from_numpy(labels).to(units.device), -(-len(units) // JUDGED_ROWS)
    means, sizes = group_means(units, groups, int(labels.max()) + 1)
    cosines, own = units[::stride] @ means.T, groups[::stride].unsqueeze(1)
    inner = (1 - cosines.gather(1, own)) * sizes[own] / (sizes[own] - 1).clamp(min=1)
    outer = 1 - cosines.scatter_(1, own, -torch.inf).amax(1, keepdim=True)
    return float(((outer - inner) / inner.maximum(outer).clamp(min=1e-6) * (sizes[own] > 1)).mean())
