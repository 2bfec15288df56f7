"""`pgmm fit`."""

import math
import tempfile
from collections.abc import Callable, Iterable
from dataclasses import asdict, replace
from itertools import takewhile
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import Namespace

from torch_pgmm import datasets
from torch_pgmm.buffers import snapshot_of
from torch_pgmm.cli.parser import file_options
from torch_pgmm.cli.tables import report
from torch_pgmm.cli.text import as_json, counted, tell
from torch_pgmm.cli.use import MODEL_FILE, load_model
from torch_pgmm.data.files import Block, Table, block_rows
from torch_pgmm.em.start import LLOYD_ROUNDS
from torch_pgmm.jobs.job import Job, open_job
from torch_pgmm.jobs.select import select_in, selection_at
from torch_pgmm.jobs.selection import Selection
from torch_pgmm.jobs.settings import Settings
from torch_pgmm.kernels import fused
from torch_pgmm.model import PenalizedGMM
from torch_pgmm.reporting import cluster_plots, plots
from torch_pgmm.reporting.projector import write_projector
from torch_pgmm.reporting.summary import describe, describe_odd_cells, is_of_vectors
from torch_pgmm.reporting.survey import Survey, survey
from torch_pgmm.runtime.build import why_not_built
from torch_pgmm.runtime.checks import check_choice, check_count
from torch_pgmm.training import processes

CHECKPOINT_FILE = "checkpoint.safetensors"
SEARCH_OPTIONS = ("max_components", "criterion", "search", "half_life", "reservoir_size")
SHARED_OPTIONS = ("covariance", "rank", "penalty", "batch_size", "max_epochs", "tol", "missing", "min_variance")
EXAMPLES: dict[str, Callable[[int], Any]] = {
    "example:one": lambda seed: datasets.example_one().sample(600, seed=seed),
    "example:two": lambda seed: datasets.example_two().sample(1000, seed=seed),
    "example:drift": datasets.drifting_stream,
}


def fit(arguments: Namespace) -> int:
    out, search = Path(arguments.out), {name: arguments[name] for name in SEARCH_OPTIONS}
    settings = _settings(arguments, out)
    data = _open_data(arguments, settings)
    has_checkpoint = (out / CHECKPOINT_FILE).exists()
    choices = {**search, "n_components": arguments.n_components, "lam": arguments.lam}
    with open_job(data, settings, choices, resume=arguments.resume) as job:
        _check_same_job(job, arguments)
        for notice in data.notices if isinstance(data, Table) else []:
            tell(notice)
        if job.device.type == "cpu" and job.ranks.rank == 0 and (reason := fused.why_absent()):
            tell(f"running without the compiled kernel, which is several times as fast: {why_not_built() or reason}")
        if arguments.resume and not has_checkpoint:
            tell(f"{out} has no checkpoint, so the run starts afresh")
        elif has_checkpoint and not arguments.resume:
            tell(
                f"{out} has the checkpoint of an unfinished run, which this one replaces; --resume would go on from it"
            )
        if arguments.n_components is None:
            selection = select_in(job, **search)
        else:
            selection = selection_at(job, arguments.n_components, arguments.lam or 0.0, arguments.criterion)
        if arguments.n_clusters:
            selection = _cut(selection, arguments.n_clusters)
        rows = None if selection.interrupted else _survey(job, selection.model, data, arguments)
        if selection.interrupted and (out / MODEL_FILE).exists():
            out = out / "interrupted"  # beside the earlier result, not over it
        summary: dict[str, Any] = {"n_rows": job.data.n_rows, "n_missing": job.data.n_missing}  # of all ranks
        with job.ranks.failing_together():
            if job.ranks.rank == 0:
                summary |= _summary(selection, job, rows, arguments.criterion)
                _write(out, selection, job, summary, arguments)
                if rows and job.runner and job.n_features > 1:
                    for folder in job.runner.board_folders:
                        write_projector(folder, selection.model, rows.sample)
    if job.ranks.rank == 0:
        _report(out, (Path(arguments.out) / CHECKPOINT_FILE).exists(), selection, summary, arguments.json)
    return 130 if selection.interrupted else 0


