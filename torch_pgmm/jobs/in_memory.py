"""The route of `select` for rows that are held in memory."""

from dataclasses import asdict, replace

import torch
from torch import Tensor

from torch_pgmm.buffers import Snapshot
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.penalties import Penalty
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.full_batch import BatchEM
from torch_pgmm.jobs.fit import starting_point
from torch_pgmm.jobs.job import Job
from torch_pgmm.outliers.screen import screen
from torch_pgmm.runtime.devices import Random, full_precision
from torch_pgmm.selection.candidates import Candidate, candidate
from torch_pgmm.selection.choose import Entrant
from torch_pgmm.selection.criterion import Scored
from torch_pgmm.selection.plan import Plan
from torch_pgmm.selection.search import SearchHooks
from torch_pgmm.selection.structures import find_entrants, refitted

MOST_MEASURED_ROWS = 2**15  # of a mixture that needs no refit: a pass over more would take longer than finding it did


class InMemory(SearchHooks):
    """A route has the distinct `rows` to plan on, a `search`, a `refit` of the winner, and the `path` of candidates.

    `aside` holds the rows that the search is spared. Rank 0 does the work.
    As the search's hooks, it sends the path's runs through Lightning if that is in use.
    """

    def __init__(self, job: Job, rows: Rows, criterion: str) -> None:
        rows, self.aside = screen(rows, job.data.columns)
        self.job, self.rows, self.criterion = job, rows.distinct(), criterion
        self.path: list[Candidate] = []
        self._n_rows, self._copies = rows.total_weight, 1.0

    def search(self, plan: Plan, incumbent: Mixture | None = None) -> list[Entrant]:
        """The entrants, on rank 0."""
        job, entrants, self._copies = self.job, list[Entrant](), plan.repeats.copies
        given = starting_point(job, None) if job.settings.start else None
        start = given.live if given and given.is_fitted else None

        def search() -> bool:
            # Inference mode takes a fifth off the many small operations, but Lightning cannot run in it.
            with torch.inference_mode(not job.runner), full_precision(job.device):
                entrants.extend(find_entrants(self.rows, plan, job.seed, self, start, incumbent))
            return self.is_stopped

        if job.ranks.from_first(search):
            job.interrupt()
        return entrants

    def refit(self, winner: Entrant, plan: Plan) -> tuple[Mixture, Candidate]:
        """The winner run to convergence, and its entry in the path."""
        job, settings = self.job, self.job.settings
        rows = self.rows.subsample(MOST_MEASURED_ROWS, Random(job.seed)) if winner.clusters else self.rows

        def refit() -> dict:
            passes = 0 if self.is_stopped else settings.max_epochs
            with torch.inference_mode(), full_precision(job.device):
                scored, job.n_passes, job.has_converged = refitted(winner, rows, plan, passes, settings.tol)
            self.on_scored(scored, 0.0, followed=True)
            self.path[-1] = replace(self.path[-1], is_exact=rows is self.rows)
            return {"mixture": scored.mixture.state(), "path": [asdict(entry) for entry in self.path]}

        found = job.ranks.from_first(refit)
        self.path = [Candidate(**entry) for entry in found["path"]]
        return Mixture.from_state(found["mixture"]).widened(job.device), self.path[-1]

    @property
    def is_stopped(self) -> bool:
        return self.job.stop.requested

    def run(
        self, mixture: Mixture, rows: Rows, penalty: Penalty, floor: Tensor, passes: int, tolerance: float
    ) -> Mixture:
        # A Trainer takes longer to start than a run on few rows, so only the first structure's go through one.
        if not (runner := self.job.runner) or (self.path and self.path[0].covariance != mixture.covariance.name):
            return super().run(mixture, rows, penalty, floor, passes, tolerance)
        em = self.job.new_em(BatchEM, Snapshot(mixture), lam=penalty.lam, min_variance=floor, distributed=False)
        em.start_from(rows)
        runner.show_rows(rows, self.job.data.columns)
        runner.run(em, lambda: iter([rows]), passes, tolerance / rows.total_weight)
        return em.mixture.live()

    def on_scored(self, scored: Scored, lam: float, followed: bool) -> None:
        # The search counts an observation once, and a candidate's figures are of all its copies.
        figures = (self._copies * scored.log_likelihood, self._copies * scored.entropy, self._n_rows)
        self.path.append(entry := candidate(scored.mixture, lam, self.criterion, *figures))
        if runner := self.job.runner:
            runner.log_candidate(entry)
            if followed and not lam and entry.covariance == self.path[0].covariance:
                runner.log_refit(scored.mixture, entry.log_likelihood / self._n_rows)
