"""`select`, with its clusters, against HDBSCAN on the large UMAP embeddings in PGMM_DATA_DIR."""

import os
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from benchmarks.isolation import WITHOUT_KERNEL, run_isolated
from benchmarks.options import Options
from benchmarks.results import Record
from benchmarks.tables import ABSENT, Headline, duration, quotient, significant, table
from benchmarks.timing import best_time, timed

LARGE_SET_ROWS, QUICK_ROWS, WARM_UP_ROWS = 20_000, 2000, 300
TIME_LIMIT, REPEATS, REPEAT_SECONDS = 45, 3, 2.0


def measure(options: Options) -> Record:
    measured = {}
    for path in sorted(Path(os.environ.get("PGMM_DATA_DIR", ""), "labelled", "umap").glob("*.npz")):
        if (n_rows := len(np.load(path)["x"])) < LARGE_SET_ROWS:
            continue
        data = {"path": str(path), "n_rows": QUICK_ROWS if options.quick else n_rows}
        case = {"ours": run_isolated(time_select, options, TIME_LIMIT, **data, device=options.device)}
        if options.times_torch_alone:
            case["torch"] = run_isolated(time_select, options, TIME_LIMIT, WITHOUT_KERNEL, **data, device="cpu")
        if find_spec("hdbscan"):
            case["hdbscan"] = run_isolated(time_hdbscan, options, TIME_LIMIT, **data)
        measured[f"{path.stem}, {n_rows:,} rows"] = case
        print(f"embeddings, {path.stem}: {case}", flush=True)
    return measured


def time_select(path: str, n_rows: int, device: str) -> Iterator[Record]:
    import torch

    import torch_pgmm as pgmm

    x, times = torch.from_numpy(np.load(path)["x"][:n_rows]).to(device), []
    pgmm.select(x[:WARM_UP_ROWS])
    while len(times) < REPEATS and sum(times) < REPEAT_SECONDS:
        seconds, selection = timed(lambda: pgmm.select(x))
        times.append(seconds)
        yield {"seconds": min(times), "n_components": selection.model.n_components, "bic": selection.best.bic}


def time_hdbscan(path: str, n_rows: int) -> Iterator[Record]:
    from hdbscan import HDBSCAN

    x = np.load(path)["x"][:n_rows]
    HDBSCAN().fit(x[:WARM_UP_ROWS])
    # By default it starts four processes, which on few cores can cost more than they save.
    models = (HDBSCAN(core_dist_n_jobs=1), HDBSCAN())
    yield {"seconds": min(best_time(partial(model.fit, x), REPEATS, REPEAT_SECONDS) for model in models)}


def headlines(measured: Record) -> Iterator[Headline]:
    for name, case in measured.items():
        ours, alone, theirs = (case.get(who, {}).get("seconds") for who in ("ours", "torch", "hdbscan"))
        figures = (duration(ours), f"HDBSCAN, {duration(theirs)}", quotient(theirs, ours))
        torch_alone = f"{significant(theirs / alone)}x" if theirs and alone else ""
        yield Headline(f"`select` with its clusters, UMAP of {name}", 1, 4, *figures, torch_alone=torch_alone)


def details(measured: Record) -> str:
    rows = [
        [name, case["ours"].get("n_components", ABSENT), f"{case['ours'].get('bic', np.nan):,.0f}"]
        for name, case in measured.items()
    ]
    found = table(["data", "our K", "our BIC"], rows) if rows else "None was found in PGMM_DATA_DIR."
    return f"## Embeddings\n\nBoth at their defaults; HDBSCAN may also run in one process.\n\n{found}"
