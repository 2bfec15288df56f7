"""The E-step and the M-step. Every fit in the package is made of these two."""

from collections.abc import Iterator
from dataclasses import replace

from torch import Tensor

from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.penalties import Penalty
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.statistics import Statistics
from torch_pgmm.kernels import Kernel, choose_kernel


def kernel_for(mixture: Mixture, rows: Rows, known_cancellation: float | None = None) -> Kernel:
    return choose_kernel(
        mixture, rows.values, incomplete=rows.incomplete, known_cancellation=known_cancellation, for_fitting=True
    )


def e_step(mixture: Mixture, rows: Rows, known_cancellation: float | None = None) -> Statistics:
    if not len(rows):
        return Statistics.implied_by(mixture, 0.0)
    if rows.incomplete and not (has_gap := rows.values.isnan().any(1)).all():
        complete = replace(rows[~has_gap], incomplete=False)  # these can take a fast kernel
        return e_step(mixture, complete, known_cancellation) + e_step(mixture, rows[has_gap])
    kernel = kernel_for(mixture, rows, known_cancellation)
    log_likelihood = mixture.means.new_zeros(())
    for chunk in kernel.spans(len(rows)):
        log_likelihood += kernel.absorb(rows.values[chunk], None if rows.weights is None else rows.weights[chunk])
    return Statistics.from_sums(kernel.sums(), log_likelihood, mixture.covariance)


def m_step(
    statistics: Statistics, previous: Mixture, penalty: Penalty, floor: Tensor | None, generalised: bool = False
) -> Mixture:
    """Dead components come back with a weight of 0: dropping them would wait on the device."""
    assert floor is not None
    counts = statistics.counts
    weights = penalty.update(counts / counts.sum(), previous.weights, previous.parameters_each)
    estimate = previous.covariance.improve if generalised else previous.covariance.estimate
    return Mixture(weights, statistics.means, estimate(statistics.scatter, counts, floor))


def log_joints(mixture: Mixture, rows: Rows, known_cancellation: float | None = None) -> Iterator[tuple[slice, Tensor]]:
    """Each chunk's place among the rows and its (K, n) log-joints, which the caller may overwrite."""
    kernel = kernel_for(mixture, rows, known_cancellation)
    for chunk in kernel.chunks(len(rows)):
        yield chunk, kernel.log_joint(rows.values[chunk])
