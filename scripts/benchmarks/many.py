"""`select` on large data with hundreds of components: its count, its BIC and its time, from each kind of source.

The public sets are read from PGMM_DATA_DIR, and the photo is scikit-learn's.
"""

import os
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.isolation import run_isolated
from benchmarks.options import Options
from benchmarks.results import Record
from benchmarks.tables import Headline, duration, quotient, table
from benchmarks.timing import timed

N_ROWS, QUICK_ROWS, TIME_LIMIT = 1_000_000, 3000, 240
LADDER, PLAIN_TOL = (64, 128, 256, 512, 1024, 2048), 1e-3
BATCH_ROWS, STREAM_RESERVOIR = 10_000, 2**18
SOURCE_FLOORS = {"file": 1.5, "generator": 3.0, "stream": 3.0}  # times the array's time

Labelled = tuple[np.ndarray, np.ndarray]


def lattice(n_rows: int, shape: tuple[int, ...], gap: float, seed: int = 0) -> Labelled:
    """Unit Gaussians on a grid."""
    centres = gap * np.indices(shape).reshape(len(shape), -1).T
    return _round_centres(centres, np.ones(len(centres)), n_rows, np.random.default_rng(seed))


def crowd(
    n_rows: int, count: int, n_features: int, spread: float = 2.0, inequality: float = 0.0, seed: int = 0
) -> Labelled:
    """Unit Gaussians with centres from spread x N(0, I), whose log sizes have the deviation `inequality`."""
    random = np.random.default_rng(seed)
    centres = spread * random.standard_normal((count, n_features))
    return _round_centres(centres, random.lognormal(0, inequality, count), n_rows, random)


def _round_centres(centres: np.ndarray, sizes: np.ndarray, n_rows: int, random: np.random.Generator) -> Labelled:
    labels = random.choice(len(centres), n_rows, p=sizes / sizes.sum())
    return (centres[labels] + random.standard_normal((n_rows, centres.shape[1]))).astype("float32"), labels


GENERATED: dict[str, tuple[Callable[[int], Labelled], int]] = {
    "30 x 30 grid, 5 apart": (partial(lattice, shape=(30, 30), gap=5.0), 900),
    "20 x 20 grid, 4 apart": (partial(lattice, shape=(20, 20), gap=4.0), 400),
    "1,000 clusters in 16 columns": (partial(crowd, count=1000, n_features=16), 1000),
}
REAL = ("skin", "cover", "photo")


def measure(options: Options) -> Record:
    measured: Record = {"generated": {}, "real": {}}
    shared = {"n_rows": QUICK_ROWS if options.quick else N_ROWS, "device": options.device}
    for kind, job, names in (("generated", time_sources, GENERATED), ("real", time_ladder, filter(_is_at_hand, REAL))):
        for name in list(names)[: 1 if options.quick else None]:
            measured[kind][name] = run_isolated(job, options, TIME_LIMIT, name=name, **shared)
            print(f"many, {name}: {measured[kind][name]}", flush=True)
    return measured


def time_sources(name: str, n_rows: int, device: str) -> Iterator[Record]:
    import pyarrow as pa
    import pyarrow.parquet as pq

    import torch_pgmm as pgmm

    make, count = GENERATED[name]
    x, found = make(n_rows)[0], {"count": count}
    pgmm.select(x[:QUICK_ROWS], device=device)
    seconds, told = timed(lambda: pgmm.fit(x, count, covariance="tied", tol=PLAIN_TOL, device=device))
    found["told"] = {"seconds": seconds, "bic": told.bic(x) / n_rows}
    with tempfile.TemporaryDirectory() as folder:
        pq.write_table(pa.table({f"x{j}": column for j, column in enumerate(x.T)}), path := Path(folder, "x.parquet"))
        batches = np.array_split(x, max(n_rows // BATCH_ROWS, 1))
        # The last has a reservoir that is too small for these rows, as it is for all longer data.
        sources = {"array": (x, None), "file": (path, None), "generator": (iter(batches), None)}
        for source, (data, size) in (sources | {"stream": (iter(batches), STREAM_RESERVOIR)}).items():
            seconds, result = timed(partial(pgmm.select, data, reservoir_size=size, device=device))
            found[source] = {
                "seconds": seconds,
                "count": result.model.n_components,
                "bic": result.model.bic(x) / n_rows,
            }
            yield found


def time_ladder(name: str, n_rows: int, device: str) -> Iterator[Record]:
    import torch_pgmm as pgmm

    x = _real(name)[:n_rows]
    pgmm.select(x[:QUICK_ROWS], device=device)
    seconds, result = timed(lambda: pgmm.select(x, device=device))
    found: Record = {"array": {"seconds": seconds, "count": result.model.n_components, "bic": result.best.bic / len(x)}}
    seconds, fits = timed(
        lambda: [pgmm.fit(x, size, tol=PLAIN_TOL, device=device) for size in LADDER if 8 * size < len(x)]
    )
    bic, count = min((fit.bic(x) / len(x), fit.n_components) for fit in fits)
    yield found | {"ladder": {"seconds": seconds, "count": count, "bic": bic}}


def _is_at_hand(name: str) -> bool:
    return name == "photo" or _path_of(name).exists()


def _path_of(name: str) -> Path:
    return Path(os.environ.get("PGMM_DATA_DIR", ""), "labelled", "large", f"{name}.npz")


def _real(name: str) -> np.ndarray:
    if name != "photo":
        return np.load(_path_of(name))["x"]
    from sklearn.datasets import load_sample_image

    return load_sample_image("china.jpg").reshape(-1, 3).astype("float32")


def headlines(measured: Record) -> Iterator[Headline]:
    for name, case in measured["generated"].items():
        told, array, *others = (case.get(part, {}).get("seconds") for part in ("told", "array", *SOURCE_FLOORS))
        floor = max(8, 10 / told) if told else 8  # ten seconds are always allowed
        figures = (duration(array), f"one fit told K, {duration(told)}", quotient(array, told))
        yield Headline(f"`select`, {name}", floor, 3, *figures, lower_is_better=True, flaw=_miscount(case, "array"))
        for (source, floor), seconds in zip(SOURCE_FLOORS.items(), others, strict=True):
            figures = (duration(seconds), f"the array, {duration(array)}", quotient(seconds, array))
            yield Headline(f"the same from a {source}", floor, 1, *figures, True, flaw=_miscount(case, source))
    for name, case in measured["real"].items():
        ours, ladder = case.get("array", {}), case.get("ladder", {})
        seconds = ours.get("seconds"), ladder.get("seconds")
        figures = (duration(seconds[0]), f"fits of 64 to 2,048, {duration(seconds[1])}", quotient(*seconds))
        flaw = "a worse BIC" if ladder and ours["bic"] > ladder["bic"] + 0.02 else ""
        yield Headline(f"`select`, {name}", 2, 1, *figures, lower_is_better=True, flaw=flaw)


def _miscount(case: Record, source: str) -> str:
    return "a wrong count" if source in case and abs(case[source]["count"] / case["count"] - 1) > 0.03 else ""


def details(measured: Record) -> str:
    rows = [
        [name, source, found.get("count", case.get("count")), f"{found['bic']:.3f}", duration(found["seconds"])]
        for name, case in (measured["generated"] | measured["real"]).items()
        for source, found in case.items()
        if isinstance(found, dict)
    ]
    return f"## Many components\n\n{table(['data', 'source', 'K', 'BIC a row', 'time'], rows)}"
