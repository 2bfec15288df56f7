"""How the memory and time of `pgmm fit` and `pgmm predict` grow with a file's length."""

import resource
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.isolation import run_command, run_isolated
from benchmarks.memory import MAXRSS_BYTES
from benchmarks.options import Options
from benchmarks.results import Record
from benchmarks.tables import ABSENT, Headline, duration, megabytes, quotient, table
from benchmarks.timing import timed

COMMANDS = ("fit", "predict")
CHUNK_ROWS, TIME_LIMIT = 500_000, 90


def measure(options: Options) -> Record:
    lengths = (1000, 10_000) if options.quick else (1_000_000, 10_000_000)
    return {name: measure_file(options, n_rows) for name, n_rows in zip(("short", "long"), lengths, strict=True)}


def measure_file(options: Options, n_rows: int) -> Record:
    import torch_pgmm as pgmm

    with tempfile.TemporaryDirectory() as folder:
        data, run, labels = (Path(folder, name) for name in ("rows.csv", "run", "labels.csv"))
        write_rows(data, n_rows)
        measured: Record = {"n_rows": n_rows, "file_bytes": data.stat().st_size}
        for command, *rest in (["fit", data, "--out", run, "--quiet"], ["predict", run, data, "--out", labels]):
            arguments = [command, *map(str, rest), "--device", options.device]
            measured[command] = run_isolated(time_command, options, TIME_LIMIT, arguments=arguments)
            print(f"pgmm {command}, {n_rows:,} rows: {cost_text(measured[command])}", flush=True)
        if "failure" not in measured["fit"]:
            measured["n_components"] = pgmm.load(run / "model.safetensors").n_components
    return measured


def write_rows(path: Path, n_rows: int) -> None:
    import pyarrow as pa
    from pyarrow import csv

    from torch_pgmm.datasets import example_two

    firsts = range(0, n_rows, CHUNK_ROWS)
    chunks = (example_two().sample(min(CHUNK_ROWS, n_rows - first), seed=first).float().numpy() for first in firsts)
    schema = pa.schema({"x": pa.float32(), "y": pa.float32()})
    with csv.CSVWriter(str(path), schema) as writer:
        for chunk in chunks:
            writer.write_table(pa.table(list(chunk.T), schema=schema))


def time_command(arguments: list[str]) -> Iterator[Record]:
    """A child's peak starts from its parent's size, so the command is the only child of this small process."""
    seconds = timed(lambda: run_command("-m", "torch_pgmm", *arguments))[0]
    yield {"seconds": seconds, "peak_bytes": MAXRSS_BYTES * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss}


def cost_text(outcome: Record) -> str:
    return outcome.get("failure") or f"{megabytes(outcome['peak_bytes'])}, {duration(outcome['seconds'])}"


def headlines(measured: Record) -> Iterator[Headline]:
    short, long = measured["short"], measured["long"]
    for command in COMMANDS:
        yield Headline(
            f"peak memory of `pgmm {command}`, {long['n_rows']:,} rows of CSV",
            1.2,
            None,
            cost_text(long[command]),
            f"{short['n_rows']:,} rows, {cost_text(short[command])}",
            quotient(long[command].get("peak_bytes"), short[command].get("peak_bytes")),
            lower_is_better=True,
        )


def details(measured: Record) -> str:
    rows = [
        [
            f"{file['n_rows']:,}",
            megabytes(file["file_bytes"]),
            *(cost_text(file[command]) for command in COMMANDS),
            file.get("n_components", ABSENT),
        ]
        for file in measured.values()
    ]
    return f"""## Long files

The peak resident memory and the time of each whole command, at its defaults, on rows of Example II (K = 4).

{table(["rows", "file", "`pgmm fit`", "`pgmm predict`", "K found"], rows)}"""
