"""Where the table starts in a text file or a sheet: titles, the header, the first row of data."""

from collections import Counter
from pathlib import Path
from typing import NamedTuple

from ..columns import quote
from .data_file import INDEX, DataFile, file_error
from .spelling import is_integer, is_number, is_word

SAMPLE_ROWS = 200  # from which the layout is told: far more than titles take
TOTAL_LABELS = ("total", "totals", "grand total", "sum", "summe", "gesamt", "totaal", "totale")
COMMENT_MARKS = ("#", "//", "%")


class Row(NamedTuple):
    """A record with the first and the last line that it takes up, counted from 1."""

    line: int
    last_line: int
    cells: list[str]

    @property
    def is_blank(self) -> bool:
        """An empty line or only delimiters. A lone quoted empty cell is how one column shows a gap."""
        return self.cells != [""] and not any(cell.strip() for cell in self.cells)

    @property
    def is_comment(self) -> bool:
        return self.cells[0].lstrip().startswith(COMMENT_MARKS) and is_word(self.cells[0])


class Layout(NamedTuple):
    """The shape of a table."""

    names: list[str]  # as written; blank where the file gives none
    skipped_lines: int  # all lines above the data
    n_fields: int  # in a usual row, with the empty ones that trailing delimiters add
    has_index: bool
    notices: list[str]

    def apply_to(self, file: DataFile) -> None:
        file.name_columns(self.names)
        file.set_aside = {file.names[0]: INDEX} if self.has_index else {}
        file.notices += self.notices


def usual_width(rows: list[Row]) -> int:
    """The commonest number of fields in the rows that hold numbers; in a tie, a header's or the largest."""
    rows = [row for row in rows if not row.is_comment] or rows
    widths = Counter(len(row.cells) for row in rows)
    with_numbers = Counter(len(row.cells) for row in rows if any(map(is_number, row.cells)))
    return max(widths, key=lambda width: (with_numbers[width], widths[width], width))


def find_layout(path: Path, rows: list[Row], header: bool | None, unit: str = "line") -> Layout:
    """Work out the layout from the first rows that are not blank."""
    width = usual_width(rows)
    measured = _measured_columns(rows, width)
    n_above = next((i for i, row in enumerate(rows) if _is_data(row, width, measured)), len(rows))
    names_row = None
    if header is not False:
        names_row = _find_header(path, rows, n_above, width, measured, unit)
    if names_row is None:
        start = next((i for i, row in enumerate(rows[:n_above]) if _may_be_data(row, width, header)), n_above)
        rest = rows[start:]
        if rest and (header or (header is None and _has_default_names(rest))):
            names_row = rest[0]
        elif rest and header is None:
            _refuse_mixed_row(path, rest[0], width, measured, unit)

    notices = []
    if names_row is None:
        names, n_titles = [""] * width, start
        skipped_lines = rest[0].line - 1 if rest else rows[-1].last_line
        if header is None:
            notices.append("found no header, so the columns are x0, x1, ...; if there is one, use --header")
    else:
        n_titles, skipped_lines = rows.index(names_row), names_row.last_line
        names = _fit_names(names_row, [row.cells for row in rows[n_titles + 1 :] if len(row.cells) == width])
        if header is None and not any(map(is_word, names)):
            notices.append(f"took the numbers in {unit} {names_row.line} for names; if not, set --header")
        if (below := rows[n_titles + 1 :]) and {cell.strip() for cell in _pick(below[0], width, measured)} == {"-"}:
            notices.append(f"took the dashes in {unit} {below[0].line} for gaps; if they are units, delete them")
    if n_titles:
        title = quote(" ".join(rows[0].cells).strip())
        notices.append(f"skipped {n_titles} {unit}(s) above the table, starting with {title}")

    labels = [row.cells[0] for row in rows if row.line > skipped_lines]
    is_unnamed = any(names) and names[0] in ("", "Unnamed: 0")
    has_index = is_unnamed and all(is_integer(cell) or is_word(cell) for cell in labels)
    return Layout(names, skipped_lines, max(width, len(names)), has_index, notices)


def refuse_totals(path: Path, last_rows: list[Row], unit: str = "line") -> None:
    """Stop at a spreadsheet's closing row of sums, which would pass for one far outlier."""
    labels = [row.cells[0].strip(" :").lower() for row in last_rows]
    if len(labels) > 1 and labels[-1] in TOTAL_LABELS and labels[-1] not in labels[:-1]:
        label = quote(last_rows[-1].cells[0])
        problem = f"{label} looks like a row of sums; delete it, or relabel it if it is data"
        raise file_error(path, problem, f"{unit} {last_rows[-1].line}")


def _measured_columns(rows: list[Row], width: int) -> list[int]:
    """The columns that are not text: only there does a word give a header away."""
    full = [row.cells for row in rows if len(row.cells) == width and not row.is_comment]
    first = next((i for i, cells in enumerate(full) if any(map(is_number, cells))), None)
    if first is None:
        return list(range(width))
    columns = zip(*(full[first + 1 :] or full[first:]), strict=True)
    return [i for i, cells in enumerate(columns) if sum(map(is_number, cells)) >= sum(map(is_word, cells))]


