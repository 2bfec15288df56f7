"""Generated embeddings with their labels: groups of very different sizes, copied rows, and overlapping windows."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

Labelled = tuple[np.ndarray, np.ndarray]


def groups(sizes: Sequence[int], d: int, noise: float, seed: int) -> Labelled:
    """Each group is a centre from N(0, I) plus Gaussian noise. The rows have length 1."""
    return windows(sizes, d, 1, seed, noise)


def windows(sizes: Sequence[int], d: int, width: int, seed: int, noise: float = 1.0) -> Labelled:
    """As `groups`, but a row's noise is the scaled sum of `width` successive vectors. The rows are shuffled."""
    rng, parts = np.random.default_rng(seed), []
    for size in sizes:
        steps = rng.normal(size=(size + width - 1, d)) * noise / width**0.5
        parts.append(rng.normal(size=d) + sum(steps[lag : lag + size] for lag in range(width)))
    order = rng.permutation(sum(sizes))
    return _of_length_one(np.concatenate(parts))[order], np.repeat(np.arange(len(sizes)), sizes)[order]


def with_stock_rows(data: Labelled, n_rows: int, n_copies: int, seed: int, length: float = 1.0) -> Labelled:
    """With copies of some unrelated rows of a `length`, each of which is a class."""
    (x, y), rng = data, np.random.default_rng([1, seed])
    stock = np.float32(length) * _of_length_one(rng.normal(size=(n_rows, x.shape[1])))
    return np.r_[x, stock.repeat(n_copies, 0)], np.r_[y, y.max() + 1 + np.arange(n_rows).repeat(n_copies)]


def with_small_topics(large: Labelled, small: Labelled, seed: int) -> Labelled:
    """Four whole classes of one set, and 15 rows each of 30 classes of another."""
    rng = np.random.default_rng(seed)
    is_kept = np.isin(large[1], rng.choice(np.unique(large[1]), 4, replace=False))
    topics = rng.choice(np.flatnonzero(np.bincount(small[1]) >= 15), 30, replace=False)
    rows = np.concatenate([rng.choice(np.flatnonzero(small[1] == topic), 15, replace=False) for topic in topics])
    return np.r_[large[0][is_kept], small[0][rows]], np.r_[large[1][is_kept], large[1].max() + 1 + small[1][rows]]


def classes_found(classes: np.ndarray, clusters: np.ndarray, least_rows: int = 8) -> float:
    """The share of the classes of `least_rows` or more that some cluster matches at a Jaccard index above a half."""
    shared = np.zeros((classes.max() + 1, clusters.max() + 1))
    np.add.at(shared, (classes, clusters), 1)
    sizes = shared.sum(1)
    is_found = (2 * shared > sizes[:, None] + shared.sum(0) - shared).any(1)
    return float(is_found[is_counted].mean()) if (is_counted := sizes >= least_rows).any() else np.nan


def _of_length_one(x: np.ndarray) -> np.ndarray:
    return (x / np.linalg.norm(x, axis=1, keepdims=True)).astype(np.float32)


LONG_TAILS: dict[str, Callable[[int], Labelled]] = {  # each from a seed
    "groups of 500, 500 and thirty of 12": partial(groups, [500, 500, *[12] * 30], 512, 0.7),
    "groups of 600 // j, j = 1 to 60": partial(groups, [600 // j for j in range(1, 61)], 128, 0.5),
    "groups of 300, 10, 10 and 10": partial(groups, [300, 10, 10, 10], 256, 0.3),
    "4 groups of 100, and 2 rows with 200 copies": lambda seed: with_stock_rows(
        groups([100] * 4, 384, 1, seed), 2, 200, seed
    ),
    "4 groups of 100, and 150 zero vectors": lambda seed: with_stock_rows(
        groups([100] * 4, 384, 1, seed), 1, 150, seed, 0
    ),
    "speakers of 150 and 50 rows, windows of 4": partial(windows, [150, 50], 256, 4),
    "one speaker of 200 rows, windows of 2": partial(windows, [200], 192, 2),
}
