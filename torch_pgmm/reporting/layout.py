"""Places in the plane for rows of many columns, such that their clusters can be told apart."""

import numpy as np
import torch

N_AXES = 128  # in which neighbours are found: enough to keep hundreds of centres apart
N_NEIGHBOURS, N_NEGATIVE_SAMPLES, N_ROUNDS = 8, 16, 200  # of each row: half a second for 4,000 rows


def separating_axes(scaled: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The (d, at most N_AXES) axes along which the clusters' centres spread most; after those, the centred rows."""
    centres = [scaled[labels == label].mean(0) * np.mean(labels == label) ** 0.25 for label in np.unique(labels)]
    some = scaled[:: max(len(scaled) // 200, 1)]
    spread = np.concatenate([centres, 1e-3 * some / np.sqrt(len(some))])
    return np.linalg.svd(spread, full_matrices=False)[2][: max(min(len(centres) - 1, N_AXES), 2)].T


def neighbour_purity(points: np.ndarray, labels: np.ndarray) -> float:
    """How often a point's nearest neighbours are of its own cluster."""
    return float(np.mean(labels[_neighbours(points)] == labels[:, None]))


def neighbour_map(points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """(n, m) -> (n, 2), by UMAP's forces (McInnes et al. 2018) with a = b = 1.

    At a distance r a neighbour pulls with r / (1 + r²), and a random row pushes with 1 / (r (1 + r²)). A row starts at
    its cluster's centre in the first two columns, and then follows its neighbours, whatever their cluster.
    """
    random, neighbours, n = np.random.default_rng(0), _neighbours(points), len(points)
    flat = points[:, 0] + 1j * points[:, 1]
    centres = np.array([flat[labels == label].mean() for label in np.unique(labels)])
    spread = 1.3 * len(centres) ** 0.5 / (flat.std() or 1)  # the same room for each cluster, however many there are
    places = spread * centres[np.unique(labels, return_inverse=True)[1]] + random.normal(size=(n, 2)) @ [0.1, 0.1j]
    for progress in np.linspace(0, 1, N_ROUNDS):
        near = places[neighbours] - places[:, None]
        far = places[:, None] - places[random.integers(n, size=(n, N_NEGATIVE_SAMPLES))]
        pulls, pushes = near / (1 + abs(near) ** 2), far / ((0.05 + abs(far) ** 2) * (1 + abs(far) ** 2))
        forces = pulls.sum(1) + 4 * progress * pushes.sum(1)  # early pushes would tear clusters that start in one place
        np.subtract.at(forces, neighbours.ravel(), pulls.ravel())
        places += 0.3 * (1 - progress) * forces
    return np.column_stack([places.real, places.imag])


def _neighbours(points: np.ndarray) -> np.ndarray:
    rows, count = torch.from_numpy(points), min(N_NEIGHBOURS + 1, len(points))
    return torch.cat([torch.cdist(part, rows).topk(count, largest=False).indices for part in rows.split(512)])[
        :, 1:
    ].numpy()
