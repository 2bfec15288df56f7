"""Columns of whole numbers that are unlikely to be measurements: row numbers, ids, dates and class labels."""

import re
from collections.abc import Sequence

import numpy as np

SAMPLE_ROWS = 65536  # one block of a file, so that the look costs no second read
ID_WORDS = {"id", "uid", "pk", "rowid", "userid"}
SERIAL_WORDS = {"index", "idx", "key", "no", "nr", "num", "number", "row", "serial"}  # also names of measurements
DATE_WORDS = {"date", "datetime", "timestamp"}
TIME_WORDS = {"day", "week", "month", "birthday", "dob", "created", "updated"}  # also names of small counts
MIN_SERIAL_DATE = 10_000  # 1927 in a spreadsheet's count of days. Unix times and 20240301 are larger.
LABEL_WORDS = {"label", "labels", "class", "target", "cluster", "category", "group", "species", "type", "outcome"}
MIN_SERIAL_ROWS = 20  # among fewer, whole numbers can all differ and leave few gaps by chance
MAX_CLASSES = 20  # more different values are likelier a count than classes


def find_lookalikes(values: np.ndarray, names: Sequence[str], has_names: bool = True) -> dict[str, str]:
    """What each such column of the (n, d) first rows looks like."""
    is_whole = _is_whole(values[:MIN_SERIAL_ROWS])
    is_whole[is_whole] = _is_whole(values[:, is_whole])
    found = {}
    for i in np.flatnonzero(is_whole).tolist():
        name, column = names[i], values[:, i]
        column = column[~np.isnan(column)]
        if not len(column) or name.endswith("]"):  # an element of a vector
            continue
        words = [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+", name)] or [""]
        codes = np.unique(column)
        # Whole numbers at the edge of a table of fractions are where a label goes.
        stands_out = i in (0, len(names) - 1) and is_whole.sum() == 1 < len(names)
        is_named_label = words[-1] in LABEL_WORDS or (name == "y" and "x" not in names and len(codes) <= MAX_CLASSES)
        if _counts_rows(column, codes):
            found[name] = "a row number"
        elif ID_WORDS & {words[0], words[-1]} or (
            words[-1] in SERIAL_WORDS and len(codes) == len(column) >= MIN_SERIAL_ROWS
        ):
            found[name] = "an id"
        elif words[-1] in DATE_WORDS or (
            words[-1] in TIME_WORDS and "per" not in words and codes[0] >= MIN_SERIAL_DATE
        ):
            found[name] = "a date"
        elif (is_named_label and 2 * len(codes) <= len(column)) or (
            stands_out and _are_codes(column, codes) and (not has_names or _is_in_runs(column, codes))
        ):
            found[name] = "a class label"
    return found


def _is_whole(values: np.ndarray) -> np.ndarray:
    return ((values == values.round()) | np.isnan(values)).all(axis=0)


def _counts_rows(column: np.ndarray, codes: np.ndarray) -> bool:
    """Whether no value repeats although half of the range is taken, as after shuffling or filtering a count."""
    return len(codes) == len(column) >= MIN_SERIAL_ROWS and codes[-1] - codes[0] < 2 * len(codes)


def _are_codes(column: np.ndarray, codes: np.ndarray) -> bool:
    """Whether the values are 0, 1, 2, ... or 1, 2, 3, ..., few and often repeated. -1 may stand for noise."""
    is_few = 2 <= len(codes) <= min(MAX_CLASSES, len(column) / 5)
    return is_few and codes[0] in (-1, 0, 1) and codes[-1] - codes[0] < len(codes)


def _is_in_runs(column: np.ndarray, codes: np.ndarray) -> bool:
    """Whether the rows come one class after another. A rare value at the end does that by chance."""
    runs = np.diff(np.flatnonzero(np.diff(column, prepend=np.nan, append=np.nan)))
    return len(runs) == len(codes) and runs.min() >= 5
