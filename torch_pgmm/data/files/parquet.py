"""Parquet files, streamed page by page so that the size of a row group does not matter."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from .columnar import ColumnarSource, Piece
from .npy import CHUNK_CELLS, locate_row
from .source import Options, file_error


def simplify(column: pa.Array) -> pa.Array:
    """Undo the storage types that Arrow's compute functions do not all accept."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pa.types.is_large_string(column.type) or pa.types.is_string_view(column.type):
        return column.cast(pa.string())
    return column.cast(pa.float32()) if pa.types.is_float16(column.type) else column


class ParquetSource(ColumnarSource):
    """One Parquet file."""

    def __init__(self, path: Path, options: Options) -> None:
        super().__init__(path, options.decimal)
        with self._open() as file:
            schema = file.schema_arrow
            self.has_rows = file.metadata.num_rows > 0
        self.name_columns(schema.names)
        self.index_names = [name for name in self.names if name.startswith("__index_level_")]
        self._fields = dict(zip(self.names, schema, strict=True))
        self._has_repeats = len(set(schema.names)) < len(schema.names)

    @contextmanager
    def _open(self) -> Iterator[pq.ParquetFile]:
        try:
            with pq.ParquetFile(self.path, pre_buffer=False, buffer_size=1 << 16) as file:
                yield file
        except (pa.ArrowException, OSError, UnicodeError) as error:
            problem = f"is a damaged or unfinished Parquet file ({error}); write or copy it again"
            raise file_error(self.path, problem) from error

    def is_single_precision(self, names: Sequence[str]) -> bool:
        return all(self._fields[name].type in (pa.float32(), pa.float16()) for name in names)

    def pieces(self, names: Sequence[str], id_name: str | None) -> Iterator[Piece]:
        wanted = list(dict.fromkeys([*names] if id_name is None else [*names, id_name]))
        # Arrow selects by name, which cannot tell repeated names apart.
        stored = None if self._has_repeats else [self._fields[name].name for name in wanted]
        keys = {name: i if stored is None else self._fields[name].name for i, name in enumerate(self.names)}
        batch_size = min(65536, max(256, CHUNK_CELLS // len(wanted)))
        start = 0
        with self._open() as file:
            for group in range(file.num_row_groups):
                for batch in file.iter_batches(batch_size, [group], stored, use_threads=False):
                    columns = {name: simplify(batch.column(keys[name])) for name in wanted}
                    ids = None if id_name is None else columns[id_name]
                    yield Piece({name: columns[name] for name in names}, ids, partial(locate_row, start))
                    start += batch.num_rows
