"""Names of features: a column `e` of vectors holds the features `e[0]`, `e[1]`, ..."""

import json
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress

NOT_VECTORS = "lists that are not floats of one length"
_ELEMENT = re.compile(r"(.*)\[\d+\]", re.DOTALL)


def feature_names(columns: Iterable[str], lengths: Mapping[str, int]) -> list[str]:
    """The features in these columns, given the length of those that hold vectors."""
    return [
        feature
        for name in columns
        for feature in ([f"{name}[{i}]" for i in range(lengths[name])] if name in lengths else [name])
    ]


def is_element(feature: str) -> bool:
    return bool(_ELEMENT.fullmatch(feature))


def columns_holding(features: Iterable[str], available: Collection[str]) -> list[str]:
    """The inverse of `feature_names`. A column that is itself called `e[0]` comes before the vector `e`."""
    columns: list[str] = []
    for name in features:
        if name in available or not (element := _ELEMENT.fullmatch(name)):
            columns.append(name)
        elif element[1] not in columns:
            columns.append(element[1])
    return columns


def vector_mismatch(wanted: Sequence[str], column: str, length: int | None) -> str | None:
    """What is wrong if elements of `column` are wanted, but not all in order: a longer vector is not cut to fit."""
    if column in wanted:
        return None
    elements = [name for name in wanted if (element := _ELEMENT.fullmatch(name)) and element[1] == column]
    if elements == feature_names([column], {column: length or 0}):
        return None
    holds = f"vectors of length {length}" if length else "no vectors (lists of floats)"
    return (
        f"column {column!r} holds {holds}, but the {len(elements)} feature(s) {elements[0]!r} to {elements[-1]!r} "
        "are wanted; a vector is read whole, so give vectors of that length"
    )


def index_names(names: Sequence[str], metadata: Mapping[bytes, bytes] | None) -> list[str]:
    """The columns that were the index of a pandas frame, given the metadata of an Arrow schema."""
    listed = []
    with suppress(KeyError, TypeError, ValueError):
        listed = list(json.loads((metadata or {})[b"pandas"])["index_columns"])
    return [name for name in names if name in listed or name.startswith("__index_level_")]


def printable(text: str) -> str:
    """Without line breaks, tabs or escape codes, which a name or a cell could hold."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def quote(cell: str) -> str:
    """Quote a cell for a message, cut short if it is long."""
    return repr(cell if len(cell) <= 60 else cell[:57] + "...")


def quote_all(names: Sequence[str], limit: int = 30) -> str:
    """List names for a message."""
    listed = ", ".join(map(quote, names[:limit]))
    return listed if len(names) <= limit else f"{listed} and {len(names) - limit} more"
