"""`select` against EVoC, and UMAP with HDBSCAN, on the raw embeddings in PGMM_DATA_DIR and on generated topics."""

import os
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from benchmarks.isolation import run_isolated
from benchmarks.options import Options
from benchmarks.results import Record
from benchmarks.tables import ABSENT, Headline, duration, quotient, table
from benchmarks.timing import timed

PACKAGES = {"ours": "torch_pgmm", "EVoC": "evoc", "UMAP, HDBSCAN": "umap"}
MANY, STREAMED = "200 topics, 100,000 rows", "200 topics, a stream of 1,000,000"
TIME_LIMIT, QUICK_ROWS, BATCH_ROWS = 300, 1000, 10_000


def topics(n_rows: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """200 topics in 384 columns, which all vary widely in 24 directions. The seed changes only the rows."""
    fixed, random = np.random.default_rng(0), np.random.default_rng([1, seed])
    centres, styles = (fixed.standard_normal((size, 384), np.float32) for size in (200, 24))
    y, noise = random.integers(200, size=n_rows), random.standard_normal((n_rows, 24 + 384), np.float32)
    x = centres[y] + 0.25 * noise[:, :24] @ styles + noise[:, 24:]
    return x / np.linalg.norm(x, axis=1, keepdims=True), y


def cases(method: str, quick: bool) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    folder = Path(os.environ.get("PGMM_DATA_DIR", ""), "labelled")
    for path in (path for family in ("text", "deep") for path in sorted(folder.glob(f"{family}/*.npz"))):
        data, step = np.load(path), 5 if quick else 1
        yield f"{path.parent.name}/{path.stem}", data["x"][::step].astype(np.float32), data["y"][::step]
    yield "200 topics, 10,000 rows", *topics(QUICK_ROWS if quick else 10_000)
    if method != "UMAP, HDBSCAN":  # which takes minutes
        yield MANY, *topics(QUICK_ROWS if quick else 100_000)


def clusterer(method: str, device: str) -> Callable[[np.ndarray], np.ndarray]:
    if method == "EVoC":
        from evoc import EVoC

        return lambda x: EVoC().fit_predict(x)
    if method == "UMAP, HDBSCAN":  # as BERTopic sets them
        from hdbscan import HDBSCAN
        from umap import UMAP

        reduction = {"n_neighbors": 15, "n_components": 5, "min_dist": 0.0, "metric": "cosine"}
        return lambda x: HDBSCAN(min_cluster_size=10).fit_predict(UMAP(**reduction).fit_transform(x))
    import torch_pgmm as pgmm

    return lambda x: pgmm.select(x, device=device).model.predict_cluster(x).cpu().numpy()


def time_method(method: str, device: str, quick: bool) -> Iterator[Record]:
    """After a run that pays for imports and compilation. A row of noise goes to the nearest clustered row's cluster."""
    from sklearn.metrics import adjusted_rand_score, pairwise_distances_argmin

    cluster = clusterer(method, device)
    cluster(topics(QUICK_ROWS if quick else 4200)[0])  # UMAP compiles more above 4,096 rows
    for name, x, y in cases(method, quick):
        seconds, labels = timed(lambda: cluster(x))  # noqa: B023
        if (is_noise := labels < 0).any() and not is_noise.all():
            labels[is_noise] = labels[~is_noise][pairwise_distances_argmin(x[is_noise], x[~is_noise], metric="cosine")]
        yield {name: {"seconds": seconds, "ari": adjusted_rand_score(y, labels), "clusters": len(set(labels))}}


def time_stream(device: str, quick: bool) -> Iterator[Record]:
    from sklearn.metrics import adjusted_rand_score

    import torch_pgmm as pgmm

    batches = (topics(BATCH_ROWS, seed)[0] for seed in range(1, 2 if quick else 101))
    (seconds, model), (x, y) = timed(lambda: pgmm.select(batches, device=device).model), topics(BATCH_ROWS)
    ari = adjusted_rand_score(y, model.predict_cluster(x).cpu())
    yield {STREAMED: {"seconds": seconds, "ari": ari, "clusters": model.n_clusters}}


def measure(options: Options) -> Record:
    shared: Record = {"device": options.device, "quick": options.quick}
    present = [method for method, package in PACKAGES.items() if find_spec(package)]
    measured = {method: run_isolated(time_method, options, TIME_LIMIT, method=method, **shared) for method in present}
    measured["ours"] |= run_isolated(time_stream, options, TIME_LIMIT, **shared)
    print(f"topics: {measured}", flush=True)
    return measured


def headlines(measured: Record) -> Iterator[Headline]:
    public = [name for name in measured["ours"] if "/" in name]
    for title, names, targets in (("`text` and `deep`", public, (4, 0.5)), (MANY, [MANY], (1, 0.2))):
        runs = [[measured.get(who, {}).get(name) for name in names] for who in ("ours", "EVoC")]
        ours, theirs = (sum(case["seconds"] for case in run) if run and all(run) else None for run in runs)
        figures = (duration(ours), f"EVoC, {duration(theirs)}", quotient(ours, theirs))
        yield Headline(f"`select` and `predict_cluster`, {title}", *targets, *figures, lower_is_better=True)


def details(measured: Record) -> str:
    def cell(case: Record | None) -> str:
        return f"{case['ari']:.2f} ({case['clusters']}), {duration(case['seconds'])}" if case else ABSENT

    names = [name for name, case in measured["ours"].items() if isinstance(case, dict)]
    rows = [[name, *(cell(outcome.get(name)) for outcome in measured.values())] for name in names]
    legend = (
        "The adjusted Rand index (and the number of clusters), and the time. The stream's includes making its rows."
    )
    return f"## Topics\n\n{legend}\n\n{table(['data', *measured], rows)}"
