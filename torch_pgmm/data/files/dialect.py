"""Splitting lines into fields, and finding the delimiter that does it."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from ..columns import quote
from .data_file import Options, file_error
from .layout import SAMPLE_ROWS, Row, usual_width
from .spelling import is_number, is_word

SPACES = " "  # stands for any run of spaces and tabs
DELIMITERS = (",", "\t", ";", "|", SPACES)  # a tie goes to the earlier one
NO_DELIMITER = "\x1f"  # for a single column whose cells hold commas or spaces
DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": SPACES, "comma": ",", "semicolon": ";"}
FENCE = re.compile(r"^ *(?:`{3,}|~~~) *[\w.+-]* *$", re.MULTILINE)  # of a block of code in Markdown
SAMPLE_CELLS = 20_000  # bounds the time to try a delimiter on a wide file


def squeeze_spaces(text: str) -> str:
    """Leave one space between fields and none around a line; `replace` is much faster than a regex."""
    text = text.replace("\t", " ")
    while "  " in text:
        text = text.replace("  ", " ")
    return text.replace("\n ", "\n").replace(" \n", "\n").strip(" ")


def split_rows(
    path: Path, text: str, delimiter: str, first_line: int = 1, full_width: int | None = None
) -> Iterator[Row]:
    """Yield the rows of a text that are not blank, or that have `full_width` cells. The slow, forgiving way."""
    lines = io.StringIO(text).readlines()
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    start = 0
    try:
        for cells in reader:
            if reader.line_num > start + 1:
                # A stray quote swallows the rows up to the next one, where the strict rules notice.
                record = lines[start : reader.line_num]
                list(csv.reader(record, delimiter=delimiter, skipinitialspace=True, strict=True))
            row = Row(first_line + start, first_line + reader.line_num - 1, cells)
            if lines[start].strip() and (not row.is_blank or len(cells) == full_width):
                yield row
            start = reader.line_num
    except csv.Error as error:
        problem = f"has a quote that is never closed, or an overlong cell ({error}); correct the line"
        raise file_error(path, problem, f"line {first_line + start}") from error


def sample_rows(path: Path, text: str, delimiter: str, first_line: int) -> list[Row]:
    """The first rows of a text: fewer when they are wide, and only those above a broken quote."""
    rows: list[Row] = []
    n_cells = 0
    text = squeeze_spaces(text) if delimiter == SPACES else text
    try:
        for row in islice(split_rows(path, text, delimiter, first_line), SAMPLE_ROWS):
            rows.append(row)
            n_cells += len(row.cells)
            if n_cells > SAMPLE_CELLS and len(rows) >= 10:
                break
    except ValueError:
        pass  # reading the data reports it, if this delimiter is the one chosen
    return rows


def read_sep_line(text: str) -> str | None:
    """The delimiter that a first line such as `sep=;` declares to Excel."""
    match = re.match(r'"?sep=([ -~\t])"?[,;\t ]*\n', text, re.IGNORECASE)
    return match[1] if match else None


def find_fence(text: str) -> re.Match[str] | None:
    """The first line that is a Markdown fence. One inside a quoted cell is that cell's text."""
    if "```" not in text and "~~~" not in text:
        return None
    n_quotes = position = 0
    for fence in FENCE.finditer(text):
        n_quotes, position = n_quotes + text.count('"', position, fence.start()), fence.start()
        if n_quotes % 2 == 0:
            return fence
    return None


def fenced_block(text: str) -> str | None:
    """The text of the first fenced block, below empty lines that keep the line numbers; None if there is no block."""
    if not (opening := find_fence(text)) or not (block := text[opening.end() :]).strip():
        return None
    if any(map(is_number, re.split(r"[,;|\t\n]", text[: opening.start()]))):
        return None  # rows above the fence must not be passed over as prose
    closing = find_fence(block)
    return "\n" * text.count("\n", 0, opening.end()) + block[: closing.start() if closing else None]


def check_delimiter(path: Path, requested: str) -> str:
    """Resolve the user's name for a delimiter."""
    delimiter = DELIMITER_NAMES.get(requested.lower(), requested)
    if len(delimiter) != 1 or not delimiter.isascii() or delimiter in '"\r\n\0':
        problem = f"cannot split at {requested!r}; give --delimiter one ASCII character, tab or space"
        raise file_error(path, problem)
    return delimiter


def find_delimiter(path: Path, text: str, options: Options) -> str:
    """Pick the delimiter under which most of the text reads as numbers in rows of equal length."""
    samples = {mark: sample_rows(path, text, mark, 1) for mark in (*DELIMITERS, NO_DELIMITER)}
    samples = {mark: rows for mark, rows in samples.items() if mark in text or mark in ("," + NO_DELIMITER)}
    last_line = min((rows[-1].line for rows in samples.values() if len(rows) >= 10), default=len(text))
    scores = {mark: _score([row for row in rows if row.line <= last_line]) for mark, rows in samples.items()}
    if options.decimal is not None and scores[NO_DELIMITER] == max(scores.values()):
        is_one_number = options.decimal == "," or any(is_word(r.cells[0]) for r in samples[NO_DELIMITER][:1])
        if is_one_number:
            return NO_DELIMITER
    delimiter = max(scores, key=lambda mark: scores[mark])
    if delimiter == NO_DELIMITER and any(len(row.cells) > 1 for row in samples[","]):
        delimiter = ","  # "1,2" above "3" is a short row unless the user says that it is a decimal
    if delimiter in (",", SPACES) and options.header is not False:
        _refuse_split_numbers(path, samples[delimiter], delimiter)
    return delimiter


def _score(rows: list[Row]) -> tuple[float, int]:
    if not rows:
        return 0, 0
    width = usual_width(rows)
    full = [row.cells for row in rows if len(row.cells) == width and not row.is_comment]
    # The 1 is for the delimiter, so that "1,5" scores the same as one number and as two.
    n_numeric_characters = sum(len(cell.strip()) + 1 for cells in full for cell in cells if is_number(cell))
    has_header = width > 1 and any(sum(map(is_word, cells)) >= max(2, width - 1) for cells in full[:1])
    is_named = has_header and not any(map(is_number, full[0]))
    return n_numeric_characters * (2 if is_named else 1), width if not n_numeric_characters else 0


def _refuse_split_numbers(path: Path, rows: list[Row], delimiter: str) -> None:
    """Stop at a single name above lines such as "1,5", which are one number or two."""
    rows = [row for row in rows if not row.is_comment]
    if not rows or len(rows[0].cells) > 1 or not is_word(rows[0].cells[0]):
        return
    split = [row for row in rows[1:] if len(row.cells) > 1]
    if split and all(is_number(delimiter.join(row.cells)) for row in split):
        cell = quote(delimiter.join(split[0].cells))
        problem = f"{cell} may be one number or several; pass --decimal for one, or --delimiter for several"
        raise file_error(path, problem, f"line {split[0].line}")
