"""One call of `fit` or `select`: its data, its processes, and the runs over them."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any, TypeVar

import torch

from torch_pgmm.buffers import Snapshot
from torch_pgmm.data.inputs import warn_caller
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.parameters import standard_normals
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.online import OnlineEM
from torch_pgmm.jobs.checkpoint import Checkpoint
from torch_pgmm.jobs.interrupts import Interrupted, StopRequest, Terminated, exit_on_sigterm
from torch_pgmm.jobs.reader import Reader
from torch_pgmm.jobs.settings import Settings
from torch_pgmm.runtime.build import BUILD_LOG, why_not_built
from torch_pgmm.runtime.devices import resolve_seed
from torch_pgmm.runtime.ranks import Ranks

if TYPE_CHECKING:
    from torch_pgmm.training.runner import LightningRunner

EM = TypeVar("EM", bound=OnlineEM)


@contextmanager
def open_job(data: Any, settings: Settings, arguments: dict[str, Any], resume: bool = True) -> Iterator["Job"]:
    """`arguments` are the others that a checkpoint must match."""
    uses_lightning, runner = settings.trainer is not None or settings.log_dir is not None, None
    with ExitStack() as stack:
        if uses_lightning or settings.checkpoint:
            stack.enter_context(exit_on_sigterm())
        if uses_lightning:
            from torch_pgmm.training.runner import LightningRunner  # Lightning takes seconds to import

            runner = stack.enter_context(
                LightningRunner(settings.trainer or {}, settings.log_dir, settings.distributed)
            )
        job = Job(data, settings, arguments, resume, runner)
        if not runner and job.device.type == "cpu" and BUILD_LOG.exists():  # the command says so itself
            warn_caller([f"The compiled kernel is absent: {why_not_built()}."])
        with job.stop.listening(to_sigterm=bool(settings.checkpoint)):
            try:
                yield job
            except (KeyboardInterrupt, Terminated):
                if not job.stop.is_agreed:
                    raise
            job.close()
    if job.stop.is_termination:  # it came as the job was closing
        raise Terminated
    if job.interrupted:
        warn_caller(["Interrupted: this is the best model so far, not the finished one."])


class Job:
    def __init__(
        self, data: Any, settings: Settings, arguments: dict[str, Any], resume: bool, runner: "LightningRunner | None"
    ) -> None:
        self.settings, self.runner, self.stop, self.interrupted = settings, runner, StopRequest(), False
        device, has_launched = (runner.device, runner.has_launched) if runner else (None, False)
        self.ranks = Ranks(settings.distributed)
        self.seed: int = self.ranks.from_first(lambda: resolve_seed(settings.seed))
        self.data = Reader(data, settings, self.ranks, self.seed, device, has_launched, self.stop)
        self.device, self.n_features = self.data.empty.device, self.data.empty.n_features
        self.checkpoint = Checkpoint(settings, arguments, self.data, self.ranks, resume)
        if self.checkpoint.may_divide and arguments.get("half_life") is None:  # rows fade in their order
            self.data.divide()
        self.n_passes, self.has_converged = 0, False  # of the last run, or the last refit
        self.screen: Callable[[Rows], Rows] = lambda batch: batch  # a route may leave rows out
        self.after_pass: Callable[[OnlineEM], None] = lambda em: None  # of a run without Lightning

    def snapshot(self, mixture: Mixture, is_fitted: bool = True) -> Snapshot:
        """A mixture as a model of this data would hold it."""
        like = self.data.empty.values
        return Snapshot(mixture.to(like.dtype).to(like.device), is_fitted, self.data.missing, self.data.columns)

    def unfitted(self, n_components: int, covariance: str, rank: int | None) -> Snapshot:
        return self.snapshot(standard_normals(n_components, covariance, rank, self.data.empty.values), False)

    def new_em(self, kind: type[EM], start: Snapshot, **arguments: Any) -> EM:
        """Under Lightning it is a callback that prunes."""
        shared = kind.arguments_among({**vars(self.settings), "init": self.settings.init_method, "seed": self.seed})
        shared |= {"missing": self.data.missing, "prune": not self.runner}
        return kind(start.mixture, start.is_fitted, **shared | arguments)

    def hold(self, limit: int | None = None) -> Rows | None:
        """All the rows, if they are few enough. After Ctrl-C, those read so far are taken for all."""
        rows = self.data.hold(limit)
        if rows and self.ranks.count(self.stop.requested)[0]:
            self.interrupt()
            self.stop.requested = self.stop.is_termination
        return rows

    def interrupt(self) -> None:
        """What follows is done to have something to return, and is not for a checkpoint."""
        self.interrupted = True
        self.checkpoint.seal()

    def close(self) -> None:
        """After SIGTERM on any rank, save, and exit on all."""
        is_terminated = self.stop.agree(self.ranks.count)
        if self.runner and (is_terminated or self.interrupted):
            self.runner.let_ranks_exit()
        if is_terminated:
            self.ranks.from_first(self.checkpoint.save)  # so that no rank leaves before the file is whole
            raise Terminated(has_checkpoint=bool(self.settings.checkpoint))
        if not self.interrupted:
            self.checkpoint.discard()

    def run(self, em: OnlineEM, batch_size: int | None, max_epochs: int, tol: float) -> None:
        """Passes over the data until `max_epochs` are done or the objective moves by less than `tol` per row."""
        progress = em.progress

        def is_unfinished() -> bool:
            return not self.interrupted and progress.n_passes < max_epochs and not progress.has_converged(tol)

        try:
            if self.runner and is_unfinished():
                self.runner.show_rows(self.data.sample, self.data.columns)
                self.runner.run(em, lambda: self._batches(batch_size, em), max_epochs - progress.n_passes, tol)
            while not self.runner and is_unfinished():
                for batch in self._batches(batch_size, em):
                    em.step(batch)
                em.end_pass()
                self.after_pass(em)
        except Interrupted:
            self.interrupt()
        self.n_passes, self.has_converged = progress.n_passes, progress.has_converged(tol)

    def total(self, of: Callable[[Rows], list[float]]) -> list[float] | None:
        """The sums of what `of` gives for each batch, over all ranks; None if the data cannot be read again."""
        if self.interrupted or not self.data.is_rereadable:
            return None
        totals = None
        try:
            for batch in self._batches(None):
                own = torch.tensor(of(batch.to(self.device)), dtype=torch.float64, device="cpu")
                totals = own if totals is None else totals + own
        except Interrupted:
            self.interrupt()
            return None
        return None if totals is None else self.ranks.sum(totals).tolist()

    def _batches(self, size: int | None, em: OnlineEM | None = None) -> Iterator[Rows]:
        """What is left of the present pass of `em`, with checkpoints and stops between the batches."""
        pass_index, position = (em.progress.n_passes, em.progress.position) if em else (0, 0)
        for index, (batch, stop, save) in enumerate(
            self.data.batches(size, pass_index, lambda: self.checkpoint.is_due)
        ):
            if em and not index:
                self.checkpoint.begin_pass(em)
            if em and (stop or save):
                self.checkpoint.save()
            if stop:
                self.stop.agree(self.ranks.count)
                raise Interrupted
            batch = self.screen(batch)  # even one that is skipped, so that a resumed job sets the same rows aside
            if index >= position:
                yield batch
