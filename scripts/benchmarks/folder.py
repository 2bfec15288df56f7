"""Two processes against one on a large partitioned folder, of which each should read only its half."""

import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from multiprocessing.queues import SimpleQueue
from pathlib import Path

import psutil

from benchmarks.isolation import run_isolated
from benchmarks.options import Options
from benchmarks.results import Record
from benchmarks.tables import ABSENT, Headline, duration, megabytes, quotient, table
from benchmarks.timing import timed

N_FILES, N_FEATURES, N_COMPONENTS, N_PASSES, TIME_LIMIT = 16, 16, 8, 5, 90


def measure(options: Options) -> Record:
    n_rows = 160_000 if options.quick else 8_000_000
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "rows")
        write_partitions(folder, n_rows)
        measured: Record = {"n_rows": n_rows, "bytes": sum(file.stat().st_size for file in folder.glob("*/*"))}
        for name, n_processes in (("one", 1), ("two", 2)):
            arguments = {"folder": str(folder), "n_processes": n_processes, "device": options.device}
            measured[name] = run_isolated(launch, replace(options, threads=1), TIME_LIMIT, **arguments)
            print(f"a folder of {n_rows:,} rows, {name} process(es): {time_text(measured[name])}", flush=True)
    return measured


def write_partitions(folder: Path, n_rows: int) -> None:
    import numpy as np
    import pyarrow as pa
    from pyarrow import parquet

    random = np.random.default_rng(0)
    means = 3 * random.standard_normal((N_FEATURES, N_COMPONENTS), np.float32)
    for day in range(N_FILES):
        labels = random.integers(N_COMPONENTS, size=n_rows // N_FILES)
        columns = means[:, labels] + random.standard_normal((N_FEATURES, len(labels)), np.float32)
        (folder / f"day={day}").mkdir(parents=True)
        rows = pa.table({f"x{i}": column for i, column in enumerate(columns)})
        parquet.write_table(rows, folder / f"day={day}" / "part.parquet", use_dictionary=False)


def launch(folder: str, n_processes: int, device: str) -> Iterator[Record]:
    from torch import multiprocessing

    answers = multiprocessing.get_context("spawn").SimpleQueue()
    multiprocessing.spawn(fit_folder, (n_processes, folder, device, answers), n_processes)
    costs = [answers.get() for _ in range(n_processes)]
    yield {name: max(cost[name] for cost in costs) for name in costs[0]}


def fit_folder(rank: int, n_processes: int, folder: str, device: str, answers: SimpleQueue) -> None:
    """The costs of one process, without its start and imports."""
    import torch.distributed as dist

    import torch_pgmm as pgmm

    meeting_place = Path(folder).with_name(f"group of {n_processes}")
    dist.init_process_group("gloo", store=dist.FileStore(str(meeting_place)), rank=rank, world_size=n_processes)
    pgmm.fit(next(Path(folder).glob("*/*")), 1, max_epochs=1, device=device)
    cpu_before, read_before = time.process_time(), bytes_read()
    seconds = timed(lambda: pgmm.fit(folder, N_COMPONENTS, max_epochs=N_PASSES, tol=0, device=device))[0]
    answers.put(
        {"seconds": seconds, "cpu_seconds": time.process_time() - cpu_before, "read": bytes_read() - read_before}
    )
    dist.destroy_process_group()


def bytes_read() -> int:
    """With those that came from the page cache, which only Linux counts."""
    return psutil.Process().io_counters().read_chars if psutil.LINUX else 0


def time_text(outcome: Record) -> str:
    return outcome.get("failure") or duration(outcome["seconds"])


def headlines(measured: Record) -> Iterator[Headline]:
    one, two = measured["one"], measured["two"]
    yield Headline(
        f"two processes on a partitioned folder of {measured['n_rows']:,} rows",
        1.5,
        1.8,
        time_text(two),
        f"one process, {time_text(one)}",
        quotient(one.get("seconds"), two.get("seconds")),
    )


def details(measured: Record) -> str:
    rows = [
        [
            name,
            time_text(measured[name]),
            duration(measured[name].get("cpu_seconds")),
            megabytes(measured[name]["read"]) if measured[name].get("read") else ABSENT,
        ]
        for name in ("one", "two")
    ]
    return f"""## Two processes on a folder

`fit` with K = {N_COMPONENTS}, its start and {N_PASSES} passes, on {measured["n_rows"]:,} rows of
{N_FEATURES} columns in {N_FILES} Parquet partitions ({megabytes(measured["bytes"])}). Each process has one thread.

{table(["processes", "time", "CPU time of each", "read by each"], rows)}"""
