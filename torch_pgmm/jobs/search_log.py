"""A job's view of a search: the path of candidates, the logs, and Ctrl-C."""

from dataclasses import replace

from torch import Tensor

from torch_pgmm.buffers import Snapshot
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.penalties import Penalty
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.converge import Outcome
from torch_pgmm.em.full_batch import BatchEM
from torch_pgmm.jobs.job import Job
from torch_pgmm.selection.candidates import Candidate, candidate
from torch_pgmm.selection.criterion import Scored
from torch_pgmm.selection.observer import Observer
from torch_pgmm.selection.plan import MANY_COMPONENTS, Plan


class SearchLog(Observer):
    """It also sends the path's runs through Lightning, if that is in use."""

    def __init__(self, job: Job, plan: Plan) -> None:
        self._job, self._plan = job, plan
        self.path: list[Candidate] = []

    @property
    def is_stopped(self) -> bool:
        return self._job.stop.requested

    def run(
        self, mixture: Mixture, rows: Rows, penalty: Penalty, floor: Tensor, passes: int, tolerance: float
    ) -> Outcome:
        # A Trainer takes longer to start than a run on few rows, so only the first structure's go through one.
        if not (runner := self._job.runner) or not self._is_shown(mixture):
            return super().run(mixture, rows, penalty, floor, passes, tolerance)
        em = self._job.new_em(BatchEM, Snapshot(mixture), lam=penalty.lam, min_variance=floor, distributed=False)
        em.start_from(rows)
        runner.show_rows(rows, self._job.data.columns)
        runner.run(em, lambda: iter([rows]), passes, tol := tolerance / rows.total_weight)
        return Outcome(em.mixture.live(), em.progress.n_passes, em.progress.has_converged(tol))

    def on_scored(self, scored: Scored, lam: float, is_followed: bool) -> None:
        # The search counts an observation once, and a candidate's figures are of all its copies.
        figures = (
            self._plan.repeats.copies * total for total in (scored.log_likelihood, scored.entropy, self._plan.n_rows)
        )
        entry = candidate(scored.mixture, lam, self._plan.rules.criterion, *figures)
        self.path.append(entry := replace(entry, is_exact=scored.candidates is None))
        if runner := self._job.runner:
            runner.log_candidate(entry)
            if is_followed and not lam and self._is_shown(scored.mixture):
                runner.log_refit(scored.mixture, scored.log_likelihood / self._plan.n_rows)

    def on_rung(self, scored: Scored) -> None:
        if runner := self._job.runner:
            runner.log_refit(scored.mixture, scored.log_likelihood / self._plan.n_rows)

    def _is_shown(self, mixture: Mixture) -> bool:
        """The logs tell one story, which is that of the first search."""
        return not self.path or self.path[0].covariance == mixture.covariance.name or len(mixture) > MANY_COMPONENTS
