"""How the memory and time of `pgmm fit` and `pgmm predict` grow with a file's length."""

import resource
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.isolation import run_command, run_isolated
from benchmarks.memory import MAXRSS_BYTES
from benchmarks.options import Options
from benchmarks.results import Record
from benchmarks.tables import ABSENT, Headline, duration, megabytes, quotient, table
from benchmarks.timing import timed

FORMATS = ("csv", "parquet", "npy")
COMMANDS = ("fit", "predict")
CHUNK_ROWS, TIME_LIMIT = 500_000, 300


def measure(options: Options) -> Record:
    lengths = (1000, 10_000) if options.quick else (2_000_000, 20_000_000)
    return {suffix: [measure_file(options, suffix, n_rows) for n_rows in lengths] for suffix in FORMATS}


def measure_file(options: Options, suffix: str, n_rows: int) -> Record:
    import torch_pgmm as pgmm

    with tempfile.TemporaryDirectory() as folder:
        data, run, labels = (Path(folder, name) for name in (f"rows.{suffix}", "run", "labels.csv"))
        write_rows(data, n_rows)
        measured: Record = {"n_rows": n_rows, "file_bytes": data.stat().st_size}
        for command, *rest in (["fit", data, "--out", run, "--quiet"], ["predict", run, data, "--out", labels]):
            arguments = [command, *map(str, rest), "--device", options.device]
            measured[command] = run_isolated(time_command, options, TIME_LIMIT, arguments=arguments)
            print(f"pgmm {command}, {n_rows:,} rows of {suffix}: {cost_text(measured[command])}", flush=True)
        if "failure" not in measured["fit"]:
            measured["n_components"] = pgmm.load(run / "model.safetensors").n_components
    return measured


def write_rows(path: Path, n_rows: int) -> None:
    import pyarrow as pa
    from pyarrow import csv, parquet

    from torch_pgmm.datasets import example_two

    firsts = range(0, n_rows, CHUNK_ROWS)
    chunks = (example_two().sample(min(CHUNK_ROWS, n_rows - first), seed=first).float().numpy() for first in firsts)
    if path.suffix == ".npy":
        np.save(path, np.concatenate(list(chunks)))
        return
    schema = pa.schema({"x": pa.float32(), "y": pa.float32()})
    with (csv.CSVWriter if path.suffix == ".csv" else parquet.ParquetWriter)(str(path), schema) as writer:
        for chunk in chunks:
            writer.write_table(pa.table(list(chunk.T), schema=schema))


def time_command(arguments: list[str]) -> Iterator[Record]:
    """A child's peak starts from its parent's size, so the command is the only child of this small process."""
    seconds = timed(lambda: run_command("-m", "torch_pgmm", *arguments))[0]
    yield {"seconds": seconds, "peak_bytes": MAXRSS_BYTES * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss}


def cost_text(outcome: Record) -> str:
    return outcome.get("failure") or f"{megabytes(outcome['peak_bytes'])}, {duration(outcome['seconds'])}"


def headlines(measured: Record) -> Iterator[Headline]:
    for suffix, (small, large) in measured.items():
        quantities = (
            ("peak memory", "peak_bytes", megabytes, 1.2),
            ("time", "seconds", duration, large["n_rows"] / small["n_rows"]),
        )
        for command in COMMANDS:
            before, after = small[command], large[command]
            for quantity, key, text, floor in quantities:
                yield Headline(
                    f"{quantity} of `pgmm {command}`, {large['n_rows']:,} rows of {suffix}",
                    floor,
                    None,
                    after.get("failure") or text(after[key]),
                    f"{small['n_rows']:,} rows, {before.get('failure') or text(before[key])}",
                    quotient(after.get(key), before.get(key)),
                    lower_is_better=True,
                )


def details(measured: Record) -> str:
    rows = [
        [
            suffix,
            f"{file['n_rows']:,}",
            megabytes(file["file_bytes"]),
            *(cost_text(file[command]) for command in COMMANDS),
            file.get("n_components", ABSENT),
        ]
        for suffix, files in measured.items()
        for file in files
    ]
    return f"""## Long files

The peak resident memory and the time of each whole command, at its defaults, on rows of Example II (K = 4).

{table(["format", "rows", "file", "`pgmm fit`", "`pgmm predict`", "K found"], rows)}"""
