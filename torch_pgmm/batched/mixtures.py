"""The parameters of B mixtures as a value."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_pgmm.batched import covariances as cov
from torch_pgmm.density.mixture import LOG_2PI


class Mixtures(NamedTuple):
    """f(x) = sum_k weights[k] N(x; means[k], factors[k] factors[k]^T) for each set."""

    weights: Tensor  # (B, K); 0 for a pruned component
    means: Tensor  # (B, K, d)
    factors: Tensor  # (B, K, d, d), or (B, K, d) if they are diagonal

    def log_joint(self, values: Tensor) -> Tensor:
        """log weights[k] N(x_i; k) as (B, K, n), for rows that come as (B, d, n)."""
        # The mean is taken off first: an expanded square would lose the digits of a tight component far from 0.
        distances = cov.squared_distances(values[:, None] - self.means[..., None], self.factors)
        peaks = log_of(self.weights) - cov.half_log_determinants(self.factors) - values.shape[1] * LOG_2PI / 2
        return torch.add(peaks[..., None], distances, alpha=-0.5)

    def draw(self, uniform: Tensor, noise: Tensor) -> Tensor:
        """(B, n, d) rows from (B, n) numbers in (0, 1], which choose the components, and (B, d, n) normal noise."""
        cumulative = self.weights.cumsum(1)
        labels = torch.searchsorted(cumulative, uniform * cumulative[:, -1:])
        spreads = self.factors @ noise[:, None] if self.factors.ndim == 4 else self.factors[..., None] * noise[:, None]
        return (self.means[..., None] + spreads).gather(1, labels[:, None, None].expand_as(spreads[:, :1]))[:, 0].mT

    def scaled(self, scales: Tensor) -> "Mixtures":
        """The mixtures of the rows times (B, d) scales."""
        scales = scales[:, None]
        factors = self.factors * (scales[..., None] if self.factors.ndim == 4 else scales)
        return Mixtures(self.weights, self.means * scales, factors)

    def sizes(self) -> Tensor:
        """The largest mean or standard deviation in each column, (B, d)."""
        deviations = self.factors.abs().amax(3) if self.factors.ndim == 4 else self.factors
        return self.means.abs().maximum(deviations).amax(1)

    def of(self, sets: slice | Tensor) -> "Mixtures":
        return Mixtures(*(part[sets] for part in self))

    def descending_in(self, keys: Tensor) -> "Mixtures":
        """With each set's components in the order of their (B, K) keys."""
        order = keys.argsort(dim=1, descending=True, stable=True)
        return Mixtures(*(pick(part, order) for part in self))

    def tidied(self) -> "Mixtures":
        """Pruned components take the mean and covariance of a live one, since their own rest on no rows."""
        is_live = self.weights > 0
        own = torch.arange(is_live.shape[1], device=is_live.device)
        sources = torch.where(is_live, own, is_live.float().argmax(1, keepdim=True))
        return Mixtures(self.weights, pick(self.means, sources), pick(self.factors, sources))


def pick(values: Tensor, components: Tensor) -> Tensor:
    """From (B, K, ...) values, each set's own (B, J) components."""
    return values[torch.arange(len(values), device=values.device)[:, None], components]


def log_of(weights: Tensor) -> Tensor:
    """The log, whose gradient at 0 is 0 and not NaN."""
    is_pruned = weights == 0
    return weights.masked_fill(is_pruned, 1.0).log().masked_fill(is_pruned, -math.inf)
