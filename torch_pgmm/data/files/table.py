"""A table on disk, read in blocks of a fixed number of rows."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import compress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..columns import feature_names, quote
from .data_file import Chunk, DataFile, Options, Request, file_error
from .discovery import list_files, open_file
from .features import Chosen, check_features, find_features, require_names

Shard = dict[DataFile, list[int]]  # some files, and which of their parts
MAX_SHARD_SHARE = 0.75  # of a table's bytes; if one process would get more, all read everything


def block_rows(n_features: int) -> int:
    """As many as make up to 16 MB, and enough to hide the cost of a call."""
    return max(min(2**16, 2**21 // n_features), 256)


class Block(NamedTuple):
    """Consecutive rows of a table.

    Attributes:
        values: The features, (n, d), C-contiguous and writable, with NaN for an empty cell. They are
            float32 if the file stores them all as float32 or float16, and float64 otherwise.
        weights: The weight column, (n,), in float64.
        ids: The cells of the ID column, as written.
    """

    values: np.ndarray
    weights: np.ndarray | None
    ids: list[str] | None


class Table:
    """A text, Parquet or .npy file, a workbook, or a folder of them, that can be read any number of times.

    Any problem with a file is a `ValueError` of one line. One in a cell is raised when it is reached.

    Args:
        path: The file or the folder.
        columns: The features, in this order. By default, the columns of vectors, or else every numeric one.
        exclude: Columns to leave out.
        weight_column: The column that holds each row's weight.
        id_column: A column to carry along as text.
        encoding: The encoding of a text file. This and the next three are detected by default.
        delimiter: One character, "tab" or "space".
        decimal: "." or ",".
        header: Whether the table starts with a row of names.
        sheet: The sheet of a workbook. By default, the first one with numbers.
        keep_empty_rows: Whether a text row of only delimiters is a row of missing values. Otherwise it is skipped.

    Attributes:
        columns: The names of the features; x0, x1, ... if the file has none; e[0], e[1], ... for the vectors in e.
        has_default_columns: Whether they were found, not listed.
        has_names: Whether the names come from the file.
        notices: One-line remarks on what was guessed, skipped or left out.
        n_missing: The number of empty feature cells in the last complete read, be it of a shard.
    """

    def __init__(
        self,
        path: str | os.PathLike,
        *,
        columns: Sequence[str] | None = None,
        exclude: Sequence[str] = (),
        weight_column: str | None = None,
        id_column: str | None = None,
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: str | None = None,
        header: bool | None = None,
        sheet: str | None = None,
        keep_empty_rows: bool = False,
    ) -> None:
        self.path = Path(path)
        self.n_missing = 0
        self.has_default_columns = columns is None
        self._weight_names = [] if weight_column is None else [weight_column]
        self._id_column, self._keeps_empty_rows = id_column, keep_empty_rows
        if decimal not in (None, ".", ","):
            raise file_error(self.path, f"{decimal!r} is not a decimal mark; give --decimal . or --decimal ,")
        header = None if header is None else bool(header)
        columns = [columns] if isinstance(columns, str) else columns
        exclude = [exclude] if isinstance(exclude, str) else exclude

        with self._reporting_os_errors():
            files, self.notices = list_files(self.path)
            self._open(files, Options(encoding, delimiter, decimal, header, sheet, keep_empty_rows))
            self._names, self._lengths, notices = self._choose_columns(columns, exclude)
        self.columns = feature_names(self._names, self._lengths)
        self.notices += notices
        self.has_names = self._files[0].has_names
        is_single = all(file.is_single_precision(self._names) for file in self._files)
        self._dtype = np.float32 if is_single else np.float64

    def shard(self, rank: int, n_ranks: int) -> Shard | None:
        """One of `n_ranks` runs of whole files or row groups, in order; None if they would be too uneven."""
        parts = [(file, i, size) for file in self._files for i, size in enumerate(file.part_sizes())]
        shares = np.array([size for _, _, size in parts])
        shares = shares / shares.sum()
        owners = np.minimum((shares.cumsum() - shares / 2) * n_ranks, n_ranks - 1).astype(int)
        if np.bincount(owners, shares).max() > MAX_SHARD_SHARE:
            return None
        own: Shard = {}
        for file, i, _ in compress(parts, owners == rank):
            own.setdefault(file, []).append(i)
        return own

    def blocks(
        self, n_rows: int = 65536, *, shard: Shard | None = None, allow_missing: bool = True, with_ids: bool = True
    ) -> Iterator[Block]:
        """Yield all rows in order, in blocks of exactly `n_rows` rows but for the last."""
        if n_rows < 1:
            raise ValueError(f"n_rows must be at least 1, not {n_rows}")
        waiting: list[Chunk] = []
        n_waiting = 0
        for chunk in self._chunks(shard, allow_missing, self._id_column if with_ids else None):
            start = 0
            while start < len(chunk.values):
                rows = slice(start, start + n_rows - n_waiting)
                waiting.append(Chunk(chunk.values[rows], chunk.ids and chunk.ids[rows], chunk.locate))
                n_waiting += len(waiting[-1].values)
                start = rows.stop
                if n_waiting == n_rows:
                    yield self._join(waiting, n_waiting)
                    waiting, n_waiting = [], 0
        if waiting:
            yield self._join(waiting, n_waiting)

    @contextmanager
    def _reporting_os_errors(self) -> Iterator[None]:
        try:
            yield
        except FileNotFoundError:
            raise
        except OSError as error:
            problem = f"cannot be read ({error.strerror}); check its permissions and close it elsewhere"
            raise file_error(Path(error.filename or self.path), problem) from error

    def _open(self, files: list[Path], options: Options) -> None:
        self._files = [file for path in files if (file := open_file(path, self.path, options)).has_rows]
        if not self._files:
            raise file_error(self.path, "has no data rows; check that it is the right, complete file")
        for name in ("encoding", "delimiter", "decimal", "header", "sheet"):
            if getattr(options, name) is not None and not any(name in file.options for file in self._files):
                raise file_error(self.path, f"--{name} does not apply to this kind of file; drop it")
        # The parts of a folder tend to give the same remark, which is worth one line.
        concerned: dict[str, list[Path]] = {}
        for file in self._files:
            for notice in file.notices:
                concerned.setdefault(notice, []).append(file.path)
        for notice, (first, *others) in concerned.items():
            self.notices.append(f"{first} and {len(others)} more: {notice}" if others else f"{first}: {notice}")

    def _choose_columns(self, columns: Sequence[str] | None, exclude: Sequence[str]) -> Chosen:
        id_names = [] if self._id_column is None else [self._id_column]
        for file in self._files:
            require_names(file, self._weight_names, "--weight-column")
            require_names(file, id_names, "--id-column")
        unknown = [name for name in exclude if not any(name in file.names for file in self._files)]
        require_names(self._files[0], unknown, "--exclude")
        if columns is None:
            return find_features(self.path, self._files, {*exclude, *self._weight_names, *id_names})
        return check_features(self.path, self._files, columns, exclude)

    def _chunks(self, shard: Shard | None, allow_missing: bool, id_name: str | None) -> Iterator[Chunk]:
        """Yield checked chunks, with the weights, if any, as the last column."""
        n_missing = 0
        with self._reporting_os_errors():
            for file in self._files if shard is None else shard:
                parts = None if shard is None else shard[file]
                request = Request(self._names + self._weight_names, id_name, self._lengths, parts)
                for chunk in file.chunks(request):
                    if self._weight_names:
                        self._check_weights(file, chunk)
                    if not np.isfinite(chunk.values).all():
                        self._check_finite(file, chunk, allow_missing)
                        n_missing += int(np.isnan(chunk.values).sum())
                    yield chunk
        self.n_missing = n_missing

    def _check_weights(self, file: DataFile, chunk: Chunk) -> None:
        weights = chunk.values[:, -1]
        is_empty = np.isnan(chunk.values).all(1) if self._keeps_empty_rows else np.False_
        for row in np.flatnonzero((~np.isfinite(weights) | (weights < 0)) & ~is_empty)[:1]:
            weight = "missing" if np.isnan(weights[row]) else weights[row]
            place = f"{chunk.locate(int(row))}, column {quote(self._weight_names[0])}"
            raise file_error(file.path, f"the weight is {weight}; make it a finite number, 0 or more", place)

    def _check_finite(self, file: DataFile, chunk: Chunk, allow_missing: bool) -> None:
        for row, column in np.argwhere(np.isinf(chunk.values) if allow_missing else ~np.isfinite(chunk.values))[:1]:
            place = f"{chunk.locate(int(row))}, column {quote(self.columns[column])}"
            problem = "the value is infinite; correct or empty the cell, or leave the column out with --exclude"
            if np.isnan(chunk.values[row, column]):
                problem = 'the value is missing or NaN; drop the row, or use missing="marginalize"'
            raise file_error(file.path, problem, place)

    def _join(self, parts: list[Chunk], n_rows: int) -> Block:
        width = len(self.columns)
        values = np.empty((n_rows, width), self._dtype)
        np.concatenate([part.values[:, :width] for part in parts], out=values)
        weights = None
        if self._weight_names:
            weights = np.concatenate([part.values[:, -1] for part in parts], dtype=np.float64)
        ids = None if parts[0].ids is None else [cell for part in parts for cell in part.ids or ()]
        return Block(values, weights, ids)
