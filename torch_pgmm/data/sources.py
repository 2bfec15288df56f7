"""Rows that can be read in batches: from memory, or from something that yields blocks."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from torch_pgmm.data.files import Shard, Table, block_rows
from torch_pgmm.data.lazy import BLOCK_VALUES
from torch_pgmm.density.rows import Rows, draw
from torch_pgmm.em.reservoir import Reservoir
from torch_pgmm.runtime.checks import (
    as_float_tensor,
    check_dense,
    check_finite,
    check_magnitude,
    check_weights,
    check_width,
    magnitude_limit,
)
from torch_pgmm.runtime.devices import Random

CONVENIENT_ROWS = 32768  # in a batch whose size does not matter to the result
MAX_SHARD_BLOCK_ROWS = 2**19


class Source(ABC):
    """Every row that comes out has been checked, and comes out once a pass."""

    columns: list[str] | None = None
    is_rereadable = True
    is_file = False

    @abstractmethod
    def batches(self, size: int | None, pass_index: int = 0, shuffle: Random | None = None) -> Iterator[Rows]:
        """Batches of `size` rows, the last one shorter; with None, of any convenient size."""

    @abstractmethod
    def head(self, n_rows: int, read: bool = True) -> Rows | None:
        """The first rows, without using them up: `n_rows` if there are as many, None if there are none.

        Without `read`, only of those that were looked at before.
        """

    @abstractmethod
    def sample(self, n_rows: int, random: Random) -> Rows | None:
        """Rows that stand for all, as far as that can be had without using the source up."""

    def sample_of_all(self, n_rows: int, random: Random) -> Rows | None:
        """Rows that stand for all, even if that uses the source up."""
        return self.sample(n_rows, random)


class ArraySource(Source):
    """A tensor or an array, which may be memory-mapped or sparse. It is converted a block at a time, never whole."""

    def __init__(self, values: Any, weights: Tensor | None, missing: str) -> None:
        if isinstance(values, Tensor):
            check_dense(values)
        if values.ndim == 1:
            values = values[:, None]
        if values.ndim != 2 or not values.shape[1]:
            raise ValueError(f"The data has shape {tuple(values.shape)}: give it as (rows, columns).")
        if weights is not None:
            check_weights(weights, len(values))
        self._values, self._weights, self._incomplete = values, weights, False
        self._block_rows = max(BLOCK_VALUES // values.shape[1], 1)
        for start in range(0, len(values), self._block_rows):
            block = as_float_tensor(values[start : start + self._block_rows]).detach()
            self._incomplete |= _checked(block, missing, start)

    def __len__(self) -> int:
        return len(self._values)

    def batches(self, size: int | None, pass_index: int = 0, shuffle: Random | None = None) -> Iterator[Rows]:
        order = shuffle.permutation(len(self)) if shuffle and size else None
        is_converted = as_float_tensor(self._values[:1]).element_size() != getattr(self._values, "itemsize", None)
        size = size or self._block_rows * (1 if is_converted else 16)
        for start in range(0, len(self), size):
            part = slice(start, start + size)
            yield self._take(part if order is None else order[part].astype("int64"))

    def head(self, n_rows: int, read: bool = True) -> Rows | None:
        return self._take(slice(n_rows)) if len(self) else None

    def sample(self, n_rows: int, random: Random) -> Rows | None:
        if not len(self):
            return None
        # Sampling the row numbers spares converting the rows that are not drawn.
        weights = None if self._weights is None else self._weights.cpu().double()
        drawn, factors = draw(len(self), weights, n_rows, random, torch.device("cpu"))
        rows = self._take(drawn.numpy())
        return rows if len(self) <= n_rows else rows.scaled(factors.to(rows.all_weights()))

    def _take(self, index: Any) -> Rows:
        values = as_float_tensor(self._values[index]).detach()
        weights = None if self._weights is None else self._weights[index]
        return Rows(values, weights, incomplete=self._incomplete).to(values.device)


class StreamSource(Source):
    """Blocks from `read(pass_index)`. What was looked at ahead of the first pass is kept for it."""

    def __init__(
        self, read: Callable[[int], Iterable[Rows]], weights: Tensor | None, missing: str, is_rereadable: bool
    ) -> None:
        if weights is not None:
            check_weights(weights)
        self._read, self._weights, self._missing, self.is_rereadable = read, weights, missing, is_rereadable
        self._first: Tensor | None = None
        self._ahead: list[Rows] = []
        self._opened: Iterator[Rows] | None = self._blocks(0)

    def batches(self, size: int | None, pass_index: int = 0, shuffle: Random | None = None) -> Iterator[Rows]:
        return _rebatch(self._pass(pass_index), size or CONVENIENT_ROWS)

    def head(self, n_rows: int, read: bool = True) -> Rows | None:
        if self._opened is None:
            self._opened = self._blocks(0)
        n_read = sum(map(len, self._ahead))
        while read and n_read < n_rows and (block := next(self._opened, None)) is not None:
            self._ahead.append(block)
            n_read += len(block)
        if not self._ahead:
            return None
        self._ahead = [Rows.join(self._ahead)]
        return self._ahead[0][:n_rows]

    def sample(self, n_rows: int, random: Random) -> Rows | None:
        return self.sample_of_all(n_rows, random) if self.is_rereadable else self.head(n_rows)

    def sample_of_all(self, n_rows: int, random: Random) -> Rows | None:
        reservoir = Reservoir(n_rows)
        for batch in self.batches(None):
            reservoir.take(batch, random)
        return reservoir.rows() if len(reservoir) else None

    def _pass(self, pass_index: int) -> Iterator[Rows]:
        opened, ahead, self._opened, self._ahead = self._opened, self._ahead, None, []
        if self.is_rereadable and (opened is None or pass_index):
            opened, ahead = self._blocks(pass_index), []
        while ahead:
            yield ahead.pop(0)
        yield from opened or ()

    def _blocks(self, pass_index: int) -> Iterator[Rows]:
        position = 0
        for block in self._read(pass_index):
            if not len(block):
                continue
            if self._first is None:
                self._first = block.values[:0].clone()
            check_width(block.values, self._first.shape[1])
            values, weights = block.values.to(self._first.dtype), block.weights
            if self._weights is not None:
                weights = self._weights[position : position + len(block)]
                if len(weights) < len(block):
                    raise ValueError(f"sample_weight has only {len(self._weights)} entries: give one for each row.")
            yield Rows(values, weights, incomplete=_checked(values, self._missing, position)).to(values.device)
            position += len(block)
        if self._weights is not None and position:
            check_weights(self._weights, position)


class TableSource(StreamSource):
    """A table on disk, or one process's shard of it."""

    is_file = True

    def __init__(self, table: Table, weights: Tensor | None, missing: str, shard: Shard | None = None) -> None:
        super().__init__(self._read_table, weights, missing, is_rereadable=True)
        self.table, self._shard = table, shard
        self.block_rows = block_rows(len(table.columns))
        if shard is not None:  # the ranks wait for each other after each block, so they take fewer and larger ones
            self.block_rows = max(self.block_rows, min(MAX_SHARD_BLOCK_ROWS, 4 * BLOCK_VALUES // len(table.columns)))
        self.columns = table.columns if table.has_names else None

    def shard(self, rank: int, n_ranks: int) -> "TableSource | None":
        """None if the table does not divide, or if its weights come from elsewhere and need each row's number."""
        shard = self.table.shard(rank, n_ranks) if self._weights is None else None
        return None if shard is None else TableSource(self.table, None, self._missing, shard)

    def _read_table(self, pass_index: int) -> Iterator[Rows]:
        blocks = self.table.blocks(
            self.block_rows, shard=self._shard, allow_missing=self._missing != "error", with_ids=False
        )
        for values, weights, _ in blocks:
            yield Rows(torch.from_numpy(values), None if weights is None else torch.from_numpy(weights))


def _checked(values: Tensor, missing: str, first_row: int) -> bool:
    """Whether there are missing values, once it is known that they are allowed."""
    if (torch.stack(values.aminmax()).abs() < magnitude_limit(values.dtype)).all():
        return False
    check_finite(values, missing, first_row)
    check_magnitude(values, values.dtype, first_row)
    return bool(values.isnan().any())


def _rebatch(blocks: Iterator[Rows], size: int) -> Iterator[Rows]:
    waiting, n_waiting = [], 0
    for block in blocks:
        waiting.append(block)
        n_waiting += len(block)
        if n_waiting >= size:
            joined, n_waiting = Rows.join(waiting), n_waiting % size
            n_whole = len(joined) - n_waiting
            yield from (joined[start : start + size] for start in range(0, n_whole, size))
            waiting = [joined[n_whole:]]
    if n_waiting:
        yield Rows.join(waiting)
