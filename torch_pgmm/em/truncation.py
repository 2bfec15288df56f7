"""Truncated EM (Lücke and Forster, 2019): a row meets few components, so a pass hardly grows with their number."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.statistics import Statistics
from torch_pgmm.em.steps import e_step, kernel_for
from torch_pgmm.kernels import Kernel, choose_kernel, choose_truncated_kernel, fused, tied
from torch_pgmm.kernels.base import Ranking, Shortlists
from torch_pgmm.kernels.blocked import BlockedKernel

MIN_TRUNCATED_COMPONENTS = 128  # with fewer, a tile's candidates are so large a share of them that little is saved
MIN_ROWS_PER_COMPONENT = 8  # on average. The rows of a tile share one, and fewer leave its vectors empty.
MIN_DEVICE_PAIRS = 2**25  # rows x components, below which an accelerator's dense pass costs less than the launches
N_OTHERS = 8  # components that a tile tries in a pass, beside its candidates: enough to follow the means as they move
MAX_UNRANKED_SHARE = 0.02  # of the rows' weight. Where components overlap more than this, steps are exact.
RERANKING_STEPS = 4  # between the exact steps in torch that rank the components, to see whether they still overlap


@dataclass
class TruncatedEStep:
    """E-steps on the same rows, each of which starts from the candidates that the last one ranked.

    The first is exact, as are all where truncation would not pay. The others give a lower bound on the likelihood.
    """

    candidates: Tensor | None = None
    n_components: int = 0
    n_steps: int = 0
    is_sparse: bool = True  # whether the candidates held nearly all of the rows' weight

    def __call__(self, mixture: Mixture, rows: Rows, known_cancellation: float | None = None) -> Statistics:
        if rows.incomplete or not _truncation_pays(mixture, rows.values):
            self.candidates = None
            return e_step(mixture, rows, known_cancellation)
        size, shortlists = len(mixture), None
        self.n_steps += 1
        if self.candidates is not None and (len(self.candidates), self.n_components) == (len(rows), size):
            # The compiled kernel gains by candidates even when it must consider every component.
            if self.is_sparse or fused.suits(mixture, rows.values):
                candidates = _with_leaders(self.candidates, mixture, rows.values)
                shortlists = Shortlists(candidates, N_OTHERS if self.is_sparse else size, self.n_steps)
            elif self.n_steps % RERANKING_STEPS:
                return e_step(mixture, rows, known_cancellation)
        kernel = (
            choose_truncated_kernel(mixture, rows.values, known_cancellation)
            if shortlists
            else kernel_for(mixture, rows, known_cancellation)
        )
        self.candidates, log_likelihood, unranked = _absorb(kernel, rows, shortlists)
        statistics = Statistics.from_sums(kernel.sums(), log_likelihood, mixture.covariance)
        self.n_components, self.is_sparse = size, bool(unranked < MAX_UNRANKED_SHARE * statistics.counts.sum())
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
    if fused.suits(mixture, values) or _truncation_pays(mixture, values):
        kernel = choose_truncated_kernel(mixture, values)
        _absorb(kernel, Rows(values, weights), Shortlists(labels.unsqueeze(1), 0))
    else:
        kernel = kernel_for(mixture, Rows(values))
        for chunk in kernel.chunks(len(values)):
            members = kernel.log_joint(values[chunk]).zero_()
            kernel.accumulate(members.scatter_(0, labels[None, chunk], weights[None, chunk].to(members.dtype)))
    return Statistics.from_sums(kernel.sums(), mixture.weights.new_zeros(()), mixture.covariance)


def _truncation_pays(mixture: Mixture, values: Tensor) -> bool:
    size, n_rows = len(mixture), len(values)
    is_large = size >= MIN_TRUNCATED_COMPONENTS and n_rows >= MIN_ROWS_PER_COMPONENT * size
    return is_large and (values.is_cpu or n_rows * size >= MIN_DEVICE_PAIRS) and not tied.is_shared(mixture)


def _absorb(kernel: Kernel | BlockedKernel, rows: Rows, shortlists: Shortlists | None) -> Ranking:
    if isinstance(kernel, fused.FusedKernel):  # the more rows it sorts at once, the fuller its tiles
        return kernel.absorb_ranked(rows.values, rows.weights, shortlists)
    parts = []
    for span in kernel.spans(len(rows)):
        own = shortlists and shortlists._replace(candidates=shortlists.candidates[span])
        parts.append(kernel.absorb_ranked(rows.values[span], None if rows.weights is None else rows.weights[span], own))
    candidates, log_likelihoods, unranked = zip(*parts, strict=True)
    return Ranking(torch.cat(candidates), torch.stack(log_likelihoods).sum(), torch.stack(unranked).sum())


def _with_leaders(candidates: Tensor, mixture: Mixture, values: Tensor) -> Tensor:
    """Rows whose first candidate has died get the likeliest of all components in its place."""
    is_dead = torch.nn.functional.pad(mixture.weights == 0, (0, 1), value=True)
    if not len(orphans := is_dead[candidates[:, 0]].nonzero().squeeze(1)):
        return candidates
    values, candidates = values[orphans], candidates.clone()
    kernel = choose_kernel(mixture, values)
    candidates[orphans, 0] = torch.cat([kernel.labels(values[span]) for span in kernel.spans(len(values))]).int()
    return candidates
