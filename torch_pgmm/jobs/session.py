"""One call of `fit` or `select`: its data, its processes, and the runs over them."""

import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from typing import TYPE_CHECKING, Any

import torch

from torch_pgmm.checks import as_float_tensor
from torch_pgmm.data.inputs import is_file, open_source
from torch_pgmm.data.sources import ArraySource
from torch_pgmm.devices import Random, resolve_seed, usable_device, widest_dtype
from torch_pgmm.em.engine import Engine
from torch_pgmm.jobs.checkpoint import Checkpoint
from torch_pgmm.jobs.interrupts import CtrlC, Interrupted
from torch_pgmm.jobs.settings import Settings
from torch_pgmm.model import PenalizedGMM
from torch_pgmm.rows import Rows
from torch_pgmm.selection.adaptive import default_reservoir_size
from torch_pgmm.selection.judge import take_tally
from torch_pgmm.team import Team

if TYPE_CHECKING:
    from torch_pgmm.training.runner import LightningRunner


@contextmanager
def open_session(data: Any, settings: Settings, job: dict[str, Any], resume: bool = True) -> Iterator["Session"]:
    """`job` holds the other arguments that a checkpoint must match."""
    session = Session(data, settings, job, resume)
    try:
        with session.ctrl_c:
            yield session
    finally:
        if session.runner:
            session.runner.close()
    if session.interrupted:
        warnings.warn("Interrupted: this is the best model so far, not the finished one.", stacklevel=4)
    else:
        session.checkpoint.discard()


