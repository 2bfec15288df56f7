"""Data frames and tables in memory, matched to features by name.

pandas is read as it is, since it allows repeated names and is one array already. The rest comes through Arrow.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from torch_pgmm.data.columns import NOT_VECTORS, columns_holding, feature_names, index_names, quote_all, vector_mismatch
from torch_pgmm.data.lazy import (
    BLOCK_VALUES,
    DenseRows,
    frames_in,
    is_lazy_column,
    is_rereadable_frame,
    is_sparse,
    pieces_in,
)
from torch_pgmm.density.rows import Rows
from torch_pgmm.runtime.checks import as_float_tensor, check_width

Method = TypeVar("Method", bound=Callable[..., Tensor])


def values_of(data: Any, columns: Sequence[str] | None = None) -> Any:
    """The (n, d) features of a frame, a table or a column of vectors. Anything else is returned as it is.

    They are matched to `columns` by name if there are names on both sides, and else taken as a fit would take them.
    """
    if isinstance(data, Tensor | np.ndarray):
        return data
    if is_frame(data) or is_lazy_frame(data):
        return FrameMatcher(columns, None, converts_text=True).read_whole(data)[0]
    if is_sparse(data):
        return data.toarray()
    if is_lazy_column(data):
        return torch.cat(list(blocks_of(data)) or [torch.empty(0, len(columns or ()))])
    if hasattr(data, "iloc") and columns and all(name in data.index for name in columns):  # a row of a pandas frame
        return data[list(columns)]
    if _is_arrow(data) and (lists := _as_lists(data)) is not None:
        return _vectors(lists, getattr(data, "name", None) or "", None, 0)
    return data


def values_of_width(data: Any, columns: Sequence[str] | None, width: int) -> Any:
    """As `values_of`, for a caller that would broadcast a table of another width."""
    values = values_of(data, columns)
    if is_frame(data) or is_lazy_frame(data):
        check_width(values, width)
    return values


def split_weights(data: Any, sample_weight: Any, columns: Sequence[str] | None) -> tuple[Any, Any]:
    """The rows and their weights, where `sample_weight` may name a column."""
    if not isinstance(sample_weight, str):
        return data, sample_weight
    return FrameMatcher(columns, sample_weight, converts_text=True).read_whole(data)


def names_in(data: Any, sample_weight: Any = None) -> list[str] | None:
    """The features of a frame in memory, if they have names."""
    if not is_frame(data):
        return None
    matcher = FrameMatcher(None, sample_weight if isinstance(sample_weight, str) else None, converts_text=True)
    matcher.read(data)
    return matcher.columns


def is_frame(data: Any) -> bool:
    """Whether this is a table that is all in memory."""
    is_table = (hasattr(type(data), "iloc") or _is_arrow(data)) and not is_rereadable_frame(data)
    return is_table and len(getattr(data, "shape", ())) == 2


def is_plain_frame(data: Any) -> bool:
    """Whether this is a table in memory, each of whose columns is one feature by default."""
    if not is_frame(data):
        return False
    frame = _Frame(data)
    return not frame.index_names and all(frame.lists(i) is None for i in range(len(frame.names)))


def is_lazy_frame(data: Any) -> bool:
    """Whether this is a table that comes in batches: a reader, a query, or a dataset of Arrow or Hugging Face."""
    kind = type(data)
    is_column = hasattr(kind, "dtype") or (hasattr(kind, "type") and hasattr(kind, "__len__"))
    is_stream = hasattr(kind, "__arrow_c_stream__") and not is_column and not is_frame(data)
    return is_stream or is_rereadable_frame(data)


def blocks_of(data: Any) -> Iterator[Any]:
    """The parts of a lazy frame as frames, and of a lazy column or a sparse matrix as (n, d) values; else the data."""
    if is_lazy_frame(data):
        yield from filter(len, frames_in(data))
    elif is_lazy_column(data):
        yield from (as_float_tensor(values_of(piece)).reshape(len(piece), -1) for piece in pieces_in(data))
    elif is_sparse(data):
        rows, step = DenseRows(data), max(BLOCK_VALUES // max(data.shape[1], 1), 1)
        yield from (rows[start : start + step] for start in range(0, len(rows), step))
    else:
        yield data


def in_blocks(method: Method) -> Method:
    """Lets a method that answers each row of `x` take data that is never made whole, one block at a time."""

    @wraps(method)
    def blockwise(self: Any, x: Any, *arguments: Any, **options: Any) -> Tensor:
        if isinstance(x, Tensor):
            return method(self, x, *arguments, **options)
        answers: list[Tensor] = []
        for block in blocks_of(x):
            try:
                answers.append(method(self, block, *arguments, **options))
            except ValueError as error:
                if row := re.match(r"Row (\d+)", str(error)):  # of the block
                    error.args = (f"Row {int(row[1]) + sum(map(len, answers))}{str(error)[row.end() :]}",)
                raise
        return torch.cat(answers) if len(answers) > 1 else (answers or [method(self, x, *arguments, **options)])[0]

    return cast(Method, blockwise)


class FrameMatcher:
    """Reads the same features from one frame after another.

    Without `columns` the first frame sets them: its vectors if it has any, and else all of its columns but lists.
    `notices` then tell what was left out. With `converts_text`, objects and strings that spell numbers pass too.
    """

    def __init__(self, columns: Sequence[str] | None, weight_column: str | None, converts_text: bool = False) -> None:
        self.columns, self.weight_column = list(columns) if columns else None, weight_column
        self._converts_text = converts_text
        self.notices: list[str] = []

    def read_whole(self, data: Any) -> tuple[Any, Tensor | None]:
        """As `read`, of a lazy frame too. What is no frame is returned as it is."""
        if is_frame(data):
            return self.read(data)
        if not is_lazy_frame(data):
            if (name := self.weight_column) is not None:
                raise ValueError(f"sample_weight is {name!r}, but only a data frame can supply it: give the weights.")
            return data, None
        blocks, n_rows = [], 0
        for frame in blocks_of(data):
            blocks.append(Rows(*self.read(frame, n_rows)))
            n_rows += len(frame)
        rows = Rows.join(blocks or [Rows(torch.empty(0, len(self.columns or ())))])
        return rows.values, rows.weights

    def read(self, data: Any, first_row: int = 0) -> tuple[Tensor, Tensor | None]:
        """The (n, d) features and the (n,) weights. Errors count rows from `first_row`."""
        frame = _Frame(data)
        position = {name: i for i, name in enumerate(frame.names)}
        weights = None
        if (name := self.weight_column) is not None:
            if name not in position:
                raise ValueError(f"sample_weight is {name!r}: name one of the columns {quote_all(frame.names)}.")
            weights = as_float_tensor(frame.column(position[name]), "sample_weight")
            for (row,) in (~(weights.isfinite() & (weights >= 0))).nonzero()[:1].tolist():
                problem = f"sample_weight is {weights[row].item():g} at row {first_row + row}"
                raise ValueError(f"{problem}: weights must be finite and not negative.")
        held = columns_holding(self.columns or (), position)
        absent = [name for name in held if name not in position]
        if self.columns and not absent:
            return frame.values(frame.positions(held), self.columns, first_row), weights
        if absent and frame.has_names:
            raise ValueError(f"The data frame lacks the model's columns {absent}: rename its own, or pass an array.")
        chosen, lengths, self.notices = _default_columns(frame, self.weight_column)
        others = [frame.names[i] for i in chosen if not frame.is_numeric(i)]
        if others and not (lengths or self._converts_text):
            raise ValueError(f"The columns {others} are not numeric: drop or convert them.")
        features = feature_names([frame.names[i] for i in chosen], lengths)
        if frame.has_names:
            self.columns = features
        return frame.values(chosen, features, first_row), weights


class _Frame:
    """Columns by position."""

    def __init__(self, data: Any) -> None:
        self._is_pandas = hasattr(type(data), "iloc")
        if self._is_pandas:
            self._data, labels = data, list(data.columns)
            self._is_plain = [getattr(dtype, "kind", "O") in "fiub" for dtype in data.dtypes]
        else:
            import pyarrow as pa

            self._data = pa.table(data)
            labels, kinds = self._data.column_names, pa.types
            checks = (kinds.is_floating, kinds.is_integer, kinds.is_boolean, kinds.is_decimal, kinds.is_null)
            self._is_plain = [any(check(kind) for check in checks) for kind in self._data.schema.types]
        self.names = list(map(str, labels))
        self.has_names = all(isinstance(label, str) for label in labels)
        self.index_names = index_names(self.names, None if self._is_pandas else self._data.schema.metadata)

    def positions(self, names: Sequence[str]) -> list[int]:
        """Columns that share a name are taken in their order."""
        places: dict[str, list[int]] = {}
        for i, name in enumerate(self.names):
            places.setdefault(name, []).append(i)
        for name, count in Counter(names).items():
            if count != len(places[name]):
                raise ValueError(
                    f"The data frame has {len(places[name])} column(s) named {name!r} where {count} are wanted: "
                    "give each its own name, or pass an array."
                )
        return [places[name].pop(0) for name in names]

    def column(self, i: int) -> Any:
        return self._data.iloc[:, i] if self._is_pandas else self._data.column(i)

    def lists(self, i: int) -> Any:
        return None if self._is_plain[i] else _as_lists(self.column(i))

    def is_numeric(self, i: int) -> bool:
        return self._is_plain[i]

    def values(self, chosen: list[int], features: Sequence[str], first_row: int) -> Tensor:
        if self._is_pandas and all(self._is_plain[i] for i in chosen) and len(chosen) == len(features):
            return as_float_tensor(self._data.iloc[:, chosen])
        blocks = [self._block(i, features, first_row) for i in chosen]
        return blocks[0] if len(blocks) == 1 else torch.cat([block.T for block in blocks]).T

    def _block(self, i: int, features: Sequence[str], first_row: int) -> Tensor:
        name = self.names[i]
        if (lists := self.lists(i)) is not None:
            return _vectors(lists, name, features, first_row)
        if problem := vector_mismatch(features, name, None):
            raise ValueError(f"The data frame's {problem}.")
        return as_float_tensor(self.column(i), f"The column {name!r}").unsqueeze(1)


def _default_columns(frame: _Frame, weight_column: str | None) -> tuple[list[int], dict[str, int], list[str]]:
    """Their positions, the lengths of those that are vectors, and notices about the rest."""
    candidates = {i: name for i, name in enumerate(frame.names) if name != weight_column}
    lists = {i: column for i in candidates if (column := frame.lists(i)) is not None}
    lengths, why = {}, "an index"
    if lists:
        from torch_pgmm.data.vectors import vector_length

        lengths = {candidates[i]: length for i, column in lists.items() if (length := vector_length(column))}
        why = f"the vectors in {quote_all(list(lengths))} are the features" if lengths else NOT_VECTORS
    if lengths:
        chosen = [i for i in lists if candidates[i] in lengths]
    else:
        chosen = [i for i, name in candidates.items() if i not in lists and name not in frame.index_names]
    left_out = [candidates[i] for i in sorted(candidates.keys() - chosen)]
    notices = [f"Left out {quote_all(left_out)} ({why})."] if left_out else []
    if not chosen:
        raise ValueError(" ".join([*notices, "The data frame has no features: give it numbers, or vectors of floats."]))
    return chosen, lengths, notices


def _vectors(lists: Any, name: str, features: Sequence[str] | None, first_row: int) -> Tensor:
    from torch_pgmm.data.vectors import RaggedError, as_matrix, usual_length

    length = usual_length(lists)
    if lists.null_count == len(lists):  # such a batch shows no length
        length = sum(feature.startswith(f"{name}[") for feature in features or ())
    if not length or (features is not None and name in features):
        raise ValueError(f"The column {name!r} holds {lists.type}: give numbers, or lists of floats of one length.")
    if features is not None and (problem := vector_mismatch(features, name, length)):
        raise ValueError(f"The data frame's {problem}.")
    try:
        return as_float_tensor(as_matrix(lists, length))
    except RaggedError as error:
        raise ValueError(f"Row {first_row + error.row} (counting from 0), column {name!r}: {error}.") from None


def _as_lists(column: Any) -> Any:
    """The column in Arrow's memory if it holds lists, and else None."""
    if getattr(getattr(column, "dtype", None), "kind", "O") != "O":
        return None
    import pyarrow as pa

    from torch_pgmm.data.vectors import element_type

    try:
        if not hasattr(column, "iloc"):
            lists = pa.chunked_array(column) if hasattr(column, "__arrow_c_stream__") else pa.array(column)
        elif column.dtype == object:  # Arrow takes lists and arrays as cells, but not tensors
            cells = [cell.detach().cpu().numpy() if isinstance(cell, Tensor) else cell for cell in column]
            lists = pa.array(cells, from_pandas=True)
        else:
            lists = pa.array(column)
    except pa.ArrowException:
        return None  # cells of mixed kinds, which are reported if the column is used
    return None if element_type(lists.type) is None else lists


def _is_arrow(data: Any) -> bool:
    return hasattr(type(data), "__arrow_c_stream__") or hasattr(type(data), "__arrow_c_array__")
