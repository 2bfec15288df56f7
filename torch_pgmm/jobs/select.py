"""The main job: a mixture with its number of components chosen."""

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import torch

from torch_pgmm.buffers import Snapshot
from torch_pgmm.clusters import Clusters, find_clusters
from torch_pgmm.data.inputs import warn_caller
from torch_pgmm.jobs.fit import fit_in
from torch_pgmm.jobs.found import Found
from torch_pgmm.jobs.grid import search_grid
from torch_pgmm.jobs.in_memory import search_in_memory
from torch_pgmm.jobs.job import Job, open_job
from torch_pgmm.jobs.measure import final_path, measure
from torch_pgmm.jobs.selection import Selection
from torch_pgmm.jobs.settings import PathLike, Settings
from torch_pgmm.jobs.stream import search_stream
from torch_pgmm.model import PenalizedGMM, model_from
from torch_pgmm.outliers.p_values import members
from torch_pgmm.runtime.checks import check_choice, check_count, plain_arguments
from torch_pgmm.runtime.devices import Random
from torch_pgmm.runtime.threads import threads_for
from torch_pgmm.selection.candidates import with_lam_ranges
from torch_pgmm.selection.finish import finish
from torch_pgmm.selection.fitted import Fitted
from torch_pgmm.selection.plan import make_plan
from torch_pgmm.selection.stability import sample_for_stability


@plain_arguments
def select(
    data: Any,
    *,
    max_components: int | None = None,
    criterion: str = "bic",
    search: str = "path",
    half_life: float | None = None,
    reservoir_size: int | None = None,
    covariance: str | None = None,
    rank: int | None = None,
    penalty: str = "log",
    sample_weight: Any = None,
    batch_size: int | None = None,
    max_epochs: int | None = None,
    tol: float | None = None,
    init: str | PenalizedGMM = "kmeans",
    missing: str | None = None,
    min_variance: Any = None,
    shrinkage: bool | None = None,
    exact: bool = False,
    seed: int | None = 0,
    device: torch.device | str | None = None,
    distributed: bool = True,
    checkpoint: PathLike | None = None,
    checkpoint_seconds: float = 30.0,
    log_dir: PathLike | None = None,
    trainer: Mapping[str, Any] | None = None,
) -> Selection:
    """Fit a mixture, choose its number of components, and group them into clusters. The heaviest come first.

    If some rows belong to no group, the last component is a background for them.

    >>> from torch_pgmm.datasets import example_two
    >>> select(example_two().sample(1000, seed=0)).model.n_components
    4

    Args:
        data: a tensor, array, data frame, Dataset, DataLoader, iterable of batches, or path.
        max_components: where the search starts and what it never exceeds. The default start follows the
            data's size, and is exceeded if the data asks for more.
        criterion: "bic", "icl" or "aic".
        search: "path" (one penalized path, with merges and splits) or "grid" (the paper's procedure).
        half_life: in rows. Read the data once, as a stream whose old rows fade; see `AdaptiveEM`.
        reservoir_size: the most rows to hold. Data with more is treated as a stream.
        covariance: as in `fit`, or "auto" for the structure with the lowest criterion. The default is "full" where rows
            are ample and components few, and is chosen otherwise; `model.covariance` says which.
        batch_size: read the data as a stream, in batches of this many rows.
        max_epochs: the most passes of the winner's final refit: by default 100 in memory, and 12 on a stream. With
            the grid it bounds each run.
        tol: the change of the objective per row at which that refit, or a run of the grid, stops.
        init: "kmeans", "kmeans++", or a model from which the search goes on.
        shrinkage: as in `fit`. A model from the neighbour graph is always shrunk, so False turns the graph off.

    The other arguments are as in `fit`.

    Returns:
        The chosen model, with the record of the search.
    """
    settings = Settings.among(locals())
    choices: dict[str, Any] = {"max_components": max_components, "criterion": criterion, "search": search}
    choices |= {"half_life": half_life, "reservoir_size": reservoir_size}
    with open_job(data, settings, choices) as job:
        return select_in(job, **choices)


