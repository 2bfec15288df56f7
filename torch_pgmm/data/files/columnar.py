"""From Arrow columns, typed or text, to numbers: the part that text, Excel and Parquet files share."""

from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from ..arrow import ColumnError, as_features, is_numeric, is_text
from ..columns import quote
from .data_file import Chunk, DataFile, Kind, Request, file_error
from .spelling import (
    FOREIGN_NUMERAL,
    GROUPING,
    MINUS,
    MISSING,
    NUMBER,
    NUMBER_LIKE,
    OTHER_MARK,
    PADDING,
    UNDECODABLE,
    in_ascii_digits,
    is_number,
)

MIN_JUDGED_CELLS = 20  # a column with fewer filled cells so far is not judged yet


class Piece(NamedTuple):
    """Consecutive rows of a file, by column."""

    columns: dict[str, pa.Array]
    ids: pa.Array | None
    locate: Callable[[int], str]


def trim(cells: pa.Array) -> pa.Array:
    """Strip the padding of text cells, spell digits in ASCII, and turn every spelling of a gap into null."""
    cells = pc.utf8_trim(cells, PADDING)
    if pc.string_is_ascii(cells).false_count and count_matches(cells, FOREIGN_NUMERAL):
        cells = pa.array([cell and in_ascii_digits(cell) for cell in cells.to_pylist()], pa.string())
    return pc.if_else(pc.is_in(cells, pa.array(list(MISSING))), None, cells)


def count_matches(cells: pa.Array, pattern: str) -> int:
    return pc.match_substring_regex(cells, pattern).true_count


def tally(column: pa.Array) -> Counter[str]:
    """Count the numbers and the words of a column, in all and without repeats."""
    if is_numeric(column.type):
        return Counter(numbers=pc.is_null(column, nan_is_null=True).false_count)
    if not is_text(column.type):
        return Counter(words=len(column) - column.null_count)
    cells = trim(column).drop_null()
    distinct = cells.unique()
    numbers = distinct.filter(pc.match_substring_regex(distinct, NUMBER_LIKE))
    n_numbers = pc.is_in(cells, numbers).true_count
    return Counter(
        numbers=n_numbers,
        words=len(cells) - n_numbers,
        distinct_numbers=len(numbers),
        distinct_words=len(distinct) - len(numbers),
    )


def judge(counts: Counter[str]) -> Kind:
    if not counts["numbers"]:
        return Kind.TEXT if counts["words"] else Kind.EMPTY
    # One word, however often it comes, does not make text of a column of measurements.
    is_mostly_numbers = counts["numbers"] >= counts["words"]
    is_varied = counts["distinct_numbers"] > counts["distinct_words"]
    return Kind.NUMBER if is_mostly_numbers or is_varied else Kind.TEXT


class ColumnarFile(DataFile):
    """A file whose columns can hold anything."""

    def __init__(self, path: Path, decimal: str | None) -> None:
        super().__init__(path)
        self.decimal = decimal  # None until a cell shows which mark the file uses
        self.sample_cells: list[str] = []  # from all columns, for when the chosen ones leave the mark open
        self.point_may_group = False  # whether 1.234 could well mean 1234 here

    @abstractmethod
    def pieces(self, request: Request) -> Iterator[Piece]:
        """Read these columns, each either as text or in a type of its own."""

    def survey(self, names: Sequence[str]) -> dict[str, Kind]:
        counts: dict[str, Counter[str]] = {name: Counter() for name in names}
        undecided = list(names)
        for piece in self.pieces(Request(names)):
            for name in undecided:
                counts[name] += tally(piece.columns[name])
            undecided = [n for n in undecided if counts[n]["numbers"] + counts[n]["words"] < MIN_JUDGED_CELLS]
            if not undecided:
                break
        return {name: judge(counts[name]) for name in names}

    def chunks(self, request: Request) -> Iterator[Chunk]:
        for columns, ids, locate in self.pieces(request):
            texts = {name: trim(cells) for name, cells in columns.items() if is_text(cells.type)}
            self.decimal = self.decimal or self._find_decimal(list(texts.values()))
            try:
                named = [(name, texts.get(name, columns[name])) for name in request.names]
                values = as_features(named, request.lengths, self._parse)
            except ColumnError as error:
                column = f"column {quote(error.name)}"
                if error.row is None:
                    raise file_error(self.path, f"{error}; leave it out with --exclude or --columns", column) from None
                raise file_error(self.path, str(error), f"{locate(error.row)}, {column}") from None
            yield Chunk(values, None if ids is None else self._to_ids(ids, locate), locate)

    def _find_decimal(self, columns: list[pa.Array]) -> str | None:
        """Let the cells that are numbers under only one of the two marks vote."""
        if not columns:
            return None
        cells = pa.concat_arrays(columns)
        cells = cells.filter(pc.match_substring_regex(cells, "[.,]"))
        if not len(cells):
            return None
        for voters in (cells, trim(pa.array(self.sample_cells, pa.string()))):
            if lead := count_matches(voters, NUMBER["."]) - count_matches(voters, NUMBER[","]):
                return "." if lead > 0 else ","
        return None if self.point_may_group or count_matches(cells, ",") else "."

    def _parse(self, name: str, cells: pa.Array) -> pa.Array:
        decimal = self.decimal or "."
        is_valid = pc.match_substring_regex(cells, NUMBER[decimal])
        if self.decimal is None:
            is_valid = pc.and_not(is_valid, pc.match_substring_regex(cells, "[.,]"))
        if is_valid.false_count:
            row = pc.index(is_valid, False).as_py()
            raise ColumnError(name, self._explain(cells[row]), row)
        cells = pc.replace_substring(pc.replace_substring(cells, OTHER_MARK[decimal], ""), ",", ".")
        try:
            return cells.cast(pa.float64())
        except pa.ArrowInvalid:
            for pattern, plain in ((f"[{GROUPING}]", ""), (f"[{MINUS}]", "-"), ("[dD]", "e")):
                cells = pc.replace_substring_regex(cells, pattern, plain)
            return cells.cast(pa.float64())

    def _explain(self, scalar: pa.Scalar) -> str:
        cell = scalar.as_py()
        if UNDECODABLE in cell:
            return f"{quote(cell)} has bytes of another encoding; name the right one with --encoding"
        if any(pc.match_substring_regex(scalar, pattern).as_py() for pattern in NUMBER.values()):
            if self.decimal is None:
                return (
                    f"{quote(cell)} is ambiguous, as its mark may set off decimals or thousands; "
                    "pass --decimal . or --decimal ,"
                )
            return (
                f"{quote(cell)} does not fit the decimal mark {self.decimal!r} used for this file; "
                "correct the cell, or set the mark with --decimal"
            )
        remedy = "correct or empty the cell"
        if is_number(cell):
            remedy = "write a negative number as -1.5" if cell.endswith(("-", ")")) else "remove the unit"
        return f"{quote(cell)} is not a plain number; {remedy}, or leave the column out with --exclude"

    def _to_ids(self, ids: pa.Array, locate: Callable[[int], str]) -> list[str]:
        if not is_text(ids.type):
            return ["" if cell is None else str(cell) for cell in ids.to_pylist()]
        if (row := pc.index(pc.match_substring(ids, UNDECODABLE), True).as_py()) >= 0:
            raise file_error(self.path, self._explain(ids[row]), locate(row))
        return ids.fill_null("").to_pylist()
