"""The paper's procedure: a run to convergence at each lambda, from the same start."""

from collections.abc import Iterator
from contextlib import nullcontext

import numpy as np
import torch

from torch_pgmm.buffers import Snapshot
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.penalties import penalty_named
from torch_pgmm.em.converge import converge
from torch_pgmm.em.full_batch import BatchEM
from torch_pgmm.jobs.fit import BATCH_EPOCHS, BATCH_TOL, rows_for_start, run_from, starts_for
from torch_pgmm.jobs.found import Found, check_weights_are_counts
from torch_pgmm.jobs.job import Job
from torch_pgmm.jobs.measure import measure
from torch_pgmm.outliers.screen import Aside
from torch_pgmm.runtime.devices import full_precision
from torch_pgmm.runtime.threads import threads_for
from torch_pgmm.selection.fitted import Fitted
from torch_pgmm.selection.path import default_components
from torch_pgmm.selection.plan import Rules, make_plan


def search_grid(job: Job, rules: Rules) -> Found:
    """Each run is judged on all the rows as it ends. The lowest score wins, and is not refitted."""
    starts, runs = starts_for(job), []
    rows = rows_for_start(job, starts[0]).distinct()
    if is_whole := rows.sampling_weights is None:
        check_weights_are_counts(rows.total_weight, len(rows))
    with threads_for(rows.values) if is_whole else nullcontext():
        plan = make_plan(rows, rules)
        for lam, mixture in (run for start in starts for run in _runs(job, start, rules.max_components)):
            runs.append((fitted := Fitted(mixture, "grid"), measure(job, fitted, lam, rules.criterion)))
            if job.runner:
                job.runner.log_candidate(runs[-1][1])
            if job.interrupted:
                break
    fitted, best = min(runs, key=lambda run: run[1].score)
    return Found(fitted, rows, Aside(rows[:0]), plan, [entry for _, entry in runs], best)


def _runs(job: Job, start: Snapshot, max_components: int | None) -> Iterator[tuple[float, Mixture]]:
    """Each lambda, and the mixture that it gave."""
    settings, rows, like = job.settings, rows_for_start(job, start), start.live
    if start.is_fitted and len(like) > (max_components or len(like)):
        raise ValueError(f"init has more components than max_components={max_components}: drop one of the two.")
    if not job.data.is_rereadable:
        raise ValueError('search="grid" reads the data many times, and this can be read only once: use "path".')
    if not start.is_fitted:
        size = min(default_components(like, len(rows)), like.covariance.max_components(len(rows)))
        start = job.unfitted(max_components or size, like.covariance.name, like.covariance.rank)
    first = job.new_em(BatchEM, start)
    first.start_from(rows)
    assert first.floor is not None
    tolerance = rows.total_weight * (BATCH_TOL if settings.tol is None else settings.tol)
    has_all_rows = rows.sampling_weights is None and job.ranks.size == 1
    for lam in _lambdas(first.mixture, settings.penalty, rows.total_weight):
        if not has_all_rows or job.runner or settings.batch_size or settings.checkpoint:
            yield lam, run_from(job, job.snapshot(first.mixture), rows, lam).live
            continue
        # On few rows an online step's bookkeeping would double the time of these thousands of passes.
        with torch.inference_mode(), full_precision(rows.device):
            penalty, passes = penalty_named(settings.penalty, lam), settings.max_epochs or BATCH_EPOCHS
            mixture = converge(first.mixture, rows, penalty, first.floor, passes, tolerance).mixture
        yield lam, job.snapshot(mixture).live


def _lambdas(start: Mixture, penalty: str, n_rows: float) -> list[float]:
    """For the log penalty, the share lam D_f at which a component dies goes up to the paper's bound of 1 / M.

    SCAD spares every weight above a lam, so there it is a lam that must sweep over the weights.
    """
    if penalty == "scad":
        return np.geomspace(0.1 / len(start), 0.12, 20).tolist()
    highest = 0.95 / (len(start) * start.parameters_each)
    return np.geomspace(min(1 / (2 * n_rows), highest / 10), highest, 10).tolist()
