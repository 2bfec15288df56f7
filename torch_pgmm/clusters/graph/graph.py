"""The graph that links each row to those nearest in angle."""

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

NEIGHBOURS = 24  # with the nearer ones weighing more, this serves groups of ten rows and of a thousand
BLOCK, CHUNK_VALUES = 8, 2**21


def nearest_neighbours(points: Tensor, k: int, stride: int = 1) -> Tensor:
    """For every `stride`-th of (n, r) points, the k < n others with the highest inner product, the best first.

    The best k lie in the k blocks of points with the best maxima, so only those are sorted.
    """
    n_blocks, device = max(-(-len(points) // BLOCK), k), points.device
    padded = torch.cat([points, points.new_zeros(BLOCK * n_blocks - len(points), points.shape[1])])
    offsets, found = n_blocks * torch.arange(BLOCK, device=device).unsqueeze(1), []
    for own in torch.arange(0, len(points), stride, device=device).split(max(CHUNK_VALUES // len(padded), 256)):
        products = (points[own] @ padded.T).scatter_(1, own.unsqueeze(1), -torch.inf)
        products[:, len(points) :] = -torch.inf
        blocks = products.view(len(own), BLOCK, n_blocks).amax(1).topk(k, sorted=False).indices
        candidates = (blocks.unsqueeze(1) + offsets).flatten(1)
        found.append(candidates.gather(1, products.gather(1, candidates).topk(k).indices))
    return torch.cat(found)


def nearest_in_angle(units: Tensor) -> np.ndarray:
    """The (n, k) neighbours of (n, r) unit vectors that the graph is made of, on the CPU."""
    return nearest_neighbours(units, min(NEIGHBOURS, len(units) - 1)).cpu().numpy().astype(np.int32)


def neighbour_graph(neighbours: np.ndarray) -> csr_array:
    """The symmetric (n, n) adjacency matrix. A row gives its j-th nearest neighbour a weight of 1 / (j + 2)."""
    n, k = neighbours.shape
    weights = np.tile(1 / np.arange(3, k + 3, dtype=np.float32), n)
    links = csr_array((weights, neighbours.flatten(), np.arange(n + 1, dtype=np.int32) * k), (n, n))
    return (links + links.T).tocsr()
