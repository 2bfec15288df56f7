"""From Arrow columns to features, for frames and files alike. Each brings its own rule for text.

Floats in lists of one length are vectors, and a null list is a row of missing values.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torch_pgmm.data.columns import NOT_VECTORS

Column: TypeAlias = pa.Array | pa.ChunkedArray
_LISTS = (pa.ListType, pa.LargeListType, pa.FixedSizeListType, pa.ListViewType, pa.LargeListViewType)


class ColumnError(ValueError):
    """A fault in the cell at `row`, or without one in the whole column. The caller says where that is."""

    def __init__(self, name: str, problem: str, row: int | None = None) -> None:
        super().__init__(problem)
        self.name, self.row = name, row


def as_features(
    columns: Iterable[tuple[str, Column]], lengths: Mapping[str, int], parse_text: Callable[[str, Column], Column]
) -> np.ndarray:
    """(n, d) floats with NaN for null, from named columns. `lengths` are those of the vectors among them."""
    blocks = [
        _as_vectors(name, column, lengths[name]).T
        if name in lengths
        else _as_numbers(name, parse_text(name, column) if is_text(column.type) else column)[None]
        for name, column in columns
    ]
    return (blocks[0] if len(blocks) == 1 else np.concatenate(blocks)).T


def simplify(column: Column) -> Column:
    """Undo the storage types that Arrow's compute functions do not all accept."""
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    if pa.types.is_large_string(kind) or pa.types.is_string_view(kind):
        kind = pa.string()
    if pa.types.is_dictionary(column.type):  # its values first, since Arrow cannot pick from views
        column = column.cast(pa.dictionary(column.type.index_type, kind))
    kind = pa.float32() if pa.types.is_float16(kind) else kind
    return column if kind == column.type else column.cast(kind)


def is_text(kind: pa.DataType) -> bool:
    return pa.types.is_string(kind)


def is_numeric(kind: pa.DataType) -> bool:
    return pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_decimal(kind) or kind == pa.null()


def element_type(kind: pa.DataType) -> pa.DataType | None:
    """The type inside a list, or None if this is not one. Tensor types are stored as lists."""
    kind = getattr(kind, "storage_type", kind)
    return kind.value_type if isinstance(kind, _LISTS) else None


def holds_floats(kind: pa.DataType) -> bool:
    element = element_type(kind)
    return element is not None and pa.types.is_floating(element)


def vector_length(column: Column) -> int | None:
    """The length of the vectors, or None if the column holds anything else."""
    if not holds_floats(column.type):
        return None
    lengths = pc.list_value_length(_lists(column)).drop_null().unique().to_pylist()
    return (lengths[0] or None) if len(lengths) == 1 else getattr(column.type, "list_size", None)


def usual_length(column: Column) -> int | None:
    """The commonest length of lists of floats, which is what the others should have."""
    if not holds_floats(column.type):
        return None
    modes = pc.mode(pc.list_value_length(_lists(column))).field("mode").to_pylist()
    return modes[0] if modes else None


def _as_numbers(name: str, column: Column) -> np.ndarray:
    if pa.types.is_decimal(kind := column.type):
        column = column.cast(pa.string())  # the direct cast does not round to the nearest float
    elif not (is_numeric(kind) or pa.types.is_boolean(kind)):
        raise ColumnError(name, f"holds {kind}, {'not numbers' if element_type(kind) is None else NOT_VECTORS}")
    return np.asarray(column if kind in (pa.float32(), pa.float64()) else column.cast(pa.float64(), safe=False))


def _as_vectors(name: str, column: Column, length: int) -> np.ndarray:
    """(n, length) floats, without a copy where Arrow's memory allows it."""
    if column.null_count == len(column):
        return np.full((len(column), length), np.nan, np.float32)
    if not holds_floats(column.type):
        raise ColumnError(name, f"holds {column.type} where vectors are expected")
    lengths = pc.list_value_length(lists := _lists(column))
    if (row := pc.index(pc.not_equal(lengths, length), True).as_py()) >= 0:
        problem = f"the list has {lengths[row]} values where the others have {length}; correct it, or make it null"
        raise ColumnError(name, problem, row)
    present = np.asarray(pc.list_flatten(lists)).reshape(-1, length)
    if not lists.null_count:
        return present
    matrix = np.full((len(lists), length), np.nan, present.dtype)
    matrix[np.asarray(lists.is_valid())] = present
    return matrix


def _lists(column: Column) -> Column:
    return column.cast(column.type.storage_type) if isinstance(column.type, pa.BaseExtensionType) else column
