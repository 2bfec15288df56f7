"""Random Gaussian clusters, and a start for EM that is near them."""

from typing import NamedTuple

import numpy as np

CHUNK_ROWS = 65_536
LAYOUTS = ("separated", "overlapping")


class Parameters(NamedTuple):
    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray  # (K, d, d), or (K, d) if diagonal

    @property
    def covariance(self) -> str:
        return "full" if self.covariances.ndim == 3 else "diag"


def make_clusters(
    n_rows: int, n_features: int, n_clusters: int, covariance: str = "full", layout: str = "separated"
) -> tuple[np.ndarray, Parameters]:
    """float32 rows in random order, and the start. Neighbouring means are 12 or 2 standard deviations apart."""
    random = np.random.default_rng(0)
    # In many dimensions unlike shapes alone would tell the clusters apart, so overlapping ones differ less.
    gap, variety = (12.0, 0.4) if layout == "separated" else (2.0, 0.5 / n_features**0.5)
    shared = random_factors(random, 1, n_features, 0.4, covariance)[0]
    factors = shared @ random_factors(random, n_clusters, n_features, variety, covariance)
    centres = random.uniform(-1, 1, (n_clusters, n_features))
    distances = np.linalg.norm(centres[:, None] - centres, axis=2)
    centres *= gap / np.median(np.sort(distances)[:, 1])
    means, weights = centres @ shared.T, random.dirichlet(np.full(n_clusters, 20.0))

    rows = random.standard_normal((n_rows, n_features), dtype=np.float32)
    for first in range(0, n_rows, CHUNK_ROWS):
        chunk = rows[first : first + CHUNK_ROWS]
        labels = random.choice(n_clusters, len(chunk), p=weights)
        for index in range(n_clusters):
            members = labels == index
            chunk[members] = chunk[members] @ factors[index].T + means[index]

    covariances = 1.5 * factors @ factors.transpose(0, 2, 1)
    start = (
        np.full(n_clusters, 1 / n_clusters),
        means + random.standard_normal(means.shape) @ shared.T / n_features**0.5,
        covariances if covariance == "full" else covariances.diagonal(axis1=1, axis2=2),
    )
    return rows, Parameters(*(values.astype(np.float32, order="C") for values in start))


def random_factors(
    random: np.random.Generator, count: int, n_features: int, variety: float, covariance: str
) -> np.ndarray:
    """(count, d, d) square roots of covariances whose axes have log-normal lengths."""
    lengths = np.exp(variety * random.standard_normal((count, 1, n_features)))
    if covariance == "diag":
        return np.eye(n_features) * lengths
    return np.linalg.qr(random.standard_normal((count, n_features, n_features)))[0] * lengths
