"""Proposes another covariance structure for the same components."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from torch_pgmm.density.covariance import STRUCTURES, Full
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.em.steps import e_step
from torch_pgmm.em.truncation import TruncatedEStep
from torch_pgmm.selection.criterion import Criterion


class Restructured(NamedTuple):
    mixture: Mixture
    candidates: Tensor | None
    margin: float  # by which the next best structure scores worse


def restructured(
    mixture: Mixture,
    names: Sequence[str],
    criterion: Criterion,
    candidates: Tensor | None = None,
    allowances: Mapping[str, float] | None = None,
) -> Restructured:
    """One EM step, into whichever of the named structures then scores best, less any `allowances`.

    With the responsibilities held, -2 log L is sum_k n_k log det Sigma_k and a constant, so one E-step judges all.
    """
    truncated, as_full = TruncatedEStep(candidates, len(mixture)), Full.from_matrices(mixture.covariance.matrices())
    statistics = (e_step if criterion.exact else truncated)(replace(mixture, covariance=as_full), criterion.rows)
    counts, options, scores = statistics.counts, {}, {}
    for name in names:
        like = STRUCTURES[name].from_variances(mixture.covariance.variances())
        covariance = like.estimate(like.scatter_of(statistics.scatter), counts, criterion.floor)
        options[name] = Mixture(counts / counts.sum(), statistics.means, covariance)
        scores[name] = float(counts @ covariance.log_det()) + criterion.charge(options[name])
        scores[name] -= (allowances or {}).get(name, 0.0)
    best, second = sorted(names, key=scores.__getitem__)[:2]
    return Restructured(options[best], truncated.candidates, scores[second] - scores[best])
