"""The paper's two penalties on the mixing weights, and the weight update of each."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_pgmm.runtime.checks import check_choice, check_number

EPSILON = 1e-6


@dataclass(frozen=True)
class Penalty(ABC):
    """lam D_f sum_k [log(eps + p(weight_k)) - log eps] for each row of data.

    Weights and shares are (K,), or (*batch, K) for many mixtures at once.
    """

    lam: float

    def per_row(self, weights: Tensor, parameters_each: int) -> Tensor:
        return self.lam * parameters_each * torch.log1p(self._shape(weights) / EPSILON).sum(-1)

    def update(self, shares: Tensor, previous: Tensor, parameters_each: int) -> Tensor:
        """New weights from the mean responsibilities. The dead stay dead, and the largest survives."""
        shares = shares * (previous > 0)
        weights = self._maximise(shares, previous, self.lam * parameters_each) if self.lam else shares
        weights = weights * (weights > 1e-15)  # a component that no row wants is dead at any lam
        largest = torch.zeros_like(weights).scatter_(-1, shares.argmax(-1, keepdim=True), 1.0)
        weights = torch.where(weights.any(-1, keepdim=True), weights, largest)
        return weights / weights.sum(-1, keepdim=True)

    @abstractmethod
    def _shape(self, weights: Tensor) -> Tensor:
        """p(weight)."""

    @abstractmethod
    def _maximise(self, shares: Tensor, previous: Tensor, strength: float) -> Tensor:
        """The new weights up to a factor; `strength` is lam D_f."""


class LogPenalty(Penalty):
    """Equations 2.3 and 2.6: a component dies when its share of the data falls below lam D_f."""

    def _shape(self, weights: Tensor) -> Tensor:
        return weights

    def _maximise(self, shares: Tensor, previous: Tensor, strength: float) -> Tensor:
        return (shares - strength).clamp(min=0)


class ScadPenalty(Penalty):
    """Equations 2.4 and 2.7: as the log penalty for small weights, and none above a lam."""

    a = 3.7
    threshold = 1e-4

    def _shape(self, weights: Tensor) -> Tensor:
        if not self.lam:
            return torch.zeros_like(weights)
        bent = (weights - self.lam).clamp(0, (self.a - 1) * self.lam)
        return weights.clamp(max=self.lam) + bent - bent**2 / (2 * (self.a - 1) * self.lam)

    def _maximise(self, shares: Tensor, previous: Tensor, strength: float) -> Tensor:
        derivative = ((self.a * self.lam - previous) / ((self.a - 1) * self.lam)).clamp(0, 1)
        slopes = strength * derivative / (EPSILON + self._shape(previous))
        # weight = share / (multiplier + slope). The paper's closed form for the multiplier can turn
        # negative; Newton's method on 1 / sum(weights) = 1 rises to it from this bound instead.
        divisors = (slopes + (shares - slopes).amax(-1, keepdim=True)).clamp(min=torch.finfo(shares.dtype).tiny)
        for _ in range(5):
            weights = shares / divisors
            total = weights.sum(-1, keepdim=True)
            divisors = divisors + total * (total - 1) / (weights / divisors).sum(-1, keepdim=True)
        weights = shares / divisors
        return weights * (weights >= self.threshold)


PENALTIES: dict[str, type[Penalty]] = {"log": LogPenalty, "scad": ScadPenalty}


def penalty_named(name: str, lam: float) -> Penalty:
    check_choice("penalty", name, PENALTIES)
    check_number("lam", lam)
    return PENALTIES[name](float(lam))
