"""One run at one lambda."""

from collections.abc import Mapping
from contextlib import nullcontext, suppress
from dataclasses import replace
from typing import Any

import torch

from torch_pgmm.buffers import Snapshot
from torch_pgmm.data.sources import ArraySource
from torch_pgmm.density.covariance import Full
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.floor import SAMPLE_ROWS, variance_floor
from torch_pgmm.em.full_batch import BatchEM
from torch_pgmm.em.schedule import StepSize
from torch_pgmm.em.start import start_rows
from torch_pgmm.em.stepwise import StepwiseEM
from torch_pgmm.jobs.job import Job, open_job
from torch_pgmm.jobs.settings import PathLike, Settings
from torch_pgmm.model import PenalizedGMM, model_from
from torch_pgmm.runtime.checks import check_number, plain_arguments
from torch_pgmm.runtime.devices import full_precision
from torch_pgmm.runtime.threads import threads_for
from torch_pgmm.selection.validation import best_shrinkage, calls_for_shrinkage, shrunk

STREAM_BATCH = 4096
BATCH_EPOCHS, BATCH_TOL = 1000, 1e-5
STOCHASTIC_EPOCHS, STOCHASTIC_TOL = 100, 1e-4


@plain_arguments
def fit(
    data: Any,
    n_components: int | None = None,
    lam: float = 0.0,
    *,
    step_size: StepSize = None,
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
) -> PenalizedGMM:
    """Penalized EM from `n_components` components at one lambda. With `lam=0` it is plain EM.

    >>> from torch_pgmm.datasets import example_one
    >>> fit(example_one().sample(600, seed=0), n_components=10, lam=0.01).n_components
    3

    Args:
        data: a tensor, array, data frame, Dataset, DataLoader, iterable of batches, or path.
        n_components: how many to start from. It may be left out when `init` is a model.
        lam: the paper's lambda. With the log penalty a component dies below a share lam D_f of the data.
        step_size: of stochastic EM; see `StochasticEM`.
        covariance: "full", "diag", "spherical", "tied", "lowrank" with a `rank`, or mclust's "EII" to "VVV".
            The default is that of an `init` model, or else "full".
        rank: the number of loadings of each low-rank component.
        penalty: "log" (equation 2.3) or "scad" (2.4).
        sample_weight: how many times each row counts, or the name of a column that says so. Their sum is the n of
            BIC, so do not scale them to a sum of 1.
        batch_size: None makes one update per pass; a number makes one per batch.
        max_epochs: the most passes: by default 1000, or 100 with a `batch_size`.
        tol: stop when a pass moves the objective by less than this per row: by default 1e-5, or 1e-4 with a
            `batch_size`. With 0, exactly `max_epochs` passes are run.
        init: "kmeans", "kmeans++", or a model to start from, which is copied.
        missing: "error" or "marginalize". The default is the latter for files, the former otherwise.
        min_variance: the floor of each column's variance. The default follows the data's scale.
        shrinkage: whether to shrink the covariances at the end, by an amount that held-out rows choose. The default
            is to do so where rows are scarce.
        exact: score every row against every component in each pass. Otherwise, from 128 components on, a row meets
            only those that were likely for it or for rows like it, and a few more.
        seed: fixes the result; None draws one. No global random state is touched.
        device: where to compute. The default is the data's.
        distributed: whether to work with the other ranks, if torch.distributed is initialised.
        checkpoint: a file that is written every `checkpoint_seconds`, resumed if it exists, and removed at the end.
        checkpoint_seconds: the time between two checkpoints.
        log_dir: a folder for TensorBoard events.
        trainer: options for Lightning's Trainer. With these or a `log_dir`, the runs go through Lightning.

    Returns:
        The model, without the components that the penalty removed. Each component is its own cluster.
    """
    settings = Settings.among(locals())
    step = "a function" if callable(step_size) else step_size
    with open_job(data, settings, {"n_components": n_components, "lam": lam, "step_size": step}) as job:
        return model_from(fit_in(job, n_components, lam, step_size))


def fit_in(
    job: Job, n_components: int | None, lam: float, step_size: StepSize = None, scarce_below: float = 0.5
) -> Snapshot:
    """The caller asked for plain EM at this size, so rows are scarce only below half of what `select` asks."""
    check_number("lam", lam)
    start = starting_point(job, n_components)
    rows = rows_for_start(job, start)
    with threads_for(rows.values, len(start.mixture)) if rows.sampling_weights is None else nullcontext():
        fitted = run_from(job, start, rows, lam, step_size)
        state = job.ranks.from_first(lambda: (own := _shrunk_if_scarce(job, fitted.live, scarce_below)) and own.state())
    return job.snapshot(Mixture.from_state(state)) if state else fitted


