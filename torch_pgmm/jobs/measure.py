"""A mixture's figures on all of a job's rows."""

import math
from dataclasses import replace

import torch

from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.rows import Rows
from torch_pgmm.jobs.found import Found
from torch_pgmm.jobs.job import Job
from torch_pgmm.outliers.background import n_background_parameters
from torch_pgmm.runtime.devices import Random
from torch_pgmm.selection.candidates import Candidate, candidate, parameter_charges
from torch_pgmm.selection.criterion import summarise
from torch_pgmm.selection.fitted import Fitted

MOST_MEASURED_ROWS = 2**15  # of the graph's mixture: a pass over more would take longer than finding it did


def final_path(job: Job, found: Found, finished: Fitted, fades: bool) -> tuple[list[Candidate], Candidate]:
    """The path with the finished model's entry, and that entry. All are of the same rows, so their scores compare."""
    if found.best and not found.aside.weight and _is_same_density(found.fitted, finished):
        return found.path, found.best
    is_held, lone, sample = found.is_held, found.aside.lone, None
    if is_held or found.aside.filled or fades:  # rows with a fill value would swamp the figures
        sample = Rows.join([found.rows, lone])
    if is_held and finished.origin == "graph":
        sample = sample and sample.subsample(MOST_MEASURED_ROWS, Random(job.seed))
    best = measure(job, finished, found.best.lam if found.best else 0.0, found.plan.rules.criterion, sample)
    best = replace(best, is_exact=best.is_exact and not found.aside.filled)
    if job.runner and not found.best:
        job.runner.log_candidate(best)
    # A stream's figures have the lone rows in them, since its passes cannot tell those.
    path = [_with_lone_rows(entry, found, finished) for entry in found.path] if len(lone) and is_held else found.path
    return [*path, best], best


def totals(job: Job, mixture: Mixture, criterion: str) -> list[float] | None:
    """The log-likelihood, entropy (for "icl") and weight of all rows, or None if they cannot be read again."""
    found = job.total(lambda batch: _figures(mixture, batch, criterion))
    return found if found and found[2] else None


def measure(job: Job, fitted: Fitted, lam: float, criterion: str, sample: Rows | None = None) -> Candidate:
    """On a `sample` if one is given, and on the job's if the data cannot be read again."""
    mixture, has_background = fitted.mixture, fitted.background is not None
    if sample is None and (exact := totals(job, mixture, criterion)):
        return candidate(mixture, lam, criterion, *exact, has_background=has_background)
    scale, rows = job.data.rows_per_sample_row, sample or job.data.sample
    figures = (scale * total for total in _figures(mixture, rows, criterion))
    entry = candidate(mixture, lam, criterion, *figures, has_background=has_background)
    return replace(entry, is_exact=sample is not None and sample.sampling_weights is None and scale == 1)


def _with_lone_rows(entry: Candidate, found: Found, finished: Fitted) -> Candidate:
    """As it would score if it dealt with the rows that it was spared as the finished model does."""
    lone, searched = found.aside.lone, found.rows.total_weight
    n_rows, n_parameters = searched + lone.total_weight, (entry.bic + 2 * entry.log_likelihood) / math.log(searched)
    added = summarise(finished.mixture, lone, False).log_likelihood
    before = parameter_charges(n_parameters, found.plan.rules.criterion, searched)
    if finished.background:
        added += searched * math.log(searched / n_rows)
        n_parameters += n_background_parameters(finished.groups)
    after = parameter_charges(n_parameters, found.plan.rules.criterion, n_rows)
    bic, score = (
        old + new_charge - old_charge - 2 * added
        for old, old_charge, new_charge in zip((entry.bic, entry.score), before, after, strict=True)
    )
    size = entry.n_components + bool(finished.background)
    return replace(
        entry, n_components=size, log_likelihood=entry.log_likelihood + added, bic=bic, score=score, is_exact=False
    )


def _is_same_density(fitted: Fitted, finished: Fitted) -> bool:
    parts = (each.mixture.heaviest_first() for each in (fitted, finished))
    return torch.equal(*(torch.cat([part.means.flatten(), part.covariance.stored.flatten()]) for part in parts))


def _figures(mixture: Mixture, rows: Rows, criterion: str) -> list[float]:
    summary = summarise(mixture, rows, criterion == "icl")
    return [summary.log_likelihood, summary.entropy, rows.total_weight]
