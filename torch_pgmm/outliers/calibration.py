"""How low a log-density is, among those of ordinary rows."""

from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from torch_pgmm.kernels.exported import is_exporting

N_KNOTS = 256
LOGIT_RANGE = 12.0  # knots are even in log-odds, so each tail is resolved down to a share of 6e-6
TAIL_SHARE = 0.05
LARGEST = 1e37  # the difference of two scores must fit in float32


@dataclass(frozen=True)
class Calibration:
    """The distribution function of ordinary rows' log-densities, at a fixed number of knots.

    The i-th lowest of n scores has the share i / (n + 1), which is the chance that a fresh row falls below it.
    Shares are linear between knots. Below the lowest they decay exponentially, at the rate of the lower tail.

    >>> Calibration.from_scores(torch.arange(1.0, 100)).p_value(torch.tensor([5.0, 50.5, 200.0]))
    tensor([0.0500, 0.5050, 1.0000])
    """

    scores: Tensor  # (N_KNOTS,), ascending
    shares: Tensor  # (N_KNOTS,)
    tail_scale: float

    @classmethod
    def from_scores(cls, log_density: Tensor, weights: Tensor | None = None) -> Self:
        """From the (*) log-densities of ordinary rows. Only the ratios of the (*) weights matter."""
        scores = log_density.detach().cpu().flatten().clamp(-LARGEST, LARGEST).float()
        weights = (torch.ones_like(scores) if weights is None else weights.detach().cpu().flatten()).double()
        scores, weights = scores[weights > 0], weights[weights > 0]
        if not len(scores) or scores.isnan().any():
            raise ValueError("Calibration needs at least one row with a weight above 0, and no score that is NaN.")
        scores, order = scores.sort()
        shares = weights[order].cumsum(0) / (weights.sum() + weights.mean())
        levels = torch.linspace(-LOGIT_RANGE, LOGIT_RANGE, N_KNOTS, dtype=shares.dtype, device="cpu").sigmoid()
        levels[0], levels[-1] = 0, 1
        knots = scores[torch.searchsorted(shares, levels).clamp(max=len(scores) - 1)]
        last_of_ties = torch.searchsorted(scores, knots, right=True) - 1
        tail = scores[: int((shares < TAIL_SHARE).sum()) + 2].double()
        # A log-density that is Gaussian in one column has a tail of scale 1; more columns only widen it.
        return cls(knots, shares[last_of_ties].float(), max(float(tail[-1] - tail.mean()), 1.0))

    def p_value(self, log_density: Tensor) -> Tensor:
        """The share of ordinary rows whose density is no higher: (*) -> (*)."""
        scores, shares = self.scores.to(log_density), self.shares.to(log_density)
        if is_exporting():  # ONNX has no search
            n_below = (log_density.unsqueeze(-1) >= scores).sum(-1)
        else:
            n_below = torch.searchsorted(scores, log_density.detach().contiguous(), right=True)
        left, right = (n_below - 1).clamp(min=0), n_below.clamp(max=N_KNOTS - 1)
        excess, gap = log_density - scores[left], scores[right] - scores[left]
        between = shares[left].lerp(shares[right], (excess / gap.where(gap > 0, 1)).clamp(0, 1))
        below = shares[0] * (excess.clamp(max=0) / self.tail_scale).exp()
        return torch.where(n_below == 0, below, between).masked_fill(log_density >= scores[-1], 1)

    def state(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def from_state(cls, state: dict[str, Any] | None) -> Self | None:
        if state is None:
            return None
        if not state["scores"].shape == state["shares"].shape == (N_KNOTS,) or not state["tail_scale"] > 0:
            raise ValueError("its calibration is not whole")
        return cls(state["scores"], state["shares"], state["tail_scale"])
