"""Delimited text. Arrow parses it in spans of whole lines, so that every error can name its line."""

import re
from collections.abc import Iterator, Sequence
from functools import partial, reduce
from itertools import islice
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from .columnar import ColumnarFile, Piece
from .data_file import Options, Request, file_error
from .decoding import find_encoding, open_text
from .dialect import (
    SPACES,
    check_delimiter,
    fenced_block,
    find_delimiter,
    find_fence,
    read_sep_line,
    sample_rows,
    split_rows,
    squeeze_spaces,
)
from .layout import TOTAL_LABELS, Row, find_layout, refuse_totals
from .spelling import MISSING, UNDECODABLE

SPAN_CHARACTERS = 1 << 20  # parsed at once; an irregular line sends only its own span to Python's parser
SAMPLE_LINES = 2000  # searched for the first rows, which may follow long comments
END_OF_FILE = "\x1a"  # old Windows programs end a file with Ctrl-Z


class TextFile(ColumnarFile):
    """One CSV, TSV or other text file."""

    options = ("encoding", "delimiter", "decimal", "header")

    def __init__(self, path: Path, options: Options) -> None:
        super().__init__(path, options.decimal)
        self._keeps_empty_rows = options.keep_empty_rows
        self._encoding, is_guess = find_encoding(path, options.encoding)
        if is_guess:
            self.notices.append(f"is not UTF-8 and was read as {self._encoding}; if wrong, use --encoding")
        with open_text(path, self._encoding) as file:
            head = (file.read(SPAN_CHARACTERS) + file.readline(SPAN_CHARACTERS * 16)).rstrip(END_OF_FILE)
        if head.count("\0") > 1 + len(head) / 1000:  # a few can sit in the cells of a database dump
            problem = "is not text, Parquet, .npy or a workbook; export it as one of these, or set --encoding"
            raise file_error(path, problem)

        head = head.lstrip("\N{ZERO WIDTH NO-BREAK SPACE}")
        head = "\n".join(head.split("\n", SAMPLE_LINES)[:SAMPLE_LINES])
        self._is_fenced = (block := fenced_block(head)) is not None
        if block is not None:
            head = block
            self.notices.append("read only the text inside its Markdown fence")
        if declared := read_sep_line(head):
            head = head[head.index("\n") :]
        requested = options.delimiter or declared
        self._delimiter = check_delimiter(path, requested) if requested else find_delimiter(path, head, options)
        self.point_may_group = self._delimiter == ";"
        rows = sample_rows(path, head, self._delimiter, 1)
        if not rows:
            next(split_rows(path, head, self._delimiter), None)  # raises if a broken quote is the cause
            return
        self._layout = find_layout(path, rows, options.header)
        self._layout.apply_to(self)
        self.sample_cells = [c for row in rows if row.line > self._layout.skipped_lines for c in row.cells][:2000]
        if UNDECODABLE in "".join(self.names) and not is_guess:
            raise file_error(path, f"the header is not valid {self._encoding}; set --encoding")
        if len(self.names) == 1 and "\n\n" in head.split("\n", self._layout.skipped_lines)[-1].strip():
            self.notices.append("skipped blank lines; in a single column, write NA for a missing value")
        self.has_rows = next(self.pieces(Request(self.names[:1])), None) is not None

    def pieces(self, request: Request) -> Iterator[Piece]:
        names, id_name = request.names, request.id_name
        first_line, text = 1, ""
        for first_line, n_lines, text in self._spans():
            columns = self._read_numbers(text, n_lines, names, id_name)
            if columns is None:
                columns = self._read_cells(text, n_lines) or self._read_slowly(text, first_line)
            if len(columns[names[0]]):
                ids = None if id_name is None else pc.utf8_trim(columns[id_name], " ")
                yield Piece({name: columns[name] for name in names}, ids, partial(self._locate, text, first_line))
        if text.rstrip(",;\t\n ").rpartition("\n")[2].lstrip('" ').lower().startswith(TOTAL_LABELS):
            refuse_totals(self.path, list(self._rows(text, first_line)))

    def _spans(self) -> Iterator[tuple[int, int, str]]:
        """Yield the data in spans that end outside quotes, with their first line and number of lines."""
        size = max(SPAN_CHARACTERS, 1024 * len(self.names))
        line = self._layout.skipped_lines + 1
        with open_text(self.path, self._encoding) as file:
            for _ in range(self._layout.skipped_lines):
                file.readline()
            while text := (file.read(size) + file.readline()).rstrip(END_OF_FILE):
                if self._is_fenced and (closing := find_fence(text)):
                    if find_fence(text[closing.end() :] + file.read()):
                        raise file_error(self.path, "has several fenced blocks; keep only the one with the table")
                    if not (text := text[: closing.start()]):
                        return
                opening = self._find_open_quote(text)
                while opening is not None:
                    more = file.readline()
                    if not more or len(text) - opening > SPAN_CHARACTERS:
                        place = "line " + str(line + text.count("\n", 0, opening))
                        raise file_error(self.path, "has a quote that is never closed; correct it", place)
                    text += more
                    opening = self._find_open_quote(text, opening) if '"' in more else opening
                n_lines = text.count("\n") + (not text.endswith("\n"))
                yield line, n_lines, squeeze_spaces(text) if self._delimiter == SPACES else text
                line += n_lines

    def _find_open_quote(self, text: str, start: int = 0) -> int | None:
        if '"' not in text:
            return None
        # A quote opens a cell only at its start: the one in 5" is an ordinary character.
        inside_cell = "[^\n" + re.escape(self._delimiter) + ("\t]" if self._delimiter == SPACES else "]")
        closed = re.compile(f'(?:[^"]++|(?<={inside_cell})"|"(?:[^"]++|"")*+")*+').match(text, start)
        return closed.end() if closed and closed.end() < len(text) else None

    def _read_numbers(
        self, text: str, n_lines: int, names: Sequence[str], id_name: str | None
    ) -> dict[str, pa.Array] | None:
        """The fast way, for plain numbers."""
        if self.decimal is None and "." in text and self._has_points(text, n_lines, names):
            return None  # the cells have yet to show what a point means
        types = dict.fromkeys(names, pa.float64()) | ({} if id_name is None else {id_name: pa.string()})
        columns = self._parse_span(text, n_lines, types)
        if columns is None:
            return None
        if all(columns[name].null_count for name in names if name != id_name):
            gaps = [columns[name].is_null() for name in names if name != id_name]
            if not gaps or reduce(pc.and_, gaps).true_count:
                return None  # only the text can tell a row of NA from a row of delimiters
        return columns

    def _has_points(self, text: str, n_lines: int, names: Sequence[str]) -> bool:
        columns = self._parse_span(text, n_lines, dict.fromkeys(names, pa.string()))
        return columns is None or any(pc.match_substring(c, ".").true_count for c in columns.values())

    def _read_cells(self, text: str, n_lines: int) -> dict[str, pa.Array] | None:
        """The middle way, for rows of equal length with any text in them."""
        columns = self._parse_span(text, n_lines, dict.fromkeys(self.names, pa.string()))
        if columns is None:
            return None
        is_blank = reduce(pc.and_, (pc.equal(pc.utf8_trim_whitespace(c), "") for c in columns.values()))
        if not is_blank.true_count:
            return columns
        if len(columns) == 1:
            return None  # Arrow does not tell a line of spaces from a quoted empty cell
        if self._keeps_empty_rows:
            return columns
        return {name: cells.filter(pc.invert(is_blank)) for name, cells in columns.items()}

    def _parse_span(self, text: str, n_lines: int, types: dict[str, pa.DataType]) -> dict[str, pa.Array] | None:
        # Real names are stripped, so these cannot clash with them.
        trailing = {f" {i}": pa.string() for i in range(len(self.names), self._layout.n_fields)}
        data = text.encode()
        try:
            table = csv.open_csv(
                pa.BufferReader(data),
                csv.ReadOptions(column_names=[*self.names, *trailing], block_size=len(data) + 1, use_threads=False),
                csv.ParseOptions(delimiter=self._delimiter, newlines_in_values='"' in text),
                csv.ConvertOptions(
                    column_types=types | trailing,
                    include_columns=[*types, *trailing],
                    null_values=list(MISSING),
                    decimal_point=self.decimal or ".",
                ),
            ).read_all()
        except pa.ArrowInvalid:
            return None
        if '"' in text and table.num_rows != n_lines:
            return None  # a stray quote may have swallowed rows
        if any(pc.any(pc.not_equal(table[name], "")).as_py() for name in trailing):
            return None
        return {name: table[name].combine_chunks() for name in types}

    def _read_slowly(self, text: str, first_line: int) -> dict[str, pa.Array]:
        """The slow way, for comments and odd blank lines among the rows, and for finding a ragged row."""
        rows = [row.cells for row in self._rows(text, first_line)]
        return {name: pa.array([cells[i] for cells in rows], pa.string()) for i, name in enumerate(self.names)}

    def _rows(self, text: str, first_line: int) -> Iterator[Row]:
        width = len(self.names)
        full_width = self._layout.n_fields if self._keeps_empty_rows else None
        for row in split_rows(self.path, text, self._delimiter, first_line, full_width):
            if len(row.cells) != width and row.is_comment:
                continue
            if len(row.cells) < width or "".join(row.cells[width:]).strip():
                problem = (
                    f"has {len(row.cells)} field(s) where the table has {width}; "
                    "correct or delete the line, or check --delimiter and --header"
                )
                raise file_error(self.path, problem, f"line {row.line}")
            yield row

    def _locate(self, text: str, first_line: int, row: int) -> str:
        return f"line {next(islice(self._rows(text, first_line), row, None)).line}"