def _shrunk_if_scarce(job: Job, mixture: Mixture, scarce_below: float) -> Mixture | None:
    wanted, sample = job.settings.shrinkage, job.data.sample.as_counts()
    n_rows = sample.total_weight * job.data.rows_per_sample_row
    if job.interrupted or not (
        calls_for_shrinkage(mixture, sample, n_rows / scarce_below) if wanted is None else wanted
    ):
        return None
    rows = sample.to(job.device).distinct()
    floor = variance_floor(rows, job.settings.min_variance, is_settled=True)
    is_whole = bool(rows.all_sampling_weights().max() <= 1) and n_rows == sample.total_weight
    with full_precision(job.device):
        return shrunk(
            mixture, rows, best_shrinkage(mixture, rows, floor, job.seed), floor, None if is_whole else n_rows
        )


def starts_for(job: Job) -> list[Snapshot]:
    """For a grid or a stream's pass: the structures that are asked for and fit in memory, the richest first."""
    name, rank = job.settings.asked
    if job.settings.start or name not in (None, "auto"):
        return [starting_point(job, None if job.settings.start else 1)]
    starts = []
    for each in ("full", "diag", "spherical", "tied", *["lowrank"] * (rank is not None)):
        with suppress(MemoryError):
            starts.append(job.unfitted(2, each, rank if each == "lowrank" else None))
    return (starts if name else starts[:1]) or [job.unfitted(2, "diag", None)]


def starting_point(job: Job, n_components: int | None) -> Snapshot:
    settings, (name, rank) = job.settings, job.settings.asked
    if (start := settings.start) is None:
        if n_components is None:
            raise ValueError("n_components is missing: give it, or a model as init, or let `select` choose it.")
        if name == "auto":
            raise ValueError('covariance="auto" needs the search: use `select`, or name a structure.')
        return job.unfitted(n_components, name or "full", rank)
    mixture = start.mixture.live()
    if name == "full" and mixture.covariance.name != name:  # every structure is a case of it
        mixture = replace(mixture, covariance=Full.from_matrices(mixture.widened().covariance.matrices()))
    # The model's own count includes a background, which EM starts without.
    is_own_count = isinstance(settings.init, PenalizedGMM) and n_components in (None, settings.init.n_components)
    asked, covariance = (len(mixture) if is_own_count else n_components, job.n_features), mixture.covariance
    if asked != mixture.means.shape or (name, rank) != (covariance.name, covariance.rank):
        of_rank = "" if rank is None else f" of rank {rank}"
        raise ValueError(
            f"init is {settings.init}, but the call is for {asked[0]} {name} components{of_rank} in {asked[1]} "
            "columns: give a model that matches, or leave out n_components, covariance and rank."
        )
    return job.snapshot(mixture, start.is_fitted)


def rows_for_start(job: Job, start: Snapshot) -> Rows:
    """Rows from all over the data, so that the start does not depend on their order."""
    source = job.data.source
    # A loader may give other rows each pass, and stochastic EM can use them.
    may_hold = job.settings.batch_size is None or source.is_file or not source.is_rereadable
    if job.ranks.count(may_hold and not isinstance(source, ArraySource))[0]:
        job.hold()
    return job.data.draw(SAMPLE_ROWS if start.is_fitted else start_rows(*start.mixture.means.shape))


def run_from(job: Job, start: Snapshot, rows: Rows, lam: float, step_size: StepSize = None) -> Snapshot:
    settings, is_rereadable = job.settings, job.data.is_rereadable
    batch_size = settings.batch_size or (None if is_rereadable else STREAM_BATCH)
    if step_size is not None and not batch_size:
        raise ValueError("step_size is for stochastic EM: give a batch_size too.")
    if batch_size:
        em = job.new_em(StepwiseEM, start, lam=lam, step_size=step_size)
    else:
        em = job.new_em(BatchEM, start, lam=lam, step_size=step_size, truncate=may_truncate(job))
    if not job.checkpoint.track(em):
        em.start_from(rows)
    max_epochs, tol = (STOCHASTIC_EPOCHS, STOCHASTIC_TOL) if batch_size else (BATCH_EPOCHS, BATCH_TOL)
    max_epochs = (settings.max_epochs or max_epochs) if is_rereadable else 1
    job.run(em, batch_size, max_epochs, tol if settings.tol is None else settings.tol)
    if not em.progress.n_steps and not job.interrupted:
        raise ValueError("The data gave no rows when it was read again: pass iter(data) to have it read only once.")
    return job.snapshot(em.mixture)


def may_truncate(job: Job) -> bool:
    """Candidates are kept for rows in memory. A checkpoint holds those of rank 0 alone, so others could not resume."""
    is_resumable = job.ranks.size == 1 or job.settings.checkpoint is None
    return not job.settings.exact and is_resumable and isinstance(job.data.source, ArraySource)
