"""The route of `select` for rows that are held in memory."""

from dataclasses import asdict
from typing import Any

import torch

from torch_pgmm.density.rows import Rows
from torch_pgmm.jobs.fit import starting_point
from torch_pgmm.jobs.found import Found, budget_note, check_weights_are_counts
from torch_pgmm.jobs.job import Job
from torch_pgmm.jobs.search_log import SearchLog
from torch_pgmm.outliers.screen import screen
from torch_pgmm.runtime.devices import full_precision
from torch_pgmm.runtime.threads import threads_for
from torch_pgmm.selection.candidates import Candidate
from torch_pgmm.selection.fitted import Fitted
from torch_pgmm.selection.pipeline import Ending, best_fit, on_host_if_small
from torch_pgmm.selection.plan import Plan, Rules, make_plan


def search_in_memory(job: Job, rows: Rows, rules: Rules) -> Found:
    """Rank 0 does the work, so that all agree."""
    rows = on_host_if_small(rows)
    check_weights_are_counts(rows.total_weight, int(rows.all_weights().count_nonzero()))
    with threads_for(rows.values):
        rows, aside = screen(rows, job.data.columns)
        rows = rows.distinct()
        plan = make_plan(rows, rules)
        state = job.ranks.from_first(lambda: _search(job, rows, plan))
    if state["is_stopped"]:
        job.interrupt()
    ending, path = Ending(**state["ending"]), [Candidate(**entry) for entry in state["path"]]
    job.n_passes, job.has_converged = ending.n_passes, ending.has_converged
    fitted = Fitted.from_state(state["fitted"], rows.device)
    best = path[-1] if path and path[-1].is_exact else None
    return Found(fitted, rows, aside, plan, path, best, budget_note(ending.last_gain, rules.criterion))


def _search(job: Job, rows: Rows, plan: Plan) -> dict[str, Any]:
    settings, log = job.settings, SearchLog(job, plan)
    given = starting_point(job, None) if settings.start else None
    start = given.live.widened(rows.device) if given and given.is_fitted else None
    # Inference mode takes a fifth off the many small operations, but Lightning cannot run in it.
    with torch.inference_mode(not job.runner), full_precision(rows.device):
        fitted, ending = best_fit(rows, plan, job.seed, log, start, settings.max_epochs, settings.tol)
    path = [asdict(entry) for entry in log.path]
    return {"fitted": fitted.state(), "ending": asdict(ending), "path": path, "is_stopped": log.is_stopped}
