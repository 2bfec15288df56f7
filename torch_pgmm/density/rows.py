"""Rows in memory, with their weights."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_pgmm.runtime.devices import WITHOUT_FLOAT64, Random, moved, widest_dtype
from torch_pgmm.runtime.ranks import Ranks


@dataclass(frozen=True)
class Rows:
    """(n, d) values. A weight counts repeats of a row; a sampling weight is the factor of it that is due to sampling.

    A row that was kept with probability 1 / 10 stands for 10 rows, and its weight includes that factor.
    """

    values: Tensor
    weights: Tensor | None = None
    sampling_weights: Tensor | None = None
    incomplete: bool = False  # whether some values may be NaN

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: Tensor | slice) -> "Rows":
        weights, sampling_weights = (
            None if part is None else part[index] for part in (self.weights, self.sampling_weights)
        )
        return Rows(self.values[index], weights, sampling_weights, self.incomplete)

    @property
    def n_features(self) -> int:
        return self.values.shape[1]

    @property
    def device(self) -> torch.device:
        return self.values.device

    @property
    def total_weight(self) -> float:
        return float(len(self) if self.weights is None else self.weights.sum())

    def all_weights(self) -> Tensor:
        return self._or_ones(self.weights)

    def all_sampling_weights(self) -> Tensor:
        return self._or_ones(self.sampling_weights)

    def to(self, device: torch.device) -> "Rows":
        wide = widest_dtype(device)
        weights, sampling_weights = (
            None if part is None else moved(part, device, wide) for part in (self.weights, self.sampling_weights)
        )
        dtype = wide if self.values.dtype == torch.float64 else self.values.dtype
        return Rows(moved(self.values, device, dtype), weights, sampling_weights, self.incomplete)

    def scaled(self, factors: Tensor | float) -> "Rows":
        """Each row standing for `factors` times as many."""
        return replace(
            self, weights=self.all_weights() * factors, sampling_weights=self.all_sampling_weights() * factors
        )

    def as_counts(self) -> "Rows":
        """Weights whose mean is below 1 are no counts, and are scaled up to it."""
        total = self.total_weight
        return replace(self, weights=self.all_weights() * len(self) / total) if total < len(self) else self

    def subsample(self, size: int, random: Random) -> "Rows":
        """At most `size` rows that stand for all. Heavier rows are likelier to be among them."""
        if len(self) <= size:
            return self
        drawn, factors = draw(len(self), self.weights, size, random, self.device)
        return self[drawn].scaled(factors)

    def distinct(self) -> "Rows":
        """Each row once, where it first occurs, weighing as much as its repeats. Weightless rows go."""
        rows = self if self.weights is None or self.weights.all() else self[self.weights > 0]
        first, group_of = group_equal_rows(rows.values)
        if len(first) == len(rows):
            return rows
        weights = rows.all_weights()
        totals = weights.new_zeros(len(first)).index_add_(0, group_of, weights)
        return replace(rows[first], weights=totals)[first.argsort()]

    def gathered(self, ranks: Ranks) -> "Rows":
        """Those of all ranks, on every rank."""
        return Rows.join([Rows(**state).to(self.device) for state in ranks.gather(vars(self))])

    @staticmethod
    def join(parts: "list[Rows]") -> "Rows":
        parts = [part for part in parts if len(part)] or parts[:1]
        if len(parts) == 1:
            return parts[0]
        weighted = any(part.weights is not None for part in parts)
        sampled = any(part.sampling_weights is not None for part in parts)
        return Rows(
            torch.cat([part.values for part in parts]),
            torch.cat([part.all_weights() for part in parts]) if weighted else None,
            torch.cat([part.all_sampling_weights() for part in parts]) if sampled else None,
            any(part.incomplete for part in parts),
        )

    def _or_ones(self, values: Tensor | None) -> Tensor:
        return self.values.new_ones(len(self), dtype=widest_dtype(self.device)) if values is None else values


def draw(n_rows: int, weights: Tensor | None, size: int, random: Random, device: torch.device) -> tuple[Tensor, Tensor]:
    """At most `size` ascending row numbers by priority sampling, and how many rows each stands for."""
    if weights is None or n_rows <= size:
        drawn = random.subset(n_rows, min(size, n_rows), device)
        return drawn, torch.full_like(drawn, n_rows / len(drawn), dtype=widest_dtype(device))
    top = (weights / random.lottery(n_rows, like=weights)).topk(size + 1)
    drawn = top.indices[:-1][top.values[:-1] > 0].sort().values
    return drawn, (top.values[-1] / weights[drawn]).clamp(min=1)


def group_equal_rows(values: Tensor) -> tuple[Tensor, Tensor]:
    """Where each distinct row first occurs, and each row's group. A 64-bit hash stands in for the row."""
    if not values.is_cpu and values.device.type in WITHOUT_FLOAT64:  # MPS confuses such hashes, and cannot scatter them
        first, group_of = group_equal_rows(values.cpu())
        return first.to(values.device), group_of.to(values.device)
    n_words = values.shape[1] * values.element_size() // 4
    multipliers = Random(0).integers(n_words, values.device) | 1
    hashes = []
    for chunk in values.split(max(2**17 // n_words, 1)):
        # Equal values must have equal bits: adding 0 turns -0.0 into 0.0, and a NaN may have any sign and payload.
        words = (chunk + 0).nan_to_num(torch.nan, torch.inf, -torch.inf).flatten().contiguous()
        words = words.view(torch.int32).view(-1, n_words)
        hashes.append(((words ^ (words >> 16)) * multipliers).sum(1))  # round numbers have no low bits
    groups, group_of = torch.cat(hashes).unique(return_inverse=True)
    positions = torch.arange(len(values), device=values.device)
    return torch.full_like(groups, len(values)).scatter_reduce_(0, group_of, positions, "amin"), group_of
