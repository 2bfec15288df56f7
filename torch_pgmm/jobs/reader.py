"""A job's data as all the ranks see it."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch

from torch_pgmm.data.inputs import is_file, open_source
from torch_pgmm.data.sources import CONVENIENT_ROWS, ArraySource, Source, TableSource
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.reservoir import MOST_HELD_ROWS, most_held_rows
from torch_pgmm.jobs.interrupts import StopRequest, Terminated
from torch_pgmm.jobs.settings import Settings
from torch_pgmm.runtime.devices import Random, usable_device, widest_dtype
from torch_pgmm.runtime.ranks import Ranks

ARRAY_VALUES = 2**26  # an array is in memory already, so more of it is searched in place
LOOK_AHEAD = 2048  # rows read between two looks at a request to stop


class Reader:
    """With several ranks, data is either shared (each sees all and takes its part) or sharded.

    Every method is a collective, and so is `n_missing`.
    """

    def __init__(
        self,
        data: Any,
        settings: Settings,
        ranks: Ranks,
        seed: int,
        device: torch.device | None,
        is_shared: bool,
        stop: StopRequest,
    ) -> None:
        self._ranks, self._seed, self._is_shared = ranks, seed, ranks.size > 1 and (is_shared or is_file(data))
        self._stop, start = stop, settings.start
        self.missing = settings.missing or ("marginalize" if is_file(data) else start.missing if start else "error")
        with ranks.failing_together():
            columns = start.columns if start else None
            self.source: Source = open_source(data, settings.sample_weight, self.missing, seed, columns)
            self.first = self.source.head(64)
        self.columns = self.source.columns or columns
        self.empty = self._agree_on_layout(settings.device or device)
        self.is_rereadable = not ranks.count(not self.source.is_rereadable)[0]
        self.is_divided = False  # whether shared data has been cut into shards
        self._table = self.source.table if isinstance(self.source, TableSource) else None
        self.n_rows = 0  # in the last pass, over all ranks
        self.sample = self.empty  # rows that stand for all, for pictures and estimates

    @property
    def n_missing(self) -> int:
        """The empty cells of a table on disk."""
        own = self._table.n_missing if self._table else 0
        return self._ranks.count(own)[0] if self.is_divided else own

    @property
    def rows_per_sample_row(self) -> float:
        """Beyond what its weights say: of data that is read only once, the sample may be just the first rows."""
        is_head = not self.is_rereadable and self.sample.sampling_weights is None
        return max(self.n_rows / max(len(self.sample), 1), 1) if is_head else 1

    def divide(self) -> None:
        """From now on read only this rank's files or row groups, if the data is a table that has enough of them."""
        if not self._is_shared:
            return
        shard = self.source.shard(self._ranks.rank, self._ranks.size) if isinstance(self.source, TableSource) else None
        if not self._ranks.count(shard is None)[0] and shard is not None:
            self.source, self._is_shared, self.is_divided = shard, False, True

    def hold(self, limit: int | None = None) -> Rows | None:
        """All the rows if they are few enough, and then they are never read again. Ctrl-C ends the data early."""
        source, d = self.source, self.empty.n_features
        limit = limit or (
            min(MOST_HELD_ROWS, ARRAY_VALUES // d) if isinstance(source, ArraySource) else most_held_rows(d)
        )
        with self._ranks.failing_together():
            if isinstance(source, ArraySource):
                own = None if len(source) > limit else source.head(limit) or self.empty
            else:
                own = self._read_ahead(limit + 1)
        self._end_if_terminated()
        if self._ranks.count(limit + 1 if own is None else len(self._counted_once(own)))[0] > limit:
            return None
        assert own is not None
        if not isinstance(source, ArraySource):
            self.source = ArraySource(own.values, own.weights, self.missing)
        rows = self._pooled(own)
        self.n_rows, self.is_rereadable = len(rows), True
        return rows

    def draw(self, n_rows: int) -> Rows:
        with self._ranks.failing_together():
            own = self._stop.unless_terminated(lambda: self.source.sample(n_rows, Random(self._seed, 1))) or self.empty
        self._end_if_terminated()
        return self._pooled(own)

    def batches(
        self, size: int | None, pass_index: int, is_due: Callable[[], bool]
    ) -> Iterator[tuple[Rows, bool, bool]]:
        """This rank's batches, padded with empty ones to the longest rank's.

        With each comes whether any rank is asked to stop, and whether `is_due` holds on any: all in one collective.
        """
        rank, n_ranks = self._ranks.rank, self._ranks.size
        if size and self.is_divided:  # so that a step has `size` rows in all
            size = max(size * (rank + 1) // n_ranks - size * rank // n_ranks, 1)
        elif self.is_divided and isinstance(self.source, TableSource):  # the ranks wait for each other at each batch
            size = max(self.source.block_rows, CONVENIENT_ROWS)
        batches, n_rows = self.source.batches(size, pass_index, Random(self._seed, 2, pass_index)), 0
        while True:
            with self._ranks.failing_together(n_counts=4) as counts:
                batch = self._stop.unless_stopped(lambda: next(batches, None))
                if batch is not None and self._is_shared:
                    batch = batch[len(batch) * rank // n_ranks : len(batch) * (rank + 1) // n_ranks]
                counts[:] = batch is not None, len(batch or ()), self._stop.requested, is_due()
            n_reading, n_new, n_stopping, n_due = counts
            if not n_reading and not n_stopping:
                return
            n_rows += n_new
            self.n_rows = max(self.n_rows, n_rows)
            yield self.empty if batch is None else batch, n_stopping > 0, n_due > 0

    def _read_ahead(self, n_rows: int) -> Rows:
        n_read = 0
        while n_read < n_rows:
            wanted = min(n_read + max(LOOK_AHEAD, n_read // 4), n_rows)
            rows = self._stop.unless_stopped(partial(self.source.head, wanted))
            if (n_read := len(rows or ())) < wanted:
                break
        return self.source.head(n_rows, read=False) or self.empty

    def _end_if_terminated(self) -> None:
        """Nothing may be built on a read that was cut short: the resumed job would build something else."""
        if self._stop.agree(self._ranks.count):
            raise Terminated

    def _counted_once(self, own: Rows) -> Rows:
        return own[:0] if self._is_shared and self._ranks.rank else own

    def _pooled(self, own: Rows) -> Rows:
        self.sample = rows = self._counted_once(own).gathered(self._ranks).to(self.empty.device)
        if not rows.total_weight:
            raise ValueError("Every row has a sample_weight of 0: give some rows a weight.")
        return rows

    def _agree_on_layout(self, device: torch.device | str | None) -> Rows:
        """An empty batch of the width, type and device that all ranks will use."""
        first = self.first
        layouts = [values for values in self._ranks.gather(first and first.values[:0]) if values is not None]
        if not layouts:
            raise ValueError("The data has no rows: give at least one.")
        if len(widths := {values.shape[1] for values in layouts}) > 1:
            raise ValueError(f"The processes hold data of the widths {sorted(widths)}: give all the same columns.")
        device = usable_device(device or (first.device if first else "cpu"))
        dtype = widest_dtype(device) if any(values.dtype == torch.float64 for values in layouts) else torch.float32
        return Rows(torch.empty(0, *widths, dtype=dtype, device=device))
