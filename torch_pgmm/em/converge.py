"""Batch EM on rows in memory: the inner loop of the search."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.penalties import Penalty
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.acceleration import Squarem
from torch_pgmm.em.statistics import Statistics
from torch_pgmm.em.steps import e_step, m_step
from torch_pgmm.em.truncation import TruncatedEStep
from torch_pgmm.kernels import cancellation, cancellation_of
from torch_pgmm.runtime.transfers import CPU, transferred

ROUNDING = 1e-4  # of a row's log-density
HOST_VALUES = 2**16  # in the factors of a mixture whose M-step costs the host less than its launches would

EStep = Callable[[Mixture, Rows, float | None], Statistics]


class Outcome(NamedTuple):
    mixture: Mixture
    n_passes: int
    has_converged: bool


def converge(
    mixture: Mixture, rows: Rows, penalty: Penalty, floor: Tensor, max_passes: int, tolerance: float, exact: bool = True
) -> Outcome:
    """EM until a pass prunes nothing and moves the penalized log-likelihood by less than `tolerance`.

    Without a penalty it is accelerated. Unless it is `exact`, many components make it truncated.
    """
    squarem, previous = None if penalty.lam else Squarem(), -math.inf
    truncated = TruncatedEStep()
    step: EStep = e_step if exact else truncated
    if on_host := rows.device != CPU and mixture.covariance.factor.numel() <= HOST_VALUES:
        state, floor = transferred([mixture.state(), floor], CPU)
        mixture, step = Mixture.from_state(state), partial(_from_host, step)
    # Plain EM never loses, so a small loss means that the rounding of float32 is all that still moves.
    rounding = ROUNDING * (rows.values.dtype == torch.float32 and not penalty.lam and tolerance > 0)
    for index in range(max_passes):
        statistics = step(mixture, rows, None)
        result = m_step(statistics, mixture, penalty, floor, generalised=True)
        figures = [statistics.log_likelihood, statistics.counts.sum(), result.weights.min()]
        figures += [result.means.sum() + result.covariance.factor.sum()]
        figures += [penalty.per_row(mixture.weights, mixture.parameters_each)] if penalty.lam else []
        log_likelihood, n_rows, lightest, checksum, *per_row = torch.stack(figures).tolist()
        objective = log_likelihood - n_rows * sum(per_row)
        if not (squarem and squarem.fallback):  # a leap may go astray, and is then undone
            check_statistics(objective + lightest + checksum)
        if not lightest > 0:
            truncated.keep((result.weights > 0).to(rows.device))
            result = result.live()
        lowest = -max(tolerance, 0 if squarem and squarem.fallback else rounding * n_rows)  # a leap may lose in earnest
        if lowest < objective - previous < tolerance and len(result) == len(mixture):
            outcome = Outcome(result, index + 1, True)
            break
        mixture, is_sound = squarem.next_point(mixture, objective, result) if squarem else (result, True)
        previous = objective if is_sound else previous
    else:
        outcome = Outcome((squarem and squarem.fallback) or mixture, max_passes, False)
    if not on_host:
        return outcome
    there = Mixture.from_state(transferred(outcome.mixture.state(), rows.device))
    cancellation_of(there, on_host=outcome.mixture)  # for the score that follows
    return outcome._replace(mixture=there)


def check_statistics(total: float) -> None:
    """For a figure that sums over a pass. The rows were checked as they were read."""
    if not math.isfinite(total):
        raise ValueError(
            "The statistics of an EM pass are not finite, so the search cannot go on. Rescale the columns if their "
            "values are near the limits of their float type. Otherwise set PGMM_FUSED=0, and report this fault."
        )


def _from_host(step: EStep, mixture: Mixture, rows: Rows, _: float | None) -> Statistics:
    """An E-step on the rows' device for a mixture on the host, which spares an accelerator the rest of a pass."""
    there = Mixture.from_state(transferred(mixture.state(), rows.device))
    statistics = step(there, rows, cancellation(mixture).item())
    return Statistics.from_state(transferred(statistics.state(), CPU), mixture)
