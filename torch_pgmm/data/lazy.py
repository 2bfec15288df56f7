"""Data of other libraries that is never made whole: queries, datasets and sparse matrices.

Each is known by its methods, so that none of those libraries is imported for a caller who does not use it.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from torch_pgmm.data.files import block_rows

BLOCK_VALUES = 2**20  # converted at once: 8 MB
BATCH_ROWS = 4096  # 20 MB of the widest embeddings, and enough narrow rows to hide the cost of a call


def _has(data: Any, *names: str) -> bool:
    return all(hasattr(type(data), name) for name in names)


def is_rereadable_frame(data: Any) -> bool:
    """Whether this is a dataset of Hugging Face or Arrow, or a query of polars or DuckDB."""
    methods = [("with_format", "iter"), ("to_table", "to_batches"), ("collect_batches",), ("sql_query", "arrow")]
    return any(_has(data, *names) for names in methods)


def is_lazy_column(data: Any) -> bool:
    """Whether this is a column of a Hugging Face dataset."""
    return {"source", "column_name"} <= getattr(data, "__dict__", {}).keys()


def is_sparse(data: Any) -> bool:
    """Whether this is a matrix of SciPy's."""
    return _has(data, "tocsr", "toarray") and data.ndim == 2


def frames_in(data: Any) -> Iterator[Any]:
    """The batches of a lazy frame."""
    import pyarrow as pa

    if _has(data, "with_format"):  # Hugging Face
        shown = getattr(data, "format", {})
        if shown.get("type") == "custom":
            raise ValueError("The dataset has a transform that works as rows are read: apply it with map() instead.")
        data = data.select_columns(shown["columns"]) if shown.get("columns") else data
        return data.with_format("arrow").iter(BATCH_ROWS)
    if _has(data, "collect_batches"):  # polars
        return data.collect_batches()
    if _has(data, "sql_query"):  # DuckDB, which renamed the method in 1.5
        return iter((data.to_arrow_reader if _has(data, "to_arrow_reader") else data.fetch_arrow_reader)(BATCH_ROWS))
    if _has(data, "get_fragments"):
        return _dataset_batches(data)
    return data.to_batches() if _has(data, "to_batches") else iter(pa.RecordBatchReader.from_stream(data))


def pieces_in(column: Any) -> Iterator[Any]:
    """The batches of a lazy column as Arrow arrays. It may be a field of another, as in `data["meta"]["vector"]`."""
    import pyarrow.compute as pc

    if is_lazy_column(column.source):
        return (pc.struct_field(piece, [column.column_name]) for piece in pieces_in(column.source))
    return (frame.column(0) for frame in frames_in(column.source.select_columns([column.column_name])))


def _dataset_batches(data: Any) -> Iterator[Any]:
    """Arrow's scanner holds whole row groups of Parquet, however large. So it reads only what it must filter."""
    import pyarrow as pa
    import pyarrow.parquet as pq
    from pyarrow import dataset

    try:
        is_parquet = isinstance(getattr(data, "format", None), dataset.ParquetFileFormat)
        fragments = data.get_fragments() if is_parquet else None
    except ValueError:  # it has a filter
        fragments = None
    if fragments is None:
        options = dataset.ParquetFragmentScanOptions(pre_buffer=False) if is_parquet else None
        yield from data.to_batches(batch_readahead=0, fragment_readahead=0, fragment_scan_options=options)
        return
    plain = [
        field.with_type(field.type.value_type) if pa.types.is_dictionary(field.type) else field for field in data.schema
    ]
    schema = pa.schema(plain, data.schema.metadata)  # Arrow cannot cast a key to a dictionary
    size = BATCH_ROWS if any(field.type.num_fields for field in schema) else block_rows(len(schema))
    for fragment in fragments:
        keys, groups = dataset.get_partition_keys(fragment.partition_expression), [g.id for g in fragment.row_groups]
        with pq.ParquetFile(fragment.open(), pre_buffer=False, buffer_size=1 << 16) as file:
            for batch in file.iter_batches(size, groups, schema.names, use_threads=False):
                stored = dict(zip(batch.schema.names, batch.columns, strict=True))
                columns = [
                    stored[name] if name in stored else pa.repeat(keys.get(name), len(batch)) for name in schema.names
                ]
                yield pa.record_batch(columns, names=schema.names).cast(schema)


class DenseRows:
    """A sparse matrix whose rows are made dense as they are taken."""

    ndim = 2

    def __init__(self, matrix: Any) -> None:
        self._matrix, self.shape = matrix.tocsr(), matrix.shape

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice | np.ndarray) -> np.ndarray:
        return self._matrix[rows].toarray()
