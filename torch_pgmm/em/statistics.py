"""Sufficient statistics as a value that adds, scales and all-reduces."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_pgmm.density.covariance import Covariance
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.runtime.devices import moved
from torch_pgmm.runtime.ranks import Ranks

TINY_COUNT = 1e-30


@dataclass(frozen=True)
class Statistics:
    """For each component: the weight of its rows, their mean, and their scatter about that mean.

    Unlike raw moments, these keep their digits for a tight cluster far from the origin.
    """

    counts: Tensor
    means: Tensor
    scatter: Tensor
    log_likelihood: Tensor  # of the same rows, summed
    covariance: Covariance  # the structure that says what a scatter is

    @classmethod
    def from_sums(
        cls, sums: tuple[Tensor, Tensor, Tensor, Tensor], log_likelihood: Tensor, covariance: Covariance
    ) -> "Statistics":
        """From a centre, and about it the weighted sums of 1, of the rows, and of their scatter."""
        centre, counts, first, second = sums
        counts = counts + TINY_COUNT
        offsets = first / counts.unsqueeze(1)
        scatter = covariance.gathered(second) - covariance.point_scatter(offsets, counts)
        return cls(counts, centre + offsets, scatter, log_likelihood, covariance)

    @classmethod
    def implied_by(cls, mixture: Mixture, counts: Tensor | float) -> "Statistics":
        """Those of rows that follow the mixture exactly: a total, or (K,) counts."""
        counts = (counts if isinstance(counts, Tensor) else counts * mixture.weights) + TINY_COUNT
        covariance = mixture.covariance
        return cls(counts, mixture.means, covariance.implied_scatter(counts), counts.new_zeros(()), covariance)

    def __add__(self, other: "Statistics") -> "Statistics":
        counts = self.counts + other.counts
        share, gap = other.counts / counts, other.means - self.means
        return Statistics(
            counts,
            torch.addcmul(self.means, gap, share.unsqueeze(1)),
            self.scatter + other.scatter + other.covariance.point_scatter(gap, self.counts * share),
            self.log_likelihood + other.log_likelihood,
            other.covariance,
        )

    def __mul__(self, factor: Tensor | float) -> "Statistics":
        counts, log_likelihood = self.counts * factor + TINY_COUNT, self.log_likelihood * factor
        return Statistics(counts, self.means, self.scatter * factor, log_likelihood, self.covariance)

    def __getitem__(self, components: Tensor) -> "Statistics":
        counts, means = self.counts[components], self.means[components]
        scatter = self.scatter[components] if len(self.scatter) == len(self.counts) else self.scatter  # or pooled
        return Statistics(counts, means, scatter, self.log_likelihood, self.covariance[components])

    def carried_to(self, covariance: Covariance) -> "Statistics":
        """Ready to be added to statistics made under the covariance that these gave."""
        return replace(self, scatter=covariance.carry(self.scatter, self.counts), covariance=covariance)

    def all_reduce(self, ranks: Ranks, centre: Tensor, *numbers: int) -> tuple["Statistics", Tensor]:
        """The sum over all ranks, which must agree on the (K, d) `centre`; and that of `numbers`, in one message."""
        tally = torch.stack([centre.new_full((), value) for value in numbers])
        if ranks.size == 1:
            return self, tally
        offsets = self.means - centre
        second = self.scatter + self.covariance.point_scatter(offsets, self.counts)
        parts = [self.counts, offsets * self.counts.unsqueeze(1), second, self.log_likelihood, tally]
        counts, first, second, log_likelihood, tally = ranks.sum_each(parts)
        return self.from_sums((centre, counts, first, second), log_likelihood, self.covariance), tally

    def state(self) -> dict[str, Tensor]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}

    @classmethod
    def from_state(cls, state: dict[str, Any], mixture: Mixture) -> "Statistics":
        parts = {name: moved(value, mixture.means.device, mixture.means.dtype) for name, value in state.items()}
        return cls(**parts, covariance=mixture.covariance)