def select_in(
    job: Job,
    max_components: int | None = None,
    criterion: str = "bic",
    search: str = "path",
    half_life: float | None = None,
    reservoir_size: int | None = None,
) -> Selection:
    """The whole of `select`: one of three routes finds the mixture, and one finish makes it a model."""
    _check_route(search, half_life, reservoir_size)
    rules = job.settings.rules(criterion, max_components)
    # Only a stream saves a checkpoint, so a job that resumes one was a stream.
    must_stream = half_life is not None or job.settings.batch_size is not None or job.checkpoint.is_resumed

    if search == "grid":  # the paper's procedure, on request
        found = search_grid(job, rules)
    elif not must_stream and (rows := job.hold(reservoir_size)):  # whatever their source, these rows fit in memory
        found = search_in_memory(job, rows, rules)
    else:  # they fade, come in batches of the user's size, or are too many to hold
        found = search_stream(job, rules, half_life, reservoir_size)

    with threads_for(found.rows.values) if found.is_held else nullcontext():
        return _selection(job, found, _finished(job, found), fades=half_life is not None)


def selection_at(job: Job, n_components: int, lam: float, criterion: str) -> Selection:
    """One run of `fit`, with what a selection tells of it."""
    snapshot = fit_in(job, n_components, lam)
    state = job.ranks.from_first(lambda: find_clusters(snapshot.live, job.data.sample, Random(job.seed)).state())
    snapshot = replace(snapshot, clusters=Clusters.from_state(state))
    entry, rows = measure(job, Fitted(snapshot.live), lam, criterion), job.data.sample.distinct()
    plan = make_plan(rows, job.settings.rules(criterion, n_components))
    assert snapshot.clusters
    sample = sample_for_stability(snapshot.live, snapshot.clusters, rows, plan, job.seed, lam)
    return Selection(model_from(snapshot), *with_lam_ranges([entry], entry), job.interrupted, sample)


def _check_route(search: str, half_life: float | None, reservoir_size: int | None) -> None:
    check_choice("search", search, ("path", "grid"))
    for name, value in (("half_life", half_life), ("reservoir_size", reservoir_size)):
        if search == "grid" and value is not None:
            raise ValueError(f'search="grid" reads all the data many times, and cannot forget: drop it or {name}.')
    if reservoir_size is not None:
        check_count("reservoir_size", reservoir_size, minimum=256)


def _finished(job: Job, found: Found) -> Fitted:
    """Rank 0 does the work, so that all agree. After Ctrl-C nobody wants to wait for shrinkage."""
    plan = replace(found.plan, rules=replace(found.plan.rules, shrinkage=False)) if job.interrupted else found.plan
    state = job.ranks.from_first(lambda: finish(found.fitted, found.rows, found.aside, plan, job.seed).state())
    return Fitted.from_state(state, found.rows.device)


def _selection(job: Job, found: Found, finished: Fitted, fades: bool) -> Selection:
    if len(found.fitted.groups) == (limit := found.plan.rules.max_components) and not job.interrupted:
        message = f"The best model has max_components={limit} components, and more may fit better: raise it."
        warn_caller([message])
    path, best = with_lam_ranges(*final_path(job, found, finished, fades))
    snapshot: Snapshot = job.snapshot(finished.groups).with_background(finished.background)
    snapshot = replace(snapshot, calibration=finished.calibration, clusters=finished.clusters)
    if job.runner:
        job.runner.show_rows(job.data.sample, job.data.columns)
        job.runner.log_result(snapshot, best.log_likelihood / job.data.sample.total_weight, path, best)
    assert finished.clusters
    rows = members(finished.mixture, found.rows) if finished.background else found.rows
    kept = sample_for_stability(finished.groups, finished.clusters, rows, found.plan, job.seed)
    return Selection(model_from(snapshot), path, best, job.interrupted, kept, None if job.interrupted else found.note)
