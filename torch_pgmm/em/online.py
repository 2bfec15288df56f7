"""The online step: a batch's statistics are blended into the running ones, and one guarded M-step follows."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import KW_ONLY, InitVar, asdict, dataclass, fields
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.penalties import PENALTIES, Penalty, penalty_named
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.schedule import Progress
from torch_pgmm.em.statistics import Statistics
from torch_pgmm.em.steps import e_step, m_step
from torch_pgmm.kernels import cancellation, is_small_job
from torch_pgmm.runtime import checks
from torch_pgmm.runtime.devices import full_precision, moved, resolve_seed
from torch_pgmm.runtime.ranks import Ranks
from torch_pgmm.runtime.threads import threads_for
from torch_pgmm.runtime.transfers import CPU, transferred

HOST_VALUES = 2**14  # in the factors of a mixture that is updated on the host


@dataclass(eq=False)
class OnlineEM(ABC):
    """Owns a mixture and its running statistics. A subclass says how it starts, and how far a step goes.

    The fields are the arguments. `mixture` is in the widest float type, but rounded to that of `initial`, as a model
    holds it: so a resumed run continues from the very same numbers.
    """

    kind: ClassVar[str]  # in saved states
    in_lockstep: ClassVar[bool] = True  # whether every step is a collective

    initial: InitVar[Mixture]
    initial_is_fitted: InitVar[bool]
    _: KW_ONLY
    lam: float = 0.0
    penalty: str = "log"
    min_variance: Any = None
    missing: str = "error"
    prune: bool = True
    seed: int = 0
    distributed: bool = True

    def __post_init__(self, initial: Mixture, initial_is_fitted: bool) -> None:
        self.seed = resolve_seed(self.seed)
        self.lam = penalty_named(self.penalty, self.lam).lam
        self.ranks, self.progress = Ranks(self.distributed), Progress()
        self.dtype, self.is_fitted = initial.means.dtype, initial_is_fitted
        self.floor: Tensor | None = None
        self._statistics: Statistics | None = None
        self._hold(initial.widened())
        self.weights_before = self.mixture.weights  # the last update

    def step(self, rows: Rows, active: bool = True) -> bool:
        """Learn from a batch. Returns whether any rank is `active`, that is, not yet at the end of its pass."""
        if not len(rows) and self.ranks.size == 1:
            return active
        with full_precision(self.device), threads_for(rows.values, len(self.mixture)):
            rows = rows.to(self.device)
            any_active, is_ready = self._prepare(rows, active)
            if is_ready:
                batch = e_step(self.mixture, rows, self._cancellation)
                if rows.weights is not None:  # so that a negative weight fails on every rank
                    batch = batch * torch.where((rows.weights >= 0).all(), 1.0, math.nan)
                batch, tally = batch.all_reduce(self.ranks, self.mixture.means, len(rows), active)
                any_active = self._update(batch, tally, rows)
        self.progress.position += active
        return any_active

    def empty_step(self) -> bool:
        """Join one step of the ranks that still have batches. Returns whether there are any."""
        no_rows = Rows(self.mixture.means[:0].to(self.dtype))
        return self.ranks.size > 1 and self.in_lockstep and self.step(no_rows, active=False)

    def end_pass(self) -> None:
        while self.empty_step():
            pass
        with full_precision(self.device):
            self._finish_pass()
            self.progress.close_pass(self.penalty_per_row())

    def drop_dead(self, min_weight: float = 0.0) -> None:
        """Remove the components of no weight, and those lighter than `min_weight`."""
        alive, weights = self._alive, self.mixture.weights
        if min_weight or alive is None:
            alive = ((weights > 0) & (weights >= weights.max().clamp(max=min_weight))).tolist()
        if not all(alive):
            kept = torch.tensor([k for k, is_alive in enumerate(alive) if is_alive], device=self.device)
            self._statistics = self._statistics and self._statistics[kept]
            self.progress.pass_pruned = True
            mixture = self.mixture[kept].normalised() if min_weight else self.mixture[kept]
            self._hold(self._rounded(mixture), None if min_weight else self._cancellation, [True] * len(kept))

    def follow(self, mixture: Mixture, is_fitted: bool, has_background: bool = False) -> None:
        """Catch up with a model that was moved, cast or loaded. EM would take its background for a group."""
        mixture = mixture[:-1].normalised() if has_background else mixture
        is_same = self._statistics and torch.equal(self.mixture.means.cpu().float(), mixture.means.cpu().float())
        self.dtype, self.is_fitted, statistics = mixture.means.dtype, is_fitted, self._statistics if is_same else None
        self._hold(mixture.widened())
        self._statistics = statistics and Statistics.from_state(statistics.state(), self.mixture)
        self.floor = None if self.floor is None else moved(self.floor, self.device, self.mixture.means.dtype)

    def check(self, rows: Rows) -> None:
        checks.check_finite(rows.values, self.missing, remedy='use missing="marginalize" for the model')
        checks.check_magnitude(rows.values, self.dtype)
        if rows.weights is not None:
            checks.check_weights(rows.weights)

    @property
    def device(self) -> torch.device:
        return self.mixture.means.device

    @property
    def n_alive(self) -> int:
        """The number of components, without a wait on the device where it is known."""
        return int(self.mixture.weights.count_nonzero()) if self._alive is None else sum(self._alive)

    def penalty_per_row(self) -> float:
        return self._penalty.per_row(self.weights_before, self.mixture.parameters_each).item() if self.lam else 0.0

    def arguments(self) -> dict[str, Any]:
        return self.arguments_among(vars(self))

    @classmethod
    def arguments_among(cls, values: Mapping[str, Any]) -> dict[str, Any]:
        return {field.name: values[field.name] for field in fields(cls) if field.name in values}

    def state(self) -> dict[str, Any]:
        return {
            "model": {**self.mixture.state(), "fitted": self.is_fitted},
            "progress": asdict(self.progress),
            "floor": self.floor,
            "statistics": self._statistics and self._statistics.state(),
            "weights_before": self.weights_before,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._hold(Mixture.from_state(state["model"]).widened(self.device))
        self.is_fitted = state["model"].get("fitted", self.is_fitted)
        self.progress, self.weights_before = Progress(**state["progress"]), state["weights_before"]
        self.floor = None if state["floor"] is None else moved(state["floor"], self.device, self.mixture.means.dtype)
        self._statistics = state["statistics"] and Statistics.from_state(state["statistics"], self.mixture)

    @abstractmethod
    def _prepare(self, rows: Rows, active: bool) -> tuple[bool, bool]:
        """What comes before a batch's update. Returns whether any rank is active, and whether to update."""

    @abstractmethod
    def _step_size(self, n_rows: Tensor, weight: Tensor) -> Tensor: ...

    @abstractmethod
    def _finish_pass(self) -> None: ...

    def _regularised(self, mixture: Mixture, running: Statistics, floor: Tensor | None) -> Mixture:
        """What is held in place of the `mixture` that the running statistics gave."""
        return mixture

    @property
    def _penalty(self) -> Penalty:
        return PENALTIES[self.penalty](self.lam)

    def _update(self, batch: Statistics, tally: Tensor, rows: Rows) -> bool:
        """Blend a batch in, and take the M-step. That is a hundred tiny operations for a small mixture.

        An accelerator would spend its time launching them, so the host does them, within the one wait that is needed.
        """
        previous, floor = self.mixture, self.floor
        running = self._statistics or Statistics.implied_by(previous, 1.0)
        if self.device != CPU and previous.covariance.factor.numel() <= HOST_VALUES:
            parts = transferred([previous.state(), batch.state(), running.state(), floor, tally], CPU)
            previous, floor, tally = Mixture.from_state(parts[0]), parts[3], parts[4]
            batch, running = (Statistics.from_state(part, previous) for part in parts[1:3])
        weight = batch.counts.sum()
        step = self._step_size(tally[0], weight)
        running = running * (1 - step) + batch * (step / weight)
        result = self._regularised(m_step(running, previous, self._penalty, floor), running, floor)
        return self._commit(previous, result, running, batch, tally, step, rows)

    def _commit(
        self,
        previous: Mixture,
        result: Mixture,
        running: Statistics | None,
        batch: Statistics,
        tally: Tensor,
        step: Tensor,
        rows: Rows,
    ) -> bool:
        """Store an update, once the one wait on the device has shown it to be sound. Returns as `step` does."""
        result, size = self._rounded(result), len(result)
        is_large = not is_small_job(result, len(rows))  # so that the next step can pick its kernel without a wait
        soundness = cancellation(result) if is_large else result.covariance.stored.sum()
        figures = torch.stack([batch.counts.sum(), batch.log_likelihood, step, soundness])
        report = torch.cat([tally, figures, previous.weights, result.weights]).tolist()
        n_rows, n_active, weight, log_likelihood, step_taken, terms = report[:6]
        if not n_rows or 0 <= weight < 1e-20:
            return n_active > 0
        if not all(map(math.isfinite, report)):
            self.check(rows)
            raise ValueError(checks.BAD_BATCH)
        was_alive, alive = ([value > 0 for value in part] for part in (report[6:-size], report[-size:]))
        self.progress.record(n_rows, weight, log_likelihood, step_taken, died=alive != was_alive)
        self.weights_before, self.is_fitted = self.mixture.weights, True
        self._statistics = running = running and running.carried_to(result.covariance)
        if running and result.means.device != self.device:
            parts = transferred([result.state(), running.state()], self.device)
            result = Mixture.from_state(parts[0])
            self._statistics = Statistics.from_state(parts[1], result)
        self._hold(result, terms if is_large else None, alive)
        if self.prune:
            self.drop_dead()
        return n_active > 0

    def _jump_to(self, mixture: Mixture, counts: Tensor | None = None) -> None:
        """Take a mixture that no step gave. The running statistics start from it, with `counts` as their shares."""
        self._hold(self._rounded(mixture.widened(self.device)), None, [True] * len(mixture))
        self._statistics = None if counts is None else Statistics.implied_by(self.mixture, counts / counts.sum())
        self.is_fitted = True

    def _rounded(self, mixture: Mixture) -> Mixture:
        return mixture if self.dtype == mixture.means.dtype else mixture.to(self.dtype).widened()

    def _hold(self, mixture: Mixture, known_cancellation: float | None = None, alive: list[bool] | None = None) -> None:
        self.mixture, self._cancellation, self._alive = mixture, known_cancellation, alive
