"""How well the rows support a partition, whatever its number of groups."""

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torch_pgmm.embeddings.communities import modularity
from torch_pgmm.embeddings.projection import directions, group_means

HALF_WEIGHT_AXIS = 12  # the principal axis that counts half in the silhouette; 8 to 16 do alike on public embeddings
JUDGED_ROWS = 1024  # whose mean silhouette has a standard error of about 0.005


def support(points: Tensor, graph: csr_array, labels: np.ndarray) -> float:
    """silhouette x (a - e) x (1 - e), for the share a of edge weight within groups and its expectation e by chance.

    The silhouette says whether the groups lie apart, and the modularity a - e whether neighbours stay together. The
    chance 1 - e that two rows are in different groups says how much the partition tells.
    """
    if not labels.any():
        return 0.0
    within, by_chance = modularity(graph, labels)
    return silhouette(points, labels) * max(within - by_chance, 0) * (1 - by_chance)


def silhouette(points: Tensor, labels: np.ndarray) -> float:
    """Rousseeuw's (1987), in cosine distance. The later axes fade out: in them all rows are about as far apart."""
    fading = 1 + torch.arange(points.shape[1], device=points.device) / HALF_WEIGHT_AXIS
    units, groups = directions(points / fading), torch.from_numpy(labels).to(points.device)
    means, sizes = group_means(units, groups, int(labels.max()) + 1)
    stride = max(len(units) // JUDGED_ROWS, 1)
    distances, own = (1 - units[::stride] @ means.T).clamp_(min=0), groups[::stride].unsqueeze(1)
    inner = distances.gather(1, own) * sizes[own] / (sizes[own] - 1).clamp(min=1)
    outer = distances.scatter_(1, own, torch.inf).amin(1, keepdim=True)
    return float(((outer - inner) / inner.maximum(outer).clamp(min=1e-6) * (sizes[own] > 1)).mean())