def _cut(selection: Selection, n_clusters: int) -> Selection:
    if n_clusters > (most := len(snapshot_of(selection.model).groups)):  # which could not be known before the fit
        tell(f"--n-clusters {n_clusters} is more than the {counted(most, 'component')} found, so each is a cluster")
    return replace(selection, model=selection.model.with_clusters(min(n_clusters, most)))


def _settings(arguments: Namespace, out: Path) -> Settings:
    if arguments.get("data") is None:
        raise ValueError("No data is named: run pgmm fit DATA --out DIR, with DATA ahead of --columns and --exclude.")
    if arguments.n_components is None and arguments.lam is not None:
        raise ValueError("--lam is for one run without the search: give --n-components too.")
    if arguments.n_components is not None:
        given = {name: arguments[name] for name in SEARCH_OPTIONS if arguments[name] != "path" and name != "criterion"}
        _refuse(given, "--n-components skips the search")
    if arguments.n_clusters is not None:
        check_count("--n-clusters", arguments.n_clusters)
        if arguments.n_clusters > (most := arguments.n_components or arguments.max_components or math.inf):
            raise ValueError(f"--n-clusters {arguments.n_clusters} needs more than {most} components: allow more.")
    if out.exists() and not out.is_dir():
        raise ValueError(f"--out {out} is a file: name a folder.")
    trainer, init = _trainer(arguments), arguments.init
    return Settings(
        **{name: arguments[name] for name in (*SHARED_OPTIONS, "shrinkage", "exact", "seed", "checkpoint_seconds")},
        init=load_model(init) if init not in LLOYD_ROUNDS and Path(init).exists() else init,
        device=None if "devices" in trainer else arguments.device,
        checkpoint=out / CHECKPOINT_FILE,
        log_dir=out / "tensorboard",
        trainer=trainer,
    )


def _trainer(arguments: Namespace) -> dict[str, Any]:
    trainer = {"enable_progress_bar": True, **arguments.trainer} | (
        {"enable_progress_bar": False} if arguments.quiet else {}
    )
    if arguments.devices is not None:
        check_count("--devices", arguments.devices)
        trainer["devices"] = arguments.devices
    if arguments.devices != 1:  # which lets each task fit alone
        trainer = processes.started() | trainer
    if arguments.device and trainer.get("accelerator", "auto") not in ("auto", arguments.device.partition(":")[0]):
        raise ValueError(f"--device {arguments.device} is not the trainer's accelerator: drop one of them.")
    return trainer | ({"accelerator": arguments.device} if arguments.device and "devices" in trainer else {})


def _refuse(options: dict[str, Any], reason: str) -> None:
    if flags := [f"--{name.replace('_', '-')}" for name, value in options.items() if value is not None]:
        raise ValueError(f"{reason}, so {' and '.join(flags)} would have no effect: drop one or the other.")


def _check_same_job(job: Job, arguments: Namespace) -> None:
    """srun also serves to start unrelated jobs side by side."""
    if processes.is_one_of_srun() and len(set(job.ranks.gather(f"{arguments.data} {arguments.out}"))) > 1:
        raise ValueError("srun's tasks fit one model: give all the same data and --out, or --devices 1 to fit alone.")


def _table(arguments: Namespace, **options: Any) -> Table:
    named = {"weight_column": arguments.weight_column, "id_column": arguments.id_column}
    return Table(arguments.data, **named, **file_options(arguments), **options)


def _open_data(arguments: Namespace, settings: Settings) -> Any:
    if arguments.data.startswith("example:"):
        check_choice("example", arguments.data, EXAMPLES)
        named = {name: arguments[name] for name in ("columns", "exclude", "weight_column", "id_column")}
        _refuse(named | file_options(arguments), "An example is no file")
        return EXAMPLES[arguments.data](arguments.seed)

    def table(columns: list[str] | None, exclude: list[str] | None) -> Table:
        columns = columns or (None if exclude or not settings.start else settings.start.columns)
        return _table(arguments, columns=columns, exclude=exclude or ())

    try:
        return table(arguments.columns, arguments.exclude)
    except ValueError:  # not names with commas in them, so lists with commas between
        lists = [
            names and [part for name in names for part in name.split(",")]
            for names in (arguments.columns, arguments.exclude)
        ]
        return table(*lists)


