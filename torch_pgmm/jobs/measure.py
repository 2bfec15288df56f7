"""A mixture's figures on all of a job's rows."""

from dataclasses import replace

from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.rows import Rows
from torch_pgmm.jobs.job import Job
from torch_pgmm.selection.candidates import Candidate, candidate
from torch_pgmm.selection.criterion import summarise


def totals(job: Job, mixture: Mixture, criterion: str) -> list[float] | None:
    """The log-likelihood, entropy (for "icl") and weight of all rows, or None if they cannot be read again."""
    found = job.total(lambda batch: _figures(mixture, batch, criterion))
    return found if found and found[2] else None


def measure(job: Job, mixture: Mixture, lam: float, criterion: str, sample: Rows | None = None) -> Candidate:
    """The figures are estimated from a `sample` if one is given, and from the job's if the data cannot be reread."""
    if sample is None and (exact := totals(job, mixture, criterion)):
        return candidate(mixture, lam, criterion, *exact)
    scaled = (job.data.rows_per_sample_row * total for total in _figures(mixture, sample or job.data.sample, criterion))
    return replace(candidate(mixture, lam, criterion, *scaled), is_exact=False)


def _figures(mixture: Mixture, rows: Rows, criterion: str) -> list[float]:
    summary = summarise(mixture, rows, criterion == "icl")
    return [summary.log_likelihood, summary.entropy, rows.total_weight]
