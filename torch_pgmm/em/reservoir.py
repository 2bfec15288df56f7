"""A bounded, unbiased sample of a stream, whatever the order of its rows."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from torch_pgmm.density.rows import Rows
from torch_pgmm.runtime.devices import Random

Entries = dict[str, torch.Tensor]
FORGOTTEN_HALF_LIVES = 6
MOST_HELD_ROWS, MOST_HELD_VALUES = 2**20, 2**24
ROWS_EACH = 512  # for a component, so that the count does not hang on the size of the reservoir
_CPU = torch.device("cpu")


def most_held_rows(n_features: int) -> int:
    """The most rows of a file or a stream that are in memory at once, by default."""
    return max(min(MOST_HELD_ROWS, MOST_HELD_VALUES // n_features), 4096)


def default_reservoir_size(n_features: int, n_components: int = 1) -> int:
    return min(max(2**17, ROWS_EACH * n_components), most_held_rows(n_features))


class Reservoir:
    """Priority sampling (Duffield, Lund and Thorup, 2007), plus every row that is rare. It lives on the CPU.

    A row's key is log(weight / uniform), and the `capacity` highest keys stay. Rare rows stay regardless,
    each standing for itself alone. With a `half_life`, later rows get higher keys and old ones fade.
    """

    def __init__(self, capacity: int, half_life: float | None = None) -> None:
        self.capacity = capacity
        self._rate = math.log(2) / half_life if half_life else 0.0
        self._parts: list[Entries] = []
        self._key_cut = self._rarity_cut = -math.inf
        self._n_added = 0  # since the last trim
        self.clock = 0  # rows offered so far

    def __len__(self) -> int:
        return sum(len(part["key"]) for part in self._parts)

    @property
    def is_overfull(self) -> bool:
        return self._n_added > self.capacity // 4 and self.clock > self.capacity

    def offer(self, rows: Rows, random: Random, rarity: torch.Tensor | None = None) -> Entries:
        """The entries that would be admitted. Nothing changes until they are added."""
        rows = rows.to(_CPU)
        weights = rows.all_weights()
        keys = (weights / random.lottery(len(rows), like=weights)).log() + self._rate * self.clock
        is_rare = torch.zeros_like(keys, dtype=torch.bool) if rarity is None else rarity.cpu() > self._rarity_cut
        born = torch.full_like(keys, self.clock)
        entries = {"values": rows.values, "weight": weights, "key": keys, "born": born, "is_rare": is_rare}
        return _take(entries, ((keys > self._key_cut) | is_rare) & (weights > 0))

    def add(self, offers: list[Entries], n_offered: int) -> None:
        self._parts += [entries for entries in offers if len(entries["key"])]
        self._n_added += sum(len(entries["key"]) for entries in offers)
        self.clock += n_offered

    def take(self, rows: Rows, random: Random) -> None:
        """Offer, add and trim, where one process samples alone and no row is rare."""
        self.add([self.offer(rows, random)], len(rows))
        if self.is_overfull:
            self.trim()

    def assume(self, sample: Rows, weight: float, n_rows: int, random: Random) -> None:
        """Start as if `n_rows` rows of one `weight` had just been offered, and `sample` had been kept."""
        self.clock, share = n_rows - 1, len(sample) / n_rows
        entries = self.offer(sample.scaled(weight / share), random)
        if share < 1:
            self._key_cut = math.log(weight / share) + self._rate * self.clock
        self.add([{**entries, "weight": entries["weight"] * share}], 1)

    def trim(self, rarity: Callable[[Rows], torch.Tensor] | None = None) -> None:
        """Shrink to the capacity, keeping also the rows that are rarest by today's measure."""
        entries = self._entries()
        keys, is_rare, n_rare = entries["key"], entries["is_rare"].clone(), self.capacity // 16
        if len(keys) > self.capacity:
            self._key_cut = max(self._key_cut, keys.kthvalue(len(keys) - self.capacity).values.item())
        if rarity and is_rare.sum() > n_rare:
            scores = rarity(_as_rows(_take(entries, is_rare))).cpu()
            self._rarity_cut = scores.kthvalue(len(scores) - n_rare).values.item()
            is_rare[entries["is_rare"]] = scores > self._rarity_cut
        self._parts = [_take({**entries, "is_rare": is_rare}, (keys > self._key_cut) | is_rare)]
        self._n_added = 0

    def rows(self, before: float = math.inf) -> Rows:
        """Rows that stand for all those offered before a time on the clock."""
        entries = self._entries()
        latest = entries["born"].max()  # the last batch has not faded, however long it is
        if before < self.clock:
            entries = _take(entries, entries["born"] < before)
        log_chance = entries["weight"].log() + self._rate * entries["born"] - self._key_cut
        sampling_weights = (-log_chance).exp().clamp(min=1).masked_fill(entries["is_rare"], 1)
        faded = entries["weight"] * (self._rate * (entries["born"] - latest)).exp()
        rows = _as_rows(entries)
        return Rows(rows.values, faded * sampling_weights, sampling_weights, rows.incomplete)

    def state(self) -> dict[str, Any]:
        cuts = [self._key_cut, self._rarity_cut]
        entries = self._joined() if self._parts else None
        return {"entries": entries, "cuts": cuts, "n_added": self._n_added, "clock": self.clock}

    def restore(self, state: dict[str, Any]) -> None:
        self._parts = [state["entries"]] if state["entries"] else []
        self._key_cut, self._rarity_cut = state["cuts"]
        self._n_added, self.clock = state["n_added"], state["clock"]

    def _joined(self) -> Entries:
        if len(self._parts) > 1:
            self._parts = [{name: torch.cat([part[name] for part in self._parts]) for name in self._parts[0]}]
        return self._parts[0]

    def _entries(self) -> Entries:
        entries = self._joined()
        if not self._rate:
            return entries
        age = (entries["born"].max() - entries["born"]) * self._rate
        return _take(entries, age < FORGOTTEN_HALF_LIVES * math.log(2))


def _take(entries: Entries, mask: torch.Tensor) -> Entries:
    index = torch.from_numpy(np.flatnonzero(mask.numpy()))
    return {name: column.index_select(0, index) for name, column in entries.items()}


def _as_rows(entries: Entries) -> Rows:
    return Rows(entries["values"], incomplete=bool(entries["values"].isnan().any()))