def _survey(job: Job, model: PenalizedGMM, data: Any, arguments: Namespace) -> Survey | None:
    """Rows are numbered as `predict` writes them. Of rows that fade, only the last half-life's are shown."""
    blocks: Iterable[Block]
    shard, first_row = None, int(job.data.n_rows - arguments.half_life) if arguments.half_life else 0
    if isinstance(data, Table):
        table = _table(arguments, columns=data.columns, keep_empty_rows=True)
        shard = None if arguments.half_life else table.shard(job.ranks.rank, job.ranks.size)
        blocks = table.blocks(block_rows(job.n_features), shard=shard)
    else:
        data = EXAMPLES[arguments.data](arguments.seed)
        blocks = (Block(batch.numpy(), None, None) for batch in ([data] if hasattr(data, "shape") else data))
    try:
        blocks = takewhile(lambda _: not job.stop.requested, blocks)
        rows = survey(model, blocks, job.ranks, shard is not None, job.seed, first_row)
    except ValueError as error:  # such as an id that cannot be decoded, which is no reason to lose the model
        tell(f"warning: typical and odd rows are not shown: {error}")
        return None
    return None if job.ranks.count(job.stop.requested)[0] else rows


def _summary(selection: Selection, job: Job, rows: Survey | None, criterion: str) -> dict[str, Any]:
    described, oddest = describe(selection.model), []
    stability = None if selection.interrupted or job.stop.requested else selection.stability
    for index, cluster in enumerate(described["clusters"]):
        cluster["stability"] = None if stability is None else stability[index].item()
        cluster["typical_rows"] = rows.typical[(rows.typical.clusters == index).nonzero()[:, 0]].named() if rows else []
    if rows:
        oddest = [
            name | {"outlier_score": -key, "cells": describe_odd_cells(selection.model, values)}
            for name, key, values in zip(
                rows.oddest.named(), rows.oddest.keys.tolist(), rows.oddest.values, strict=True
            )
        ]
    return {
        **described,
        "oddest_rows": oddest,
        **{name: getattr(selection.best, name) for name in ("bic", "log_likelihood", "lam", "is_exact")},
        "criterion": criterion,
        "interrupted": selection.interrupted,
        "note": selection.note,
        "path": list(map(asdict, selection.path)),
    }


def _write(out: Path, selection: Selection, job: Job, summary: dict[str, Any], arguments: Namespace) -> None:
    """Everything is made aside first, so that a failure leaves an earlier result whole."""
    model, held, rows = selection.model, snapshot_of(selection.model), job.data.sample
    view = cluster_plots.view_of(model, rows)
    if is_of_vectors(model.columns, model.n_features):
        components = cluster_plots.components_map(model, view)
    else:
        components = plots.components_figure(held.live, rows, model.columns, held.has_background)
    captions = [next((row.get("id", "") for row in one["typical_rows"]), "") for one in summary["clusters"]]
    config = {
        name: value for name, value in arguments.as_dict().items() if name not in ("config", "out", "json", "resume")
    }
    files = {
        "config.yaml": yaml.safe_dump({k: v for k, v in config.items() if v is not None}, sort_keys=False).encode(),
        "clusters.png": plots.as_png(cluster_plots.clusters_figure(model, view, captions)),
        "components.png": plots.as_png(components),
        "path.png": plots.as_png(plots.path_figure(selection.path, selection.best)),
        "summary.json": as_json(summary, "\n ").encode(),
    }
    out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".writing-", dir=out) as scratch:
        for name, content in files.items():
            Path(scratch, name).write_bytes(content)
        model.save(Path(scratch, MODEL_FILE))
        for name in (*files, MODEL_FILE):
            Path(scratch, name).replace(out / name)


def _report(out: Path, can_resume: bool, selection: Selection, summary: dict[str, Any], is_json: bool) -> None:
    if summary["n_missing"]:
        tell(f"marginalised {counted(summary['n_missing'], 'empty or NA cell')}")
    if selection.note:
        tell(selection.note)
    if selection.interrupted:
        tell(f"the best model so far is in {out}" + "; add --resume to the same command to go on" * can_resume)
    if is_json:
        print(as_json(summary))
        return
    print(report(summary, is_of_vectors(selection.model.columns, selection.model.n_features)))
    print(f"\nWrote {out / MODEL_FILE}, a summary, plots, and events for TensorBoard.")
