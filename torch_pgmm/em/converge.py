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
from torch_pgmm.em.schedule import Progress
from torch_pgmm.em.statistics import Statistics
from torch_pgmm.em.steps import e_step, m_step
from torch_pgmm.em.truncation import TruncatedEStep
from torch_pgmm.kernels import cancellation_of
from torch_pgmm.runtime.transfers import CPU, transferred

ROUNDING = 1e-4  # of a row's log-density
HOST_VALUES = 2**16  # in the factors of a mixture whose M-step costs the host less than its launches would

EStep = Callable[[Mixture, Rows, float | None], Statistics]


class Outcome(NamedTuple):
    mixture: Mixture
    n_passes: int
    has_converged: bool
    candidates: Tensor | None = None  # of the rows, if the passes were truncated


def converge(
    mixture: Mixture,
    rows: Rows,
    penalty: Penalty,
    floor: Tensor,
    max_passes: int,
    tolerance: float,
    exact: bool = True,
    candidates: Tensor | None = None,
) -> Outcome:
    """EM until a pass prunes nothing and moves the penalized log-likelihood by less than `tolerance`.

    Without a penalty it is accelerated. Unless it is `exact`, many components make it truncated, and it then starts
    from the rows' `candidates`. This is `BatchEM` for rows in memory, without the bookkeeping of ranks and checkpoints.
    """
    squarem, progress = None if penalty.lam else Squarem(), Progress()
    truncated = TruncatedEStep(None if exact else candidates, len(mixture))
    step: EStep = e_step if exact else truncated
    if on_host := rows.device != CPU and mixture.covariance.factor.numel() <= HOST_VALUES:
        state, floor = transferred([mixture.state(), floor], CPU)
        mixture, step = Mixture.from_state(state), partial(_from_host, step)
    # Plain EM never loses, so a small loss means that the rounding of float32 is all that still moves.
    rounding = ROUNDING * (rows.values.dtype == torch.float32 and not penalty.lam)
    while progress.n_passes < max_passes:
        statistics = step(mixture, rows, None)
        result = m_step(statistics, mixture, penalty, floor, generalised=True)
        is_leap, before = bool(squarem and squarem.fallback), progress.pass_objective
        log_likelihood, n_rows, has_dead, per_row = _figures(statistics, mixture, result, penalty, is_leap)
        if has_dead:
            truncated.keep((result.weights > 0).to(rows.device))
            result = result.live()
        progress.record(len(rows), n_rows, log_likelihood, step=1.0, died=has_dead)
        progress.close_pass(per_row, 0.0 if is_leap else rounding)
        if progress.has_converged(tolerance / n_rows):
            outcome = Outcome(result, progress.n_passes, True)
            break
        mixture, is_sound = squarem.next_point(mixture, log_likelihood, result) if squarem else (result, True)
        progress.pass_objective = progress.pass_objective if is_sound else before
    else:
        outcome = Outcome((squarem and squarem.fallback) or mixture, max_passes, False)
    if not on_host:
        return outcome._replace(
            candidates=truncated.candidates if len(outcome.mixture) == truncated.n_components else None
        )
    there = Mixture.from_state(transferred(outcome.mixture.state(), rows.device))
    cancellation_of(there, on_host=outcome.mixture)  # for the score that follows
    return outcome._replace(mixture=there)


def _figures(
    statistics: Statistics, start: Mixture, result: Mixture, penalty: Penalty, is_leap: bool
) -> tuple[float, float, bool, float]:
    """In one wait: the log-likelihood, the rows' weight, whether a component has died, and the penalty for each row."""
    figures = [statistics.log_likelihood, statistics.counts.sum(), result.weights.min()]
    figures += [result.means.sum() + result.covariance.factor.sum()]
    figures += [penalty.per_row(start.weights, start.parameters_each)] if penalty.lam else []
    log_likelihood, n_rows, lightest, checksum, *per_row = torch.stack(figures).tolist()
    if not is_leap:  # a leap may go astray, and is then undone
        check_statistics(log_likelihood + n_rows + lightest + checksum)
    return log_likelihood, n_rows, not lightest > 0, sum(per_row)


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
    statistics = step(there, rows, cancellation_of(there, on_host=mixture))
    return Statistics.from_state(transferred(statistics.state(), CPU), mixture)
