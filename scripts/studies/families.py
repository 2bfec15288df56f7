"""Families of mixtures that are hard in different ways. Each maps a seed to a true model."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from torch_pgmm import PenalizedGMM
from torch_pgmm.datasets import example_two


def _model(weights: np.ndarray, means: np.ndarray, covariances: np.ndarray) -> PenalizedGMM:
    return PenalizedGMM.from_parameters(weights, means.astype(np.float32), covariances)


def _rotation(random: np.random.Generator, d: int) -> np.ndarray:
    return np.linalg.qr(random.standard_normal((d, d)))[0]


def scattered(seed: int, k: int, d: int, weights: list[float] | None = None, gap: float = 6) -> PenalizedGMM:
    """Randomly turned ellipsoids with axes of 0.5 to 1.5, whose means are at least `gap` apart."""
    random, means = np.random.default_rng(seed), np.empty((0, d))
    while len(means) < k:
        mean = random.uniform(-1, 1, d) * gap * k ** (1 / d) * (1 if d < 4 else 1.5 / math.sqrt(d))
        if (np.linalg.norm(means - mean, axis=1) >= gap).all():
            means = np.vstack([means, mean])
    roots = np.stack([_rotation(random, d) * random.uniform(0.5, 1.5, d) for _ in range(k)])
    return _model(np.array(weights or [1.0] * k), means, roots @ roots.swapaxes(1, 2))


def parallel(seed: int, k: int, d: int) -> PenalizedGMM:
    """Clusters 30 times as long as they are wide, 6 widths apart, which K-means cuts across."""
    rotation, means = _rotation(np.random.default_rng(seed), d), np.zeros((k, d))
    means[:, 1] = 6 * np.arange(k)
    root = rotation * np.array([30] + [1] * (d - 1))
    return _model(np.ones(k), means @ rotation.T, np.stack([root @ root.T] * k))


def concentric(seed: int, k: int, d: int) -> PenalizedGMM:
    """One centre, and each cluster four times as wide as the last."""
    root = _rotation(random := np.random.default_rng(seed), d) * random.uniform(0.5, 1.5, d)
    return _model(np.ones(k), np.zeros((k, d)), np.stack([16**level * root @ root.T for level in range(k)]))


def low_rank(seed: int, k: int, d: int, rank: int) -> PenalizedGMM:
    random = np.random.default_rng(seed)
    means, loadings = random.standard_normal((k, d), np.float32), random.standard_normal((k, d, rank)) / 2
    return PenalizedGMM.from_parameters(np.ones(k), means, random.uniform(0.2, 0.6, (k, d)), loadings=loadings)


UNEVEN = [0.6, 0.3, 0.078, 0.02, 0.002]
FAMILIES: dict[str, tuple[Callable[[int], PenalizedGMM], int]] = {
    "one Gaussian, d = 1": (partial(scattered, k=1, d=1), 200),
    "one Gaussian, d = 2": (partial(scattered, k=1, d=2), 200),
    "one Gaussian, d = 16": (partial(scattered, k=1, d=16), 5000),
    "one Gaussian, d = 64": (partial(scattered, k=1, d=64), 5000),
    "one Gaussian, d = 2, large": (partial(scattered, k=1, d=2), 1_000_000),
    "4 parallel, d = 2": (partial(parallel, k=4, d=2), 2000),
    "4 parallel, d = 16": (partial(parallel, k=4, d=16), 20_000),
    "3 concentric, d = 2": (partial(concentric, k=3, d=2), 3000),
    "3 concentric, d = 16": (partial(concentric, k=3, d=16), 6000),
    "weights 0.2% to 60%, d = 2": (partial(scattered, k=5, d=2, weights=UNEVEN, gap=10), 20_000),
    "weights 0.2% to 60%, d = 16": (partial(scattered, k=5, d=16, weights=UNEVEN, gap=10), 200_000),
    "3 clusters, d = 1": (partial(scattered, k=3, d=1), 200),
    "3 clusters, d = 2": (partial(scattered, k=3, d=2), 200),
    "8 clusters, d = 16": (partial(scattered, k=8, d=16), 20_000),
    "5 clusters, d = 64": (partial(scattered, k=5, d=64, gap=10), 20_000),
    "Example II, large": (lambda seed: example_two(), 1_000_000),
}
