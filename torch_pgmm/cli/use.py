"""`pgmm predict`, `sample` and `show`: what a saved model can do, without Lightning."""

import csv
import io
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import IO, Any

import torch
from jsonargparse import Namespace

from torch_pgmm.buffers import snapshot_of
from torch_pgmm.cli.parser import file_options
from torch_pgmm.cli.tables import cluster_table, component_table
from torch_pgmm.cli.text import as_json, counted, tell
from torch_pgmm.clusters import ClusterScores
from torch_pgmm.data.files import Table, block_rows
from torch_pgmm.data.files.discovery import would_be_read
from torch_pgmm.kernels import scoring
from torch_pgmm.model import PenalizedGMM, batch_for, load
from torch_pgmm.outliers import p_values
from torch_pgmm.reporting.summary import column_names, describe, is_of_vectors
from torch_pgmm.runtime.checks import check_count
from torch_pgmm.runtime.devices import Random, usable_device
from torch_pgmm.runtime.storage import replacing

MODEL_FILE = "model.safetensors"
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def load_model(path: str, device: str = "cpu") -> PenalizedGMM:
    return load(Path(path, MODEL_FILE) if Path(path).is_dir() else path, usable_device(device))


def show(arguments: Namespace) -> int:
    model = load_model(arguments.model)
    summary = describe(model)
    tables = (
        table(summary, is_of_vectors(model.columns, model.n_features)) for table in (cluster_table, component_table)
    )
    print(as_json(summary) if arguments.json else "\n\n".join(tables))
    return 0


def sample(arguments: Namespace) -> int:
    check_count("--n", arguments.n)
    model = load_model(arguments.model)
    starts = range(0, arguments.n, step := block_rows(model.n_features))
    seeds = Random(arguments.seed).integers(len(starts), torch.device("cpu")).tolist()
    blocks = (
        model.sample(min(step, arguments.n - start), seed=seed).T.numpy()
        for start, seed in zip(starts, seeds, strict=True)
    )
    _write_csv(arguments.out, column_names(model), blocks, inputs=[arguments.model])
    return 0


def predict(arguments: Namespace) -> int:
    model = load_model(arguments.model, arguments.device)
    model.missing = "marginalize"
    table, mixture = _table_for(model, arguments), snapshot_of(model).live
    if arguments.out and would_be_read(Path(arguments.out), table.path):
        raise ValueError(f"--out {arguments.out} would become part of the input folder: name a file outside it.")
    calibration = arguments.p_value and (snapshot_of(model).calibration or p_values.drawn_calibration(mixture))
    groups, with_clusters = snapshot_of(model).groups, arguments.clusters or arguments.noise
    clusters = ClusterScores(model.cluster_of[: len(groups)].cpu().numpy(), mixture.means.device)

    def blocks() -> Iterator[list[Any]]:
        for block in table.blocks(block_rows(model.n_features)):
            rows = batch_for(model, block.values).values
            labels, probabilities, densities = scoring.score(mixture, rows, model.missing, scoring.assignments).cpu().T
            ids = [] if block.ids is None else [[as_text(cell) for cell in block.ids]]
            shares = [p_values.p_values(mixture, calibration, rows, model.missing).cpu().numpy()] if calibration else []
            columns = [*ids, labels.long().numpy(), probabilities.float().numpy(), densities.numpy(), *shares]
            if with_clusters:
                labels, probabilities = scoring.score(groups, rows, model.missing, clusters.assignments).cpu().T
                if arguments.noise and len(groups) < len(mixture):
                    chance = p_values.background_probability(mixture, rows, model.missing).cpu()
                    labels, probabilities = labels.where(chance <= 0.5, -1), probabilities.where(chance <= 0.5, chance)
                columns += [labels.long().numpy(), probabilities.float().numpy()]
            yield columns

    names = ["component", "probability", "log_density", *["p_value"] * arguments.p_value]
    names += ["cluster", "cluster_probability"] * with_clusters
    if arguments.id_column:
        names.insert(0, f"input_{arguments.id_column}" if arguments.id_column in names else arguments.id_column)
    _write_csv(arguments.out, names, blocks(), inputs=[arguments.model, arguments.data])
    if table.n_missing:
        tell(f"marginalised {counted(table.n_missing, 'empty or NA cell')}")
    return 0


def as_text(cell: str) -> str:
    """With an apostrophe in front if a spreadsheet would run it as a formula."""
    return f"'{cell}" if _FORMULA.match(cell) and not _NUMBER.fullmatch(cell) else cell


def _table_for(model: PenalizedGMM, arguments: Namespace) -> Table:
    """Columns are matched by name if the model and the file both have names, else by position."""
    options = {"id_column": arguments.id_column, "keep_empty_rows": True, **file_options(arguments)}
    table = _first_that_opens(arguments.data, model.columns, options)
    for notice in table.notices:
        tell(notice)
    if len(table.columns) != model.n_features:
        raise ValueError(
            f"{arguments.data} has {len(table.columns)} numeric columns and the model has {model.n_features}, "
            "and they cannot be matched by name: give a file with the model's columns alone."
        )
    return table


def _first_that_opens(path: str, names: list[str] | None, options: dict[str, Any]) -> Table:
    for spelled in [names, [as_text(name) for name in names]] if names else []:  # the second as `sample` writes them
        with suppress(ValueError):
            return Table(path, columns=spelled, **options)
    table = Table(path, **options)
    if names and table.has_names:
        absent = [name for name in names if name not in table.columns]
        raise ValueError(
            f"{path} has no numeric column {absent}, which the model needs: add it, even with empty cells."
        )
    return table


def _write_csv(path: str | None, names: list[str], blocks: Iterator[Any], inputs: Sequence[str]) -> None:
    import pyarrow
    import pyarrow.csv

    if path and Path(path).suffix.lower() in (".parquet", ".npy", ".xlsx", ".xls", ".ods", ".gz", ".safetensors"):
        raise ValueError(f"--out {path} would hold plain CSV: name a .csv file.")
    if path and Path(path).resolve() in {Path(source).resolve() for source in inputs}:
        raise ValueError(f"--out {path} is also an input: name another file.")
    output: AbstractContextManager[IO[bytes]] = replacing(Path(path)) if path else nullcontext(sys.stdout.buffer)
    with output as file:
        for index, columns in enumerate(blocks):
            if not index:
                header = io.StringIO()
                csv.writer(header, lineterminator="\n").writerow(map(as_text, names))
                file.write(header.getvalue().encode())
            buffer = pyarrow.BufferOutputStream()
            table = pyarrow.table(list(columns), names=names)
            pyarrow.csv.write_csv(table, buffer, pyarrow.csv.WriteOptions(include_header=False))
            file.write(buffer.getvalue())
        file.flush()
