"""The route of `select` for data that is not held."""

from dataclasses import replace

from torch_pgmm.density.mixture import Mixture
from torch_pgmm.em.full_batch import BatchEM
from torch_pgmm.jobs.fit import STREAM_BATCH, starts_for
from torch_pgmm.jobs.in_memory import InMemory
from torch_pgmm.jobs.job import Job
from torch_pgmm.jobs.measure import totals
from torch_pgmm.outliers.screen import Aside, BatchScreen, screen
from torch_pgmm.selection.candidates import Candidate, candidate
from torch_pgmm.selection.choose import Entrant
from torch_pgmm.selection.criterion import Criterion, summarise
from torch_pgmm.selection.plan import Plan, Rules
from torch_pgmm.selection.streaming import StreamingSearch

REFIT_PASSES, REFIT_TOL = 12, 1e-5  # the second is in log-likelihood for each row.


class OnStream:
    """A route, as `InMemory` is. One adaptive pass finds the components in the richest structure.

    The plan is made on the rows that this pass kept, and there the other structures compete with its mixture.
    """

    def __init__(self, job: Job, rules: Rules, half_life: float | None, reservoir_size: int | None) -> None:
        limits = {"max_components": rules.max_components, "half_life": half_life, "reservoir_size": reservoir_size}
        # Shrinkage comes last, for whichever structure wins.
        options = {"shrinkage": False, "chooses_structure": rules.allow_the_graph, "is_watched": False}
        stream = job.new_em(StreamingSearch, starts_for(job)[0], criterion=rules.criterion, **options, **limits)
        job.checkpoint.track(stream)
        job.screen = batches = BatchScreen(job.data.columns, is_in_order=False)
        job.run(stream, job.settings.batch_size or int(min(STREAM_BATCH, max((half_life or 1e9) / 8, 16))), 1, tol=0)
        if stream.floor is None:
            if job.interrupted:
                raise KeyboardInterrupt
            raise ValueError("Every row has a sample_weight of 0: give some rows a weight.")
        job.data.sample = stream.sample()
        self._job, self._stream, self._floor = job, stream, stream.floor
        kept, aside = screen(job.data.sample, job.data.columns)
        self.rows, self.aside = kept.distinct(), Aside(aside.lone, aside.filled + sum(job.ranks.gather(batches.aside)))
        self.path: list[Candidate] = []

    def search(self, plan: Plan) -> list[Entrant]:
        own = self._stream.mixture.live()
        if found := self._stream.embedded:
            return [Entrant(found.mixture, clusters=found.clusters, held_out=found.held_out)]
        if self._job.interrupted:
            return [Entrant(own)]
        return InMemory(self._job, self.rows, plan.rules.criterion).search(plan, incumbent=own)

    def refit(self, winner: Entrant, plan: Plan) -> tuple[Mixture, Candidate]:
        """On all the rows, if they can be read again and do not fade. The path has what the reviews ended on."""
        job, stream, mixture = self._job, self._stream, winner.mixture
        on_kept = Criterion(self.rows, self._floor, plan.rules.criterion, plan.repeats)
        own_size = len(mixture) if winner.structure == Entrant(stream.mixture).structure else 0
        losers = [each.widened(job.device) for size, each in sorted(stream.by_size.items()) if size != own_size]
        rereads = stream.half_life is None and job.data.is_rereadable
        if not winner.clusters:
            mixture = self._after_passes(mixture) if rereads else mixture
            widened = job.ranks.from_first(lambda: on_kept.score(mixture).mixture.state())
            mixture = job.snapshot(Mixture.from_state(widened)).live
        self.path = estimated_path([*losers, mixture], on_kept, totals(job, mixture, on_kept.name) if rereads else None)
        self.path[-1] = replace(self.path[-1], lam=0.0 if rereads else stream.lam)
        return mixture, self.path[-1]

    def _after_passes(self, mixture: Mixture) -> Mixture:
        job, settings = self._job, self._job.settings
        em = job.new_em(BatchEM, job.snapshot(mixture.heaviest_first()), accelerate=True, min_variance=self._floor)
        if not job.checkpoint.track(em):
            em.start_from(self.rows)
        job.run(em, None, settings.max_epochs or REFIT_PASSES, REFIT_TOL if settings.tol is None else settings.tol)
        return job.snapshot(em.settled).live


def estimated_path(mixtures: list[Mixture], criterion: Criterion, exact: list[float] | None) -> list[Candidate]:
    """Figures estimated on the kept rows, and moved as one so that the last's are the `exact` totals, if given."""
    fits = [summarise(mixture, criterion.rows, criterion.name == "icl") for mixture in mixtures]
    last = (fits[-1].log_likelihood, fits[-1].entropy, criterion.n_rows)
    log_likelihood, entropy, n_rows = exact or last
    log_likelihood, entropy = log_likelihood - last[0], entropy - last[1]
    path = [
        candidate(mixture, 0.0, criterion.name, log_likelihood + fit.log_likelihood, entropy + fit.entropy, n_rows)
        for mixture, fit in zip(mixtures, fits, strict=True)
    ]
    return [replace(entry, is_exact=entry is path[-1] and exact is not None) for entry in path]
