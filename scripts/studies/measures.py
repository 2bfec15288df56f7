"""Quick scores of `select`, from 0 to 1, for comparing its variants. Each takes options for `select`."""

import math
import os
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from benchmarks.many import lattice
from sklearn.metrics import adjusted_rand_score

import torch_pgmm as pgmm
from studies.embeddings import classes_found
from studies.families import FAMILIES
from studies.public import PEER_BIC
from torch_pgmm.datasets import example_one, example_two

Cases = Iterator[tuple[Any, Any]]  # rows, and what is right for them


def labelled(*families: str, every: int = 1) -> Cases:
    folder = Path(os.environ["PGMM_DATA_DIR"], "labelled")
    for path in [path for family in families for path in sorted((folder / family).glob("*.npz"))][::every]:
        with np.load(path) as data:
            yield data["x"].astype(np.float32), data["y"]


def paper() -> Cases:
    for truth, n_rows in ((example_one(), 600), (example_two(), 1000)):
        yield from ((truth.sample(n_rows, seed=seed), truth.n_components) for seed in range(20))


def families() -> Cases:
    for make, n_rows in FAMILIES.values():
        if n_rows <= 20_000 and (truth := make(0)).n_features <= 16:
            yield truth.sample(n_rows, seed=0), truth.n_components


def crowded() -> Cases:
    """Many clusters of few rows each."""
    rng = np.random.default_rng(0)
    for k, each, d in ((8, 25, 10), (40, 25, 10), (40, 80, 12)):
        yield 10 * rng.normal(size=(k, d)).repeat(each, 0) + rng.normal(size=(k * each, d)), k


def sheets() -> Cases:
    """Hundreds of clusters that touch."""
    for shape in ((14, 14), (6, 6, 6)):
        yield lattice(60_000, shape, 5.0)[0], math.prod(shape)


def rare() -> Cases:
    """A small group far from a large one, and a tight one within it."""
    rng = np.random.default_rng(0)
    for n_rows, n_rare, d, gap, width in (
        (150_000, 90, 16, 3, 1),
        (150_000, 90, 4, 5, 1),
        (20_000, 30, 8, 4, 1),
    ) * 2 + ((5000, 40, 5, 0.5, 0.03),) * 4:
        yield np.r_[rng.normal(size=(n_rows, d)), gap + width * rng.normal(size=(n_rare, d))].astype(np.float32), 2


def late() -> Cases:
    """Streams in which a small group turns up near the end."""
    rng = np.random.default_rng(0)
    for d in (2, 8, 16) * 2:
        x = rng.normal(size=(40_000, d)) + 10 * rng.integers(2, size=(40_000, 1))
        x[-2000::40] = rng.normal(size=(50, d)) - 12 / d**0.5
        yield iter(np.split(x, 40)), 3


def repeats() -> Cases:
    """Palettes, rounded values and copied records."""
    rng = np.random.default_rng(0)
    for k in (3, 16, 33):
        yield rng.integers(256, size=(k, 3))[rng.integers(k, size=5000)], k
    yield np.r_[rng.integers(19, 22, 500), rng.integers(79, 82, 500)], 2
    yield (rng.normal(67, 4, 5000).round() * 2.54).round(), 1
    yield rng.normal(size=(100, 2)).repeat(10, 0), 1


def dirty() -> Cases:
    """Three blobs: beside skewed columns, with fill values, and in uniform noise, whose class is 3."""
    rng, y = np.random.default_rng(0), np.arange(900) % 3
    blobs = rng.normal(size=(900, 2)) + 20 * y[:, None]
    yield np.c_[blobs, rng.lognormal(size=(900, 3))], y
    yield np.where(rng.random((900, 2)) < 0.005, 1e20, blobs), y
    yield np.r_[blobs, rng.uniform(-20, 60, (900, 2))], np.r_[y, np.full(900, 3)]


def share_right(cases: Callable[[], Cases], **options: Any) -> float:
    """Of the numbers of components."""
    return float(np.mean([pgmm.select(x, **options).model.n_components == k for x, k in cases()]))


def mean_score(
    score: Callable[[np.ndarray, np.ndarray], float],
    cases: Callable[[], Cases],
    noise: bool = False,
    seeds: int = 1,
    **options: Any,
) -> float:
    """Of the classes and the clusters of the labelled rows."""
    scores = []
    for (x, y), seed in product(cases(), range(seeds)):
        clusters = pgmm.select(x, seed=seed, **options).model.predict_cluster(x, noise=noise).numpy()
        scores.append(score(y[y >= 0], clusters[y >= 0]))
    return float(np.mean(scores))


mean_ari, mean_found = partial(mean_score, adjusted_rand_score), partial(mean_score, classes_found)


def public(**options: Any) -> float:
    """The share of the public sets on which BIC is as low as the peers' lowest."""
    frames = {name: pd.read_csv(Path(os.environ["PGMM_DATA_DIR"], f"{name}.csv")) for name in PEER_BIC}
    bics = {
        name: pgmm.select(frame.drop(columns="label", errors="ignore"), **options).best.bic
        for name, frame in frames.items()
    }
    return float(np.mean([bic < min(PEER_BIC[name]) + 1 for name, bic in bics.items()]))


def noise(**options: Any) -> float:
    """The share of rows that are rightly called noise or not, where half are uniform."""
    *_, (x, y) = dirty()
    return float(np.mean((pgmm.select(x, **options).model.predict_cluster(x, noise=True).numpy() < 0) == (y == 3)))


def agreement(**options: Any) -> float:
    """The mean adjusted Rand index between two seeds on small tables, the second with the rows in another order."""
    scores = []
    for x, _ in labelled("tables", "more_tables"):
        models = (pgmm.select(rows, seed=seed, **options).model for seed, rows in enumerate((x, x[::-1])))
        scores.append(adjusted_rand_score(*(model.predict_cluster(x) for model in models)))
    return float(np.mean(scores))


MEASURES: dict[str, Callable[..., float]] = {
    **{cases.__name__: partial(share_right, cases) for cases in (paper, families, crowded, sheets, rare, repeats)},
    "late": partial(share_right, late, reservoir_size=4096),
    "dirty": partial(mean_ari, dirty, noise=True),
    "tables": partial(mean_ari, partial(labelled, "tables", "more_tables")),
    "public": public,
    "noise": noise,
    "agreement": agreement,
    "cytometry": partial(mean_ari, partial(labelled, "cytometry", every=4)),
    **{name: partial(mean_ari, partial(labelled, name)) for name in ("blobs", "shapes", "umap")},
    **{name: partial(mean_ari, partial(labelled, name), seeds=3) for name in ("single_cell", "text")},
    **{f"{name}_found": partial(mean_found, partial(labelled, name), seeds=3) for name in ("single_cell", "text")},
}
