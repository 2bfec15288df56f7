"""Parquet files, streamed page by page so that the size of a row group does not matter."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import accumulate
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from ..arrow import element_type, holds_floats, simplify, vector_length
from ..columns import index_names
from .columnar import ColumnarFile, Piece
from .data_file import Kind, Options, Request, file_error
from .npy import CHUNK_CELLS, locate_row

MIN_BATCH_ROWS = 256


class ParquetFile(ColumnarFile):
    """One Parquet file. The `keys` of the partition that it lies in are columns too."""

    options = ("decimal",)

    def __init__(self, path: Path, options: Options, keys: Mapping[str, str | None]) -> None:
        super().__init__(path, options.decimal)
        with self._open() as file:
            schema, metadata = file.schema_arrow, file.metadata
        self._group_rows = [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)]
        self.has_rows = metadata.num_rows > 0
        self.name_columns(schema.names)
        self._fields = dict(zip(self.names, schema, strict=True))
        self._has_repeats = len(set(schema.names)) < len(schema.names)
        self._keys = {name: pa.scalar(key, pa.string()) for name, key in keys.items() if name not in self.names}
        self.names += self._keys
        self.set_aside = dict.fromkeys(index_names(self.names, schema.metadata), "the index of a pandas frame")
        self.set_aside |= dict.fromkeys(keys, "the key of a partition")

    @contextmanager
    def _open(self) -> Iterator[pq.ParquetFile]:
        try:
            with pq.ParquetFile(self.path, pre_buffer=False, buffer_size=1 << 16) as file:
                yield file
        except (pa.ArrowException, OSError, UnicodeError) as error:
            problem = f"is a damaged or unfinished Parquet file ({error}); write or copy it again"
            raise file_error(self.path, problem) from error

    def is_single_precision(self, names: Sequence[str]) -> bool:
        return all((element_type(kind) or kind) in (pa.float32(), pa.float16()) for kind in map(self._type, names))

    def part_sizes(self) -> list[float]:
        bytes_per_row = self.path.stat().st_size / sum(self._group_rows)
        return [n_rows * bytes_per_row for n_rows in self._group_rows]

    def survey(self, names: Sequence[str]) -> dict[str, Kind]:
        lists = {name: Kind.LIST for name in names if element_type(self._type(name)) is not None}
        others = [name for name in names if name not in lists]
        return lists | (super().survey(others) if others else {})

    def vector_length(self, name: str) -> int | None:
        if not holds_floats(kind := self._type(name)):
            return 0 if pa.types.is_null(kind) else None
        seen, n_bytes = [], 0
        for piece in self._pieces(Request([name]), MIN_BATCH_ROWS):
            seen.append(piece.columns[name].drop_null())
            if (n_bytes := n_bytes + seen[-1].nbytes) > 4 * CHUNK_CELLS:
                break
        return vector_length(pa.chunked_array(seen)) if any(map(len, seen)) else 0

    def pieces(self, request: Request) -> Iterator[Piece]:
        width = sum(request.lengths.get(name, 1) for name in request.names)
        return self._pieces(request, min(65536, max(MIN_BATCH_ROWS, CHUNK_CELLS // width)))

    def _type(self, name: str) -> pa.DataType:
        return self._fields[name].type if name in self._fields else pa.string()

    def _pieces(self, request: Request, batch_size: int) -> Iterator[Piece]:
        wanted = [name for name in dict.fromkeys([*request.names, request.id_name]) if name in self._fields]
        # Arrow selects by name, which cannot tell repeated names apart.
        stored = None if self._has_repeats else [self._fields[name].name for name in wanted]
        places = {name: i if stored is None else field.name for i, (name, field) in enumerate(self._fields.items())}
        starts = [0, *accumulate(self._group_rows)]
        with self._open() as file:
            for group in range(file.num_row_groups) if request.parts is None else request.parts:
                start = starts[group]
                for batch in file.iter_batches(batch_size, [group], stored, use_threads=False):
                    columns = {name: simplify(batch.column(places[name])) for name in wanted}
                    for name in self._keys.keys() & {*request.names, request.id_name}:
                        columns[name] = pa.repeat(self._keys[name], batch.num_rows)
                    ids = None if request.id_name is None else columns[request.id_name]
                    yield Piece({name: columns[name] for name in request.names}, ids, partial(locate_row, start))
                    start += batch.num_rows
