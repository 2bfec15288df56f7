"""Workbooks. Cells are turned into text, so that a sheet follows the rules of a text file."""

import warnings
import zipfile
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from decimal import Decimal
from functools import partial
from itertools import islice
from math import isfinite
from pathlib import Path
from typing import Any

import pyarrow as pa
import python_calamine as calamine

from ..columns import quote, quote_all
from .columnar import ColumnarFile, Piece
from .data_file import Options, Request, file_error
from .layout import SAMPLE_ROWS, Row, find_layout, refuse_totals

PIECE_ROWS = 1024  # held as Python strings at a time


def as_text(value: Any) -> str:
    return "" if value is None else str(value)


def as_number_text(value: Any) -> str:
    """Spell a stored 1.234 as 1234e-3, which means the same under either decimal mark."""
    if not isinstance(value, float) or not isfinite(value):
        return as_text(value)
    sign, digits, exponent = Decimal(repr(value)).as_tuple()
    return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"


def is_formula(value: Any) -> bool:
    return isinstance(value, str) and value.startswith("=")


def locate_in_sheet(numbers: Sequence[int], row: int) -> str:
    return f"row {numbers[row]}"


def open_workbook(path: Path, options: Options) -> "SheetFile":
    """calamine would read .xlsx too, but it gives errors and uncomputed formulas as empty cells."""
    with _reporting_damage(path), path.open("rb") as file:
        members = zipfile.ZipFile(file).namelist() if file.read(2) == b"PK" else None
    is_xlsx = members is not None and not {"content.xml", "xl/workbook.bin"} & set(members)
    return (XlsxFile if is_xlsx else CalamineFile)(path, options)


@contextmanager
def _reporting_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # the zip and XML layers have no common error class
        problem = f"is not a readable workbook ({error}); unpack it, remove its password, or save it as .xlsx or CSV"
        raise file_error(path, problem) from error


class SheetFile(ColumnarFile):
    """One sheet of a workbook."""

    options = ("decimal", "header", "sheet")

    def __init__(self, path: Path, options: Options) -> None:
        super().__init__(path, options.decimal)
        self._sheet = self._choose_sheet(options.sheet)
        sample = list(islice(self._rows(), SAMPLE_ROWS))
        if not sample:
            return
        self._margin = min(next(i for i, v in enumerate(values) if as_text(v).strip()) for _, values in sample)
        width = max(len(values) for _, values in sample)
        rows = [Row(n, n, [as_text(v) for v in self._fit(values, width - self._margin)]) for n, values in sample]
        self._layout = find_layout(path, rows, options.header, unit="row")
        self._layout.apply_to(self)
        self.has_rows = rows[-1].line > self._layout.skipped_lines

    @abstractmethod
    def _sheets(self) -> dict[str, bool]:
        """The titles, and whether each sheet is visible."""

    @abstractmethod
    def _values(self, title: str, data_only: bool = False) -> Iterator[Sequence[Any]]:
        """All rows from the first. With `data_only`, no cell is a formula."""

    def _choose_sheet(self, requested: str | None) -> str:
        titles = list(sheets := self._sheets())
        if requested is not None:
            if requested not in titles:
                problem = f"has no sheet {quote(requested)}; give --sheet one of {quote_all(titles)}"
                raise file_error(self.path, problem)
            return requested
        if len(titles) == 1:
            return titles[0]
        if not titles:
            raise file_error(self.path, "has no sheet of cells; check that it is the right file")
        chosen = next((title for title in titles if sheets[title] and self._has_numbers(title)), titles[0])
        self.notices.append(f"read the sheet {quote(chosen)} of {quote_all(titles)}; --sheet picks another")
        return chosen

    def _has_numbers(self, title: str) -> bool:
        return any(type(value) in (int, float) for row in islice(self._values(title), SAMPLE_ROWS) for value in row)

    def _rows(self) -> Iterator[tuple[int, list[Any]]]:
        """Yield the rows that are not blank. A formula gives its saved result, or else stays text."""
        results = enumerate(self._values(self._sheet, data_only=True), 1)  # not even opened until a formula turns up
        for number, cells in enumerate(self._values(self._sheet), 1):
            values = [getattr(cell, "text", cell) for cell in cells]  # array formulas are objects
            if any(map(is_formula, values)):
                saved = next(row for n, row in results if n == number)
                values = [v if result is None else result for v, result in zip(values, saved, strict=True)]
            while values and not as_text(values[-1]).strip():
                values.pop()
            if values:
                yield number, values

    def _fit(self, values: list[Any], width: int) -> list[Any]:
        return (values[self._margin :] + [None] * width)[:width]

    def pieces(self, request: Request) -> Iterator[Piece]:
        names, id_name, width = request.names, request.id_name, len(self.names)
        rows = (row for row in self._rows() if row[0] > self._layout.skipped_lines)
        labels: list[Row] = []
        while batch := list(islice(rows, PIECE_ROWS)):
            for number, values in batch:
                if len(values) > self._margin + width or any(map(as_text, values[: self._margin])):
                    problem = "has a cell outside the table's columns; delete it, or give its column a name"
                    raise file_error(self.path, problem, f"row {number}")
            by_column = zip(*(self._fit(values, width) for _, values in batch), strict=True)
            cells = dict(zip(self.names, by_column, strict=True))
            columns = {name: pa.array(map(as_number_text, cells[name]), pa.string()) for name in names}
            ids = None if id_name is None else pa.array(map(as_text, cells[id_name]), pa.string())
            yield Piece(columns, ids, partial(locate_in_sheet, [number for number, _ in batch]))
            labels = labels[-1:] + [Row(n, n, [as_text(values[self._margin])]) for n, values in batch]
        refuse_totals(self.path, labels, unit="row")


class XlsxFile(SheetFile):
    """An .xlsx file, streamed by openpyxl."""

    @contextmanager
    def _open(self, data_only: bool = False) -> Iterator[Any]:
        import openpyxl

        # Given a path, openpyxl insists on the extension.
        with _reporting_damage(self.path), self.path.open("rb") as file:
            with warnings.catch_warnings(action="ignore"):  # about styles, which are not used
                book = openpyxl.load_workbook(file, read_only=True, data_only=data_only)
            with closing(book):
                yield book

    def _sheets(self) -> dict[str, bool]:
        with self._open() as book:
            return {sheet.title: sheet.sheet_state == "visible" for sheet in book.worksheets}

    def _values(self, title: str, data_only: bool = False) -> Iterator[Sequence[Any]]:
        with self._open(data_only) as book:
            sheet = book[title]
            sheet.reset_dimensions()  # some programs record a wrong size, which would cut rows off
            yield from sheet.values


class CalamineFile(SheetFile):
    """An .xls, .xlsb or .ods file. The sheet is held in memory while it is read."""

    @contextmanager
    def _open(self) -> Iterator[calamine.CalamineWorkbook]:
        with _reporting_damage(self.path), self.path.open("rb") as file:
            yield calamine.CalamineWorkbook.from_filelike(file)

    def _sheets(self) -> dict[str, bool]:
        with self._open() as book:
            sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == calamine.SheetTypeEnum.WorkSheet]
        return {sheet.name: sheet.visible == calamine.SheetVisibleEnum.Visible for sheet in sheets}

    def _values(self, title: str, data_only: bool = False) -> Iterator[Sequence[Any]]:
        with self._open() as book:
            rows = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
        for row in rows:  # these formats store 8 as 8.0, which is another id or name
            yield [int(cell) if isinstance(cell, float) and cell.is_integer() else cell for cell in row]
