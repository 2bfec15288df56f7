"""Truncated EM (Lücke and Forster, 2019): a row meets few components, so a pass hardly grows with their number."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.statistics import Statistics
from torch_pgmm.em.steps import e_step
from torch_pgmm.kernels import choose_kernel, fused
from torch_pgmm.kernels.fused import FusedKernel, Shortlists

FEWEST_COMPONENTS = 128  # with fewer, a tile's candidates are so large a share of them that little is saved
FEWEST_ROWS_EACH = 8  # for each component, on average. The rows of a tile share one, and fewer leave its vectors empty.
N_OTHERS = 8  # components that a tile tries in a pass, beside its candidates: enough to follow the means as they move
MOST_UNRANKED = 0.02  # of the rows' weight. Where components overlap more than this, steps are exact.


@dataclass
class TruncatedEStep:
    """E-steps on the same rows, each of which starts from the candidates that the last one ranked.

    The first is exact, as are all without the compiled kernel. The others give a lower bound on the likelihood.
    """

    candidates: Tensor | None = None
    n_components: int = 0
    n_steps: int = 0
    is_sparse: bool = True  # whether the candidates held nearly all of the rows' weight

    def __call__(self, mixture: Mixture, rows: Rows, known_cancellation: float | None = None) -> Statistics:
        size, shortlists = len(mixture), None
        pays = size >= FEWEST_COMPONENTS and len(rows) >= FEWEST_ROWS_EACH * size
        if not pays or rows.incomplete or not fused.suits(mixture, rows.values):
            self.candidates = None
            return e_step(mixture, rows, known_cancellation)
        kernel = FusedKernel(mixture, rows.values.dtype)
        self.n_steps += 1
        if self.candidates is not None and (len(self.candidates), self.n_components) == (len(rows), size):
            candidates = _with_leaders(self.candidates, kernel, rows.values)
            shortlists = Shortlists(candidates, N_OTHERS if self.is_sparse else size, self.n_steps)
        self.candidates, log_likelihood, unranked = kernel.absorb_ranked(rows.values, rows.weights, shortlists)
        statistics = Statistics.from_sums(kernel.sums(), log_likelihood, mixture.covariance)
        self.n_components, self.is_sparse = size, bool(unranked < MOST_UNRANKED * statistics.counts.sum())
        return statistics

    def keep(self, is_kept: Tensor) -> None:
        """Follow a mixture that drops some components."""
        if self.candidates is not None and len(is_kept) == self.n_components:
            places = torch.nn.functional.pad((is_kept.cumsum(0) * is_kept).int() - 1, (0, 1), value=-1)
            self.candidates, self.n_components = places[self.candidates], int(is_kept.sum())

    def state(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def from_state(cls, state: dict[str, Any], device: torch.device) -> "TruncatedEStep":
        candidates = state["candidates"]
        return cls(**state | {"candidates": None if candidates is None else candidates.to(device)})


def labelled_statistics(mixture: Mixture, values: Tensor, weights: Tensor, labels: Tensor) -> Statistics:
    """Of complete (n, d) rows that each belong wholly to one component: a truncation to one candidate."""
    kernel = choose_kernel(mixture, values)
    if isinstance(kernel, FusedKernel):
        kernel.absorb_ranked(values, weights, Shortlists(labels.unsqueeze(1), 0))
    else:
        for chunk in kernel.chunks(len(values)):
            members = kernel.log_joint(values[chunk]).zero_()
            kernel.accumulate(members.scatter_(0, labels[None, chunk], weights[None, chunk].to(members.dtype)))
    return Statistics.from_sums(kernel.sums(), mixture.weights.new_zeros(()), mixture.covariance)


def _with_leaders(candidates: Tensor, kernel: FusedKernel, values: Tensor) -> Tensor:
    """Rows whose first candidate has died get the likeliest of all components in its place."""
    is_dead = torch.nn.functional.pad(kernel.mixture.weights == 0, (0, 1), value=True)
    if len(orphans := is_dead[candidates[:, 0]].nonzero().squeeze(1)):
        candidates = candidates.clone()
        candidates[orphans, 0] = kernel.labels(values[orphans]).int()
    return candidates
