"""Activation checkpointing runs a call again in the backward pass. That run must score as the first did."""

from collections import deque
from dataclasses import dataclass, field, replace
from functools import cache

import torch
from torch import Tensor
from torch.utils.module_tracker import ModuleTracker

from torch_pgmm.head.classes import Components

KEPT_VALUES, FEWEST_CALLS, MOST_CALLS = 2**24, 16, 1024  # of the covariances of past calls, and bounds on their number
TOLERANCE = 1e-3  # between two runs' column sums, relative: not every kernel repeats itself to the bit


def is_recomputing() -> bool:
    return _tracker().is_bw


@cache
def _tracker() -> ModuleTracker:
    return ModuleTracker()


@dataclass(eq=False)
class _Call:
    method: str
    n_rows: int
    column_sums: Tensor
    components: Components
    was_recomputed: bool = False


@dataclass
class RecentCalls:
    """The components that scored each of the latest calls. A call is known again by the sums of its columns."""

    _calls: deque[_Call] = field(default_factory=deque)

    def record(self, method: str, rows: Tensor, components: Components) -> None:
        bare = replace(components, mixture=components.mixture[:])  # without the cached inverses
        self._calls.appendleft(_Call(method, len(rows), rows.detach().nansum(0), bare))
        n_kept = min(max(KEPT_VALUES // components.mixture.covariance.factor.numel(), FEWEST_CALLS), MOST_CALLS)
        while len(self._calls) > n_kept:
            self._calls.pop()

    def recall(self, method: str, rows: Tensor) -> Components:
        """Of several calls with the same rows, the latest comes first, as it does in the backward pass."""
        calls = [call for call in self._calls if (call.method, call.n_rows) == (method, len(rows))]
        sums = rows.detach().nansum(0)
        gaps = torch.stack([call.column_sums.to(sums) for call in calls] or [sums + torch.inf]).sub(sums).norm(dim=1)
        *gaps, size = torch.cat([gaps, rows.detach().abs().nansum(0).norm()[None]]).tolist()
        if not (least := min(gaps)) <= TOLERANCE * size:
            raise RuntimeError(
                "Activation checkpointing ran a DensityHead again, on features that none of its latest "
                f"{len(self._calls)} calls had: run the backward pass sooner, keep preserve_rng_state=True, or "
                "call the head outside the checkpointed function."
            )
        nearest = [call for call, gap in zip(calls, gaps, strict=True) if gap == least]
        call = next((call for call in nearest if not call.was_recomputed), nearest[0])
        call.was_recomputed = True
        return call.components