def _pick(row: Row, width: int, columns: list[int]) -> list[str]:
    """The cells of a row that lie above these columns; a header may lack a name for the first."""
    cells = ["", *row.cells] if len(row.cells) == width - 1 else row.cells
    return [cells[i] for i in columns if i < len(cells)]


def _is_data(row: Row, width: int, measured: list[int]) -> bool:
    cells = _pick(row, width, measured)
    return len(row.cells) == width and any(map(is_number, cells)) and not any(map(is_word, cells))


def _may_be_data(row: Row, width: int, header: bool | None) -> bool:
    """Whether a row above the first clean one must not be passed over as a title."""
    if row.is_comment:
        return False
    is_padded_title = width > 1 and is_word(row.cells[0]) and not "".join(row.cells[1:]).strip()
    return not any(map(is_word, row.cells)) or (len(row.cells) == width and not is_padded_title)


def _find_header(path: Path, rows: list[Row], n_above: int, width: int, measured: list[int], unit: str) -> Row | None:
    """The fullest row of names among the `n_above` rows above the first clean row of data."""
    above = rows[:n_above]
    labels = [row.cells[0] for row in rows[n_above:]]

    def holds_names(row: Row) -> bool:
        cells = _pick(row, width, measured)
        is_title = width > 2 and not "".join(row.cells[1:]).strip()
        is_title |= width == 2 and len(row.cells) == 1 and not _are_row_labels(labels)
        return any(map(is_word, cells)) and not any(map(is_number, cells)) and not is_title

    def fullness(row: Row) -> tuple[bool, int]:
        fits = width - 1 <= len(row.cells) and not "".join(row.cells[width:]).strip()
        return fits, sum(map(is_word, row.cells))

    candidates = [row for row in above if holds_names(row) and not row.is_comment]
    comments = [row for row in above[-1:] if row.is_comment]
    readings = [*map(_uncomment, comments)]
    if _are_row_labels(labels):
        readings += [row for row in comments if row.cells[0] == "#"]  # the name of the row numbers
    commented = next((row for row in readings if len(row.cells) == width), None)
    if commented and holds_names(commented) and all(len(row.cells) < width for row in candidates):
        return comments[0]  # as numpy.savetxt writes it
    if not candidates:
        return None
    if not any(is_number(cell) for row in rows for cell in row.cells):
        return max(candidates, key=fullness)  # all is text, so only the position tells
    best = max(reversed(candidates), key=fullness)
    for row in candidates:
        is_sentence = width == 1 and len(row.cells[0].split()) > 2
        if row.last_line + 1 == best.line and fullness(row) == fullness(best) and not is_sentence:
            problem = (
                f"{quote(' '.join(row.cells))} and {quote(' '.join(best.cells))} both look like column "
                "names; keep one header, and delete or correct the other"
            )
            raise file_error(path, problem, f"{unit}s {row.line} and {best.line}")
    # A row of names with numbers among them, right above the data, beats a title of one cell.
    is_title = width > 1 and sum(bool(cell.strip()) for cell in best.cells) == 1
    return None if is_title and is_word(best.cells[0]) and best is not above[-1] else best


def _are_row_labels(cells: list[str]) -> bool:
    return all(map(is_word, cells)) or (all(map(is_integer, cells)) and len(set(cells)) == len(cells))


def _uncomment(row: Row) -> Row:
    first = row.cells[0].strip()
    if not first.startswith("#"):
        return row
    first = first.lstrip("# ")
    return row._replace(cells=[first, *row.cells[1:]] if first else row.cells[1:])


def _has_default_names(rows: list[Row]) -> bool:
    """Whether the first row is the 0, 1, 2, ... that pandas writes for a frame without names."""
    cells = [cell.strip() for cell in rows[0].cells]
    has_index = cells[0] == ""
    names = cells[has_index:]
    if not names or names != [str(i) for i in range(len(names))] or len(rows) < 2:
        return False
    if has_index:
        return rows[1].cells[0].strip() == "0"
    below = [cell for row in rows[1:] for cell in row.cells]
    return len(names) > 1 and not any(is_integer(cell.lstrip("-")) for cell in below)


def _refuse_mixed_row(path: Path, row: Row, width: int, measured: list[int], unit: str) -> None:
    if words := [cell for cell in _pick(row, width, measured) if is_word(cell)]:
        problem = (
            f"has both numbers and the word {quote(words[0])}, so it may be names or data; "
            "say which with --header true or --header false"
        )
        raise file_error(path, problem, f"{unit} {row.line}")


def _fit_names(header: Row, body: list[list[str]]) -> list[str]:
    """Line the names up with the data. What cannot be lined up is later reported as a ragged row."""
    if header.is_comment and not (body and len(_uncomment(header).cells) < len(body[0])):
        header = _uncomment(header)
    names = [cell.strip() for cell in header.cells]

    def is_filled(position: int) -> bool:
        return any(position < len(cells) and cells[position].strip() for cells in body)

    is_one_short = body and len(names) == len(body[0]) - 1 and is_filled(len(names))
    if is_one_short and _are_row_labels([cells[0] for cells in body]):
        names.insert(0, "")  # R and UCI give the row labels no name
    while len(names) > 1 and not names[-1] and not is_filled(len(names) - 1):
        names.pop()
    return names
