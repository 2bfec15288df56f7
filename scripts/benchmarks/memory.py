"""The memory that `fit` and `select` need beyond the data."""

import resource
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from benchmarks.clusters import make_clusters
from benchmarks.isolation import run_isolated
from benchmarks.options import Options
from benchmarks.results import Record
from benchmarks.tables import Headline, duration, megabytes, quotient
from benchmarks.timing import timed

N_FEATURES, N_CLUSTERS, N_COMPONENTS, N_PASSES = 16, 8, 32, 5
CALLS = ("fit", "select")
WARM_UP_ROWS, TIME_LIMIT = 512, 60
MAXRSS_BYTES = 1 if sys.platform == "darwin" else 1024


def measure(options: Options) -> Record:
    rows = make_clusters(5000 if options.quick else 4_000_000, N_FEATURES, N_CLUSTERS)[0]
    measured: Record = {"n_rows": len(rows), "data_bytes": rows.nbytes}
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "rows.npy"))
        np.save(path, rows)
        for call in CALLS:
            measured[call] = run_isolated(extra_peak, options, TIME_LIMIT, call=call, path=path, device=options.device)
    return measured


def extra_peak(call: str, path: str, device: str) -> Iterator[Record]:
    import torch

    import torch_pgmm as pgmm

    x = torch.from_numpy(np.load(path))  # read in place: making the rows here would leave a peak of its own
    fit, select = pgmm.fit, pgmm.select  # imported on first use, which must come before the baseline
    fit(x[:WARM_UP_ROWS], n_components=2, max_epochs=2, device=device)
    baseline = psutil.Process().memory_info().rss
    if call == "fit":
        seconds, model = timed(lambda: fit(x, n_components=N_COMPONENTS, max_epochs=N_PASSES, tol=0, device=device))
    else:
        seconds, model = timed(lambda: select(x, device=device).model)
    yield {"extra_bytes": max(own_peak() - baseline, 0), "seconds": seconds, "n_components": model.n_components}


def own_peak() -> int:
    # On Linux, ru_maxrss starts from the size of the parent process.
    with suppress(OSError):
        for line in Path("/proc/self/status").read_text().splitlines():
            if line.startswith("VmHWM:"):
                return 1024 * int(line.split()[1])
    return MAXRSS_BYTES * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def headlines(measured: Record) -> Iterator[Headline]:
    for call in CALLS:
        outcome = measured[call]
        yield Headline(
            f"extra peak memory of `{call}`, {measured['n_rows']:,} x {N_FEATURES}",
            0.5,
            0.1,
            outcome.get("failure")
            or f"{megabytes(outcome['extra_bytes'])} ({duration(outcome['seconds'])}, K = {outcome['n_components']})",
            f"the data, {megabytes(measured['data_bytes'])}",
            quotient(outcome.get("extra_bytes"), measured["data_bytes"]),
            lower_is_better=True,
        )


def details(measured: Record) -> str:
    return f"""## Memory

The peak resident memory of a fresh process, over its level once the float32 rows ({N_CLUSTERS} clusters) are loaded \
and a
fit of {WARM_UP_ROWS} rows has run. `fit` makes {N_PASSES} passes with K = {N_COMPONENTS} from its own start, and \
`select` has its defaults.
An accelerator's memory is not counted."""
