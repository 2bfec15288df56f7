"""A tree over groups of a graph's nodes."""

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torch_pgmm.clusters.graph.communities import contracted, renumbered
from torch_pgmm.clusters.graph.projection import directions, group_means

Join = tuple[int, int, float]  # a group of each of two branches, and the resolution below which they belong together
UNLINKED = 0.02  # the resolution at which groups with no edge between them join, if they point the same way


def joins(points: Tensor, graph: csr_array, groups: np.ndarray, parents: np.ndarray | None = None) -> list[Join]:
    """Average linkage on (share of edges between two groups) / (product of their shares of degrees).

    That ratio is the resolution at which joining them starts to raise the modularity (Bonald et al. 2018).
    Groups of one of the (K,) `parents` are joined before all others.
    """
    from scipy.cluster.hierarchy import linkage  # slow to import

    if (size := int(groups.max()) + 1) == 1:
        return []
    links = contracted(graph, groups).toarray().astype(np.float64)
    centres = directions(group_means(points, torch.from_numpy(groups).to(points.device), size)[0])
    ratios = links * links.sum() / np.outer(links.sum(1), links.sum(1))
    ratios += UNLINKED * np.exp(4 * (centres @ centres.T).cpu().numpy() - 4)
    top, parents = 2 * ratios.max(), np.zeros(size) if parents is None else parents
    distances = top * (1 + (parents != parents[:, None])) - ratios
    members, found = list(range(size)), []
    for left, right, distance, _ in linkage(distances[np.triu_indices(size, 1)], "average"):
        members.append(members[int(left)])
        found.append((members[int(left)], members[int(right)], -distance % top))
    return found


def branches(made: list[Join], n_groups: int) -> np.ndarray:
    """Each group's branch once some joins are made, (n_groups,)."""
    labels = np.arange(n_groups)
    for first, second, _ in made:
        labels[labels == labels[second]] = labels[first]
    return renumbered(labels)
