"""`pgmm predict`, `sample` and `show`: what a saved model can do, without Lightning."""

import csv
import io
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import torch
from jsonargparse import Namespace

from torch_pgmm.buffers import restore, snapshot_of
from torch_pgmm.cli.parser import file_options
from torch_pgmm.cli.tables import cluster_table, component_table
from torch_pgmm.cli.text import as_json, counted, tell
from torch_pgmm.data.files import Block, Table, block_rows
from torch_pgmm.data.files.discovery import would_be_read
from torch_pgmm.kernels import scoring
from torch_pgmm.model import PenalizedGMM, batch_for, load
from torch_pgmm.outliers.p_values import drawn_calibration
from torch_pgmm.reporting.summary import column_names, describe, is_of_vectors
from torch_pgmm.runtime.checks import check_count
from torch_pgmm.runtime.devices import Random, usable_device
from torch_pgmm.runtime.storage import replacing

Columns = Iterable[tuple[str, Any]]  # of a block of the output, with their names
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
    draws = (model.sample(min(step, arguments.n - start), seed=seed) for start, seed in zip(starts, seeds, strict=True))
    blocks = (zip(column_names(model), rows.T.numpy(), strict=True) for rows in draws)
    _write_csv(arguments.out, blocks, inputs=[arguments.model])
    return 0


def predict(arguments: Namespace) -> int:
    model = load_model(arguments.model, arguments.device)
    model.missing = "marginalize"
    table = _table_for(model, arguments)
    if arguments.out and would_be_read(Path(arguments.out), table.path):
        raise ValueError(f"--out {arguments.out} would become part of the input folder: name a file outside it.")
    if arguments.p_value and not (held := snapshot_of(model)).calibration:  # or each block would draw it again
        restore(model, replace(held, calibration=drawn_calibration(held.live)))
    width = max(model.n_features, model.n_components * (arguments.clusters or arguments.noise))
    answers = (_answers(model, block, arguments) for block in table.blocks(block_rows(width)))
    _write_csv(arguments.out, answers, inputs=[arguments.model, arguments.data])
    if table.n_missing:
        tell(f"marginalised {counted(table.n_missing, 'empty or NA cell')}")
    return 0


def _answers(model: PenalizedGMM, block: Block, arguments: Namespace) -> Columns:
    rows = batch_for(model, block.values).values
    # One pass gives all three. With hundreds of components, `predict_proba` alone takes many times as long.
    component, probability, density = scoring.score(snapshot_of(model).live, rows, model.missing, scoring.assignments).T
    scores = {"component": component.long(), "probability": probability.float(), "log_density": density}
    if arguments.p_value:
        scores["p_value"] = model.p_value(rows)
    if arguments.clusters or arguments.noise:
        probability, cluster = model.predict_cluster_proba(rows).max(1)
        if arguments.noise and (is_noise := model.predict_cluster(rows, noise=True) < 0).any():
            cluster[is_noise], probability[is_noise] = -1, model.predict_proba(rows[is_noise])[:, -1]
        scores |= {"cluster": cluster, "cluster_probability": probability.float()}
    id_name = f"input_{arguments.id_column}" if arguments.id_column in scores else arguments.id_column
    ids = [] if block.ids is None else [(id_name, list(map(as_text, block.ids)))]
    return [*ids, *((name, values.cpu().numpy()) for name, values in scores.items())]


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


def _write_csv(path: str | None, blocks: Iterator[Columns], inputs: Sequence[str]) -> None:
    import pyarrow
    import pyarrow.csv

    if path and Path(path).suffix.lower() in (".parquet", ".npy", ".xlsx", ".xls", ".ods", ".gz", ".safetensors"):
        raise ValueError(f"--out {path} would hold plain CSV: name a .csv file.")
    if path and Path(path).resolve() in {Path(source).resolve() for source in inputs}:
        raise ValueError(f"--out {path} is also an input: name another file.")
    output: AbstractContextManager[IO[bytes]] = replacing(Path(path)) if path else nullcontext(sys.stdout.buffer)
    with output as file:
        for index, block in enumerate(blocks):
            names, columns = zip(*block, strict=True)
            if not index:
                header = io.StringIO()
                csv.writer(header, lineterminator="\n").writerow(map(as_text, names))
                file.write(header.getvalue().encode())
            buffer = pyarrow.BufferOutputStream()
            table = pyarrow.table(list(columns), names=list(names))
            pyarrow.csv.write_csv(table, buffer, pyarrow.csv.WriteOptions(include_header=False))
            file.write(buffer.getvalue())
        file.flush()
