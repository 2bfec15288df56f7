"""The columns of a frame in memory. Those of every library go through Arrow, and text must be plain numbers."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from torch import Tensor

from torch_pgmm.data import arrow
from torch_pgmm.data.columns import NOT_VECTORS, index_names, quote_all, vector_mismatch
from torch_pgmm.runtime.checks import RowError, as_float_tensor


class FrameColumns:
    """By position, since pandas allows repeated names."""

    def __init__(self, data: Any) -> None:
        self._is_pandas, self._converted = hasattr(type(data), "iloc"), dict[int, arrow.Column]()
        if self._is_pandas:
            self._data, labels = data, list(data.columns)
            self.is_numeric = [getattr(dtype, "kind", "O") in "fiub" for dtype in data.dtypes]
        else:
            self._data = pa.table(data)
            labels = self._data.column_names
            self.is_numeric = [arrow.is_numeric(kind) or kind == pa.bool_() for kind in self._data.schema.types]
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

    def holds_lists(self, i: int) -> bool:
        return not self.is_numeric[i] and arrow.element_type(self._column(i).type) is not None

    def defaults(self, weight_column: str | None) -> tuple[list[int], dict[str, int], list[str]]:
        """The positions of the columns to fit, the lengths of those that are vectors, and notices about the rest."""
        candidates = {i: name for i, name in enumerate(self.names) if name != weight_column}
        lists = [i for i in candidates if self.holds_lists(i)]
        if lengths := {candidates[i]: length for i in lists if (length := arrow.vector_length(self._column(i)))}:
            chosen = [i for i in lists if candidates[i] in lengths]
            why = f"the vectors in {quote_all(list(lengths))} are the features"
        else:
            chosen = [i for i, name in candidates.items() if i not in lists and name not in self.index_names]
            why = NOT_VECTORS if lists else "an index"
        left_out = [candidates[i] for i in sorted(candidates.keys() - chosen)]
        notices = [f"Left out {quote_all(left_out)} ({why})."] if left_out else []
        if not chosen:
            raise ValueError(
                " ".join([*notices, "The data frame has no features: give it numbers, or vectors of floats."])
            )
        return chosen, lengths, notices

    def values(self, chosen: list[int], features: Sequence[str], first_row: int) -> Tensor:
        """(n, len(features)), from the columns at these positions."""
        vectors = {self.names[i] for i in chosen} - set(features)
        if self._is_pandas and not vectors and all(self.is_numeric[i] for i in chosen):  # one array already
            return as_float_tensor(self._data.iloc[:, chosen])
        columns, lengths = [(self.names[i], self._column(i)) for i in chosen], {}
        for name, column in columns:
            if name in vectors:
                length = lengths[name] = sum(feature.startswith(f"{name}[") for feature in features)
                shown = length if column.null_count == len(column) else arrow.usual_length(column)
                if problem := vector_mismatch(features, name, shown):
                    raise ValueError(f"The data frame's {problem}.")
        return _as_tensor(columns, lengths, first_row)

    def _column(self, i: int) -> arrow.Column:
        if i not in self._converted:
            self._converted[i] = _to_arrow(self._data.iloc[:, i] if self._is_pandas else self._data.column(i))
        return self._converted[i]


def vectors_in(series: Any) -> Tensor | None:
    """A lone column of vectors as (n, d) values; None if it holds no lists."""
    if getattr(getattr(series, "dtype", None), "kind", "O") != "O":
        return None
    if arrow.element_type((column := _to_arrow(series)).type) is None:
        return None
    name, length = getattr(series, "name", None) or "", arrow.usual_length(column)
    return _as_tensor([(name, column)], {name: length} if length else {}, 0)


def _to_arrow(column: Any) -> arrow.Column:
    if not hasattr(column, "iloc"):
        return arrow.simplify(pa.chunked_array(column) if hasattr(column, "__arrow_c_stream__") else pa.array(column))
    cells = column
    if column.dtype == object:  # Arrow takes lists and arrays as cells, but not tensors
        cells = [cell.detach().cpu().numpy() if isinstance(cell, Tensor) else cell for cell in column]
    try:
        return arrow.simplify(pa.array(cells, from_pandas=True))
    except (pa.ArrowException, OverflowError, TypeError):  # cells of mixed kinds, which may still spell numbers
        return pa.array(list(map(str, column)), pa.string(), column.isna().to_numpy(bool))


def _as_tensor(columns: list[tuple[str, arrow.Column]], lengths: Mapping[str, int], first_row: int) -> Tensor:
    try:
        return as_float_tensor(arrow.as_features(columns, lengths, _parse_plain_numbers))
    except arrow.ColumnError as error:
        if error.row is None:
            raise ValueError(f"The column {error.name!r} {error}: drop or convert it.") from None
        raise RowError(first_row + error.row, f" (counting from 0), column {error.name!r}: {error}.") from None


def _parse_plain_numbers(name: str, cells: arrow.Column) -> arrow.Column:
    """Nothing is guessed about decimal marks or gaps, as it is in a file."""
    try:
        return pc.utf8_trim_whitespace(cells).cast(pa.float64())
    except pa.ArrowInvalid as error:
        raise arrow.ColumnError(name, f"holds text that is not a number ({error})") from None
