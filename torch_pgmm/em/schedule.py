"""The progress of EM: when it has converged, and how far a stochastic step moves the running statistics."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from torch_pgmm.density.mixture import Mixture

StepSize = float | Callable[[int], float] | None
HELD_BATCHES, HELD_ITERATIONS, DECAY = 3, 25, 0.7


@dataclass
class Progress:
    """An engine's counters, all on the host."""

    n_steps: int = 0
    n_passes: int = 0
    position: int = 0  # batches into the present pass
    n_rows: float = 0
    weight: float = 0.0
    calm_iterations: float = 0.0  # the sum of the step sizes since a component last died
    decay_steps: int = 0
    log_likelihood: float = float("nan")  # per row, of the last update's rows before it
    pass_log_likelihood: float = 0.0
    pass_weight: float = 0.0
    pass_pruned: bool = False
    pass_objective: float = float("-inf")
    change: float = float("inf")  # of the objective per row, between the last two passes

    def record(self, n_rows: float, weight: float, log_likelihood: float, step: float, died: bool) -> None:
        self.n_steps += 1
        self.n_rows += n_rows
        self.weight += weight
        self.log_likelihood = log_likelihood / weight
        self.pass_log_likelihood += log_likelihood
        self.pass_weight += weight
        self.pass_pruned |= died
        self.calm_iterations = 0 if died else self.calm_iterations + step
        self.decay_steps = self.decay_steps + 1 if self.calm_iterations > HELD_ITERATIONS else 0

    def has_converged(self, tol: float) -> bool:
        """The one stopping rule: the last pass pruned nothing, and moved the objective by less than `tol` a row."""
        return self.change < tol

    def close_pass(self, penalty: float, rounding: float = 0.0) -> None:
        """Both are for each row. A loss within the `rounding` counts as no change."""
        if self.pass_weight:
            objective = self.pass_log_likelihood / self.pass_weight - penalty
            gain = objective - self.pass_objective
            self.change = float("inf") if self.pass_pruned else 0.0 if -rounding < gain < 0 else abs(gain)
            self.pass_objective = objective
        self.n_passes += 1
        self.position, self.pass_log_likelihood, self.pass_weight, self.pass_pruned = 0, 0.0, 0.0, False


def hold_then_decay(progress: Progress, mixture: Mixture, n_rows: Tensor, weight: Tensor) -> Tensor:
    """A step of 1/4 while components still die, then t^-0.7. A decaying step would freeze duplicates.

    The step follows the batch's weight, so a short batch counts for less, and is never so large that a
    component is estimated from a handful of rows.
    """
    mean_batch = (progress.weight + weight) / (progress.n_steps + 1)
    mean_row = (progress.weight + weight) / (progress.n_rows + n_rows)
    fewest_rows = 4 * len(mixture) * max(mixture.covariance.min_rows, 5)
    memory = (mean_batch * (HELD_BATCHES + progress.decay_steps**DECAY)).maximum(mean_row * fewest_rows)
    return weight / (weight + memory)


def given_step(step_size: float | Callable[[int], float], step: int) -> float:
    value = step_size(step) if callable(step_size) else step_size
    if not 0 < value <= 1:
        raise ValueError(f"step_size is {value!r} at step {step}: it must be above 0 and at most 1.")
    return value