class Session:
    """With several ranks, the data is either shared (every rank sees all, and takes its part) or sharded."""

    def __init__(self, data: Any, settings: Settings, job: dict[str, Any], resume: bool) -> None:
        self.settings, self.ctrl_c, self.interrupted = settings, CtrlC(), False
        self.runner: LightningRunner | None = None
        if settings.trainer is not None or settings.log_dir is not None:
            from torch_pgmm.training import runner  # Lightning takes seconds to import

            self.runner = runner.LightningRunner(settings.trainer or {}, settings.log_dir, settings.distributed)
        self.team = team = Team(settings.distributed)
        self.is_shared = team.size > 1 and (is_file(data) or bool(self.runner and self.runner.has_launched))
        self.seed: int = team.decide(lambda: resolve_seed(settings.seed))
        start = settings.start
        self.missing = settings.missing or ("marginalize" if is_file(data) else start.missing if start else "error")
        with team.together():
            columns = start.columns if start else None
            self.source = open_source(data, settings.sample_weight, self.missing, self.seed, columns)
            self.columns = self.source.columns or columns
            first = self.source.head(64)
        self._empty = self._agree_on_layout(first)
        self.device = self._empty.device
        self.n_features = self._empty.n_features
        self.n_rows = 0  # in the last whole pass, over all ranks
        self.n_passes, self.has_converged = 0, False  # of the last run, or the last refit
        self.glimpse: Rows | None = None  # rows that stand for all, for pictures
        self.checkpoint = self._open_checkpoint(job, first, resume)

    @property
    def is_rereadable(self) -> bool:
        """On every rank. A collective."""
        return not self.team.count(not self.source.is_rereadable)[0]

    @property
    def engine_options(self) -> dict[str, Any]:
        settings = self.settings
        options = {name: getattr(settings, name) for name in ("penalty", "min_variance", "distributed")}
        return {**options, "seed": self.seed, "prune": not self.runner}  # under Lightning a callback prunes

    def new_model(self, n_components: int, covariance: str, rank: int | None) -> PenalizedGMM:
        return PenalizedGMM(
            self.n_features,
            n_components,
            covariance,
            rank=rank,
            missing=self.missing,
            columns=self.columns,
            device=self.device,
            dtype=self._empty.values.dtype,
        )

    def hold(self, limit: int | None = None) -> Rows | None:
        """All the rows if they are few enough, and then they are never read again."""
        in_memory = min(2**20, 2**26 // self.n_features)
        limit = limit or (
            in_memory if isinstance(self.source, ArraySource) else default_reservoir_size(self.n_features)
        )
        with self.team.together():
            too_many = isinstance(self.source, ArraySource) and len(self.source) > limit
            own = None if too_many else self.source.head(limit + 1) or self._empty
        if self.team.count(limit + 1 if own is None else len(self._counted_once(own)))[0] > limit:
            return None
        assert own is not None
        if not isinstance(self.source, ArraySource):
            self.source = ArraySource(own.values, own.weights, self.missing)
        rows = self._pooled(own)
        self.n_rows = len(rows)
        return rows

    def sample(self, n_rows: int) -> Rows:
        with self.team.together():
            own = self.source.sample(n_rows, Random(self.seed, 1)) or self._empty
        return self._pooled(own)

    def run(self, engine: Engine, batch_size: int | None, max_epochs: int, tol: float) -> None:
        """Passes over the data until `max_epochs` are done or the objective moves by less than `tol` per row."""
        progress = engine._progress
        if self.checkpoint.saved_job["stream"] != self._fingerprint:
            progress.position = 0  # a live stream has moved on, so there is nothing to skip

        def feed() -> Iterator[Rows]:
            return self._batches(batch_size, engine)

        if self.interrupted or progress.n_passes >= max_epochs or progress.change < tol:
            return
        try:
            if self.runner:
                self.runner.run(engine, feed, max_epochs - progress.n_passes, tol, self.glimpse)
            while not self.runner and progress.n_passes < max_epochs and not progress.change < tol:
                for batch in feed():
                    engine.step(batch)
                engine.end_pass()
        except Interrupted:
            self.interrupted = True
        self.n_passes, self.has_converged = progress.n_passes, progress.change < tol

    def measure(self, model: PenalizedGMM, criterion: str = "bic") -> tuple[float, float, float] | None:
        """The log-likelihood, entropy (for "icl") and weight of all rows, or None if they cannot be reread."""
        if self.interrupted or not self.is_rereadable:
            return None
        totals, mixture = torch.zeros(3, dtype=torch.float64, device="cpu"), model._live()
        try:
            for batch in self._batches(None):
                tally = take_tally(mixture, batch.to(self.device), criterion == "icl")
                totals += totals.new_tensor([tally.log_likelihood, tally.entropy, batch.total_weight])
        except Interrupted:
            self.interrupted = True
            return None
        log_likelihood, entropy, weight = self.team.sum(totals).tolist()
        return (log_likelihood, entropy, weight) if weight else None

    def _batches(self, size: int | None, engine: Engine | None = None) -> Iterator[Rows]:
        """This rank's batches for the engine's present pass, padded with empty ones to the longest rank's."""
        pass_index, position = (engine._progress.n_passes, engine._progress.position) if engine else (0, 0)
        batches, n_rows = self.source.batches(size, pass_index, Random(self.seed, 2, pass_index)), 0
        for index in count():
            with self.team.together():
                batch = self._next(batches)
            if batch is not None and self.is_shared:
                batch = batch[
                    len(batch) * self.team.rank // self.team.size : len(batch) * (self.team.rank + 1) // self.team.size
                ]
            flags = (batch is not None, len(batch or ()), self.ctrl_c.requested, self.checkpoint.is_due)
            more, n_new, stop, save = self.team.count(*flags)
            # Partial sums differ between ranks, and only rank 0 writes.
            if engine and (stop or save) and (engine._in_lockstep or self.team.size == 1 or not index):
                self.checkpoint.save()
            if stop:
                self.n_rows = self.n_rows or n_rows
                raise Interrupted
            if not more:
                self.n_rows = n_rows or self.n_rows
                return
            n_rows += n_new
            if index >= position:
                yield self._empty if batch is None else batch

    def _next(self, batches: Iterator[Rows]) -> Rows | None:
        try:
            return next(batches, None)
        except KeyboardInterrupt:  # the source was waiting for data
            self.ctrl_c.requested = True
            return None

    def _counted_once(self, own: Rows) -> Rows:
        return own[:0] if self.is_shared and self.team.rank else own

    def _pooled(self, own: Rows) -> Rows:
        rows = self.team.gather_rows(self._counted_once(own)).to(self.device)
        if not rows.total_weight:
            raise ValueError("Every row has a sample_weight of 0: give some rows a weight.")
        self.glimpse = rows
        return rows

    def _agree_on_layout(self, first: Rows | None) -> Rows:
        """An empty batch of the width, type and device that all ranks will use."""
        layouts = [values for values in self.team.gather(first and first.values[:0]) if values is not None]
        if not layouts:
            raise ValueError("The data has no rows: give at least one.")
        if len(widths := {values.shape[1] for values in layouts}) > 1:
            raise ValueError(
                f"The processes hold data of different widths, {sorted(widths)}: give all the same columns."
            )
        chosen = self.settings.device or (self.runner and self.runner.device)
        device = usable_device(chosen) if chosen else (first.device if first else torch.device("cpu"))
        dtype = widest_dtype(device) if any(values.dtype == torch.float64 for values in layouts) else torch.float32
        return Rows(torch.empty(0, *widths, dtype=dtype, device=device))

    def _open_checkpoint(self, job: dict[str, Any], first: Rows | None, resume: bool) -> Checkpoint:
        settings, self._fingerprint = self.settings, None
        if settings.checkpoint:
            self._fingerprint = self.team.gather(first and [_digest(first.values), _digest(first.weights)])
        shared = {
            name: getattr(settings, name) for name in ("covariance", "rank", "penalty", "batch_size", "seed", "missing")
        }
        if settings.checkpoint:
            init = settings.start._means if settings.start else settings.init
            given = {"init": init, "min_variance": settings.min_variance, "sample_weight": settings.sample_weight}
            shared |= {name: _digest(value) for name, value in given.items()}
            shared["columns"] = self.columns
        data = {
            "data": self._fingerprint if self.source.is_rereadable else self.n_features,
            "stream": self._fingerprint,
        }
        job = {**job, **shared, **data, "processes": self.team.size}
        return Checkpoint(settings.checkpoint, settings.checkpoint_seconds, job, self.team, resume)


def _digest(value: Any) -> str | int | None:
    if value is None or isinstance(value, str):
        return value
    return zlib.crc32(as_float_tensor(value).detach().cpu().numpy().tobytes())
