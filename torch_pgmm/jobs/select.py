"""The main job: a mixture with its number of components chosen."""

import warnings
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torch_pgmm.buffers import snapshot_of
from torch_pgmm.jobs.finish import finished, with_clusters_found
from torch_pgmm.jobs.fit import fit_in
from torch_pgmm.jobs.grid import OnGrid
from torch_pgmm.jobs.in_memory import InMemory
from torch_pgmm.jobs.job import Job, open_job
from torch_pgmm.jobs.measure import measure
from torch_pgmm.jobs.settings import PathLike, Settings
from torch_pgmm.jobs.stream import OnStream
from torch_pgmm.model import PenalizedGMM, model_from
from torch_pgmm.outliers.p_values import members
from torch_pgmm.runtime.checks import check_choice, check_count
from torch_pgmm.runtime.threads import threads_for
from torch_pgmm.selection.candidates import Candidate, with_lam_ranges
from torch_pgmm.selection.choose import Entrant, choose
from torch_pgmm.selection.plan import Plan, Rules, make_plan
from torch_pgmm.selection.stability import sample_for_stability, stability

Route = InMemory | OnStream | OnGrid


@dataclass(frozen=True)
class Selection:
    """What `select` returns. It keeps up to about 16,000 of the rows, for `stability`."""

    __module__ = "torch_pgmm"  # as pickles name it

    model: PenalizedGMM
    path: list[Candidate]  # in the order tried
    best: Candidate  # the entry of `model`
    interrupted: bool = False
    _sample: dict[str, Any] | None = field(default=None, repr=False, compare=False)

    @cached_property
    def stability(self) -> Tensor:
        """(n_clusters,): how well each cluster comes back on resampled rows, as a mean Jaccard index from 0 to 1.

        From 0.75 a cluster is firm, and below 0.6 it is not to be trusted. The first use takes up to eight selections.
        """
        held = snapshot_of(self.model)
        if self._sample is None or held.clusters is None:
            raise ValueError("This selection kept no rows, or its model has changed since: run select again.")
        return stability(held.groups, held.clusters, self._sample)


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
        covariance: as in `fit`, or "auto" for the structure that the criterion likes best. The default is "full" where
            rows are ample, and is chosen otherwise; `model.covariance` says which.
        max_epochs, tol: bound the winner's final refit, or each run of the grid.

    The other arguments are as in `fit`.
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
    """The whole of `select`: plan, search, choose, finish."""
    rules = job.settings.rules(criterion, max_components)
    route = _route(job, rules, search, half_life, reservoir_size)
    with threads_for(route.rows.values) if route.rows.sampling_weights is None else nullcontext():
        plan = make_plan(route.rows, rules, on_grid=search == "grid")
        entrants = route.search(plan)
        winner = job.ranks.from_first(lambda: choose(entrants, route.rows, plan).state())
        return _finish(job, route, Entrant.from_state(winner, job.device), plan, fades=half_life is not None)


def selection_at(job: Job, n_components: int, lam: float, criterion: str) -> Selection:
    """One run of `fit`, with what a selection tells of it."""
    snapshot = with_clusters_found(job, fit_in(job, n_components, lam))
    entry, rows = measure(job, snapshot.live, lam, criterion), job.data.sample.distinct()
    plan = make_plan(rows, job.settings.rules(criterion, n_components))
    assert snapshot.clusters
    sample = sample_for_stability(snapshot.live, snapshot.clusters, rows, plan, job.seed, lam)
    return Selection(model_from(snapshot), *with_lam_ranges([entry], entry), job.interrupted, sample)


def _route(job: Job, rules: Rules, search: str, half_life: float | None, reservoir_size: int | None) -> Route:
    """Reads the data: into memory if it is small enough, and else once through."""
    check_choice("search", search, ("path", "grid"))
    for name, value in (("half_life", half_life), ("reservoir_size", reservoir_size)):
        if search == "grid" and value is not None:
            raise ValueError(f'search="grid" reads all the data many times, and cannot forget: drop it or {name}.')
    if reservoir_size is not None:
        check_count("reservoir_size", reservoir_size, minimum=256)
    if search == "grid":
        grid = OnGrid(job, rules.criterion)
        if grid.rows.sampling_weights is None:
            _check_weights_are_counts(grid.rows.total_weight, len(grid.rows))
        return grid
    if half_life is None and job.settings.batch_size is None and (rows := job.hold(reservoir_size)):
        _check_weights_are_counts(rows.total_weight, int(rows.all_weights().count_nonzero()))
        return InMemory(job, rows, rules.criterion)
    route = OnStream(job, rules, half_life, reservoir_size)
    if half_life is None and not job.interrupted:
        _check_weights_are_counts(route.rows.total_weight, round(route.rows.all_sampling_weights().sum().item()))
    return route


def _finish(job: Job, route: Route, winner: Entrant, plan: Plan, fades: bool) -> Selection:
    mixture, best = route.refit(winner, plan)
    snapshot, has_changed = finished(job, replace(winner, mixture=mixture), route.rows, route.aside, plan)
    if has_changed:  # a fill value would swamp the figures
        sample = route.rows if route.aside.filled else job.data.sample if fades else None
        route.path.append(best := measure(job, snapshot.live, best.lam, plan.rules.criterion, sample))
    if len(mixture) == (limit := plan.rules.max_components) and not job.interrupted:
        message = f"The best model has max_components={limit} components, and more may fit better: raise it."
        warnings.warn(message, stacklevel=4)
    path, best = with_lam_ranges(route.path, best)
    if job.runner:
        job.runner.show_rows(job.data.sample, job.data.columns)
        job.runner.log_result(snapshot, best.log_likelihood / job.data.sample.total_weight, path, best)
    assert snapshot.clusters
    rows = members(snapshot.live, route.rows) if snapshot.has_background else route.rows
    kept = sample_for_stability(snapshot.groups, snapshot.clusters, rows, plan, job.seed)
    return Selection(model_from(snapshot), path, best, job.interrupted, kept)


def _check_weights_are_counts(total: float, n_rows: int) -> None:
    message = (
        f"sample_weight adds up to {total:.3g}, which the criterion takes for the number of rows: "
        "give counts, or scale the weights to a mean of 1."
    )
    if total < min(1.001, n_rows / 2):
        raise ValueError(message)
    if total < min(0.9 * n_rows, max(n_rows / 3, 30)):
        warnings.warn(f"The weights are read as counts. {message}", stacklevel=5)
