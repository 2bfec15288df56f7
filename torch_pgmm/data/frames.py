"""Data frames and tables of any library, matched to features by name."""

from collections.abc import Callable, Iterator, Sequence
from functools import wraps
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from torch_pgmm.data.columns import columns_holding, feature_names, quote_all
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
from torch_pgmm.runtime.checks import RowError, as_float_tensor, check_weights, check_width

if TYPE_CHECKING:
    from torch_pgmm.data.frame_columns import FrameColumns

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
    if _is_arrow(data) or hasattr(data, "iloc"):
        from torch_pgmm.data.frame_columns import vectors_in

        return data if (vectors := vectors_in(data)) is None else vectors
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
    frame = _columns_of(data)
    return not frame.index_names and not any(map(frame.holds_lists, range(len(frame.names))))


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
            except RowError as error:
                error.row += sum(map(len, answers))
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
        frame, weights = _columns_of(data), None
        if (name := self.weight_column) is not None:
            if name not in frame.names:
                raise ValueError(f"sample_weight is {name!r}: name one of the columns {quote_all(frame.names)}.")
            weights = frame.values(frame.positions([name]), [name], first_row)[:, 0]
            check_weights(weights, first_row=first_row)
        held = columns_holding(self.columns or (), available := set(frame.names))
        absent = [name for name in held if name not in available]
        if self.columns and not absent:
            return frame.values(frame.positions(held), self.columns, first_row), weights
        if absent and frame.has_names:
            raise ValueError(f"The data frame lacks the model's columns {absent}: rename its own, or pass an array.")
        chosen, lengths, self.notices = frame.defaults(self.weight_column)
        others = [frame.names[i] for i in chosen if not frame.is_numeric[i]]
        if others and not (lengths or self._converts_text):
            raise ValueError(f"The columns {others} are not numeric: drop or convert them.")
        features = feature_names([frame.names[i] for i in chosen], lengths)
        if frame.has_names:
            self.columns = features
        return frame.values(chosen, features, first_row), weights


def _columns_of(frame: Any) -> "FrameColumns":
    from torch_pgmm.data.frame_columns import FrameColumns  # so that a caller with tensors never imports Arrow

    return FrameColumns(frame)


def _is_arrow(data: Any) -> bool:
    return hasattr(type(data), "__arrow_c_stream__") or hasattr(type(data), "__arrow_c_array__")
