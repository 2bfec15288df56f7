"""What every file format offers to a `Table`."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..columns import quote_all

INDEX = "an unnamed index or row label"


class FileError(ValueError):
    """A problem with a file, told in one line."""


def file_error(path: Path, problem: str, place: str = "") -> FileError:
    """Build the error "path, place: problem"."""
    message = f"{path}, {place}: {problem}" if place else f"{path}: {problem}"
    return FileError(" ".join(message.splitlines()))


@dataclass(frozen=True)
class Options:
    """What the user said about the format; None means "work it out"."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    sheet: str | None = None
    keep_empty_rows: bool = False


@dataclass(frozen=True)
class Request:
    """What to read from a file."""

    names: Sequence[str]  # as numbers
    id_name: str | None = None  # as text
    lengths: Mapping[str, int] = field(default_factory=dict)  # of the columns that hold vectors
    parts: Sequence[int] | None = None  # positions in `DataFile.part_sizes`; None is all


class Kind(IntEnum):
    """What a column holds. Where the files of a folder differ, the highest kind counts."""

    EMPTY = 0
    TEXT = 1
    LIST = 2
    NUMBER = 3


class Chunk(NamedTuple):
    """As many rows as the format likes to read at once."""

    values: np.ndarray
    ids: list[str] | None
    locate: Callable[[int], str]  # from a row of this chunk to "line 12"


class DataFile(ABC):
    """One file. It is open only while it is being read."""

    options: tuple[str, ...] = ()  # those of `Options` that can change how it is read

    def __init__(self, path: Path) -> None:
        self.path = path
        self.names: list[str] = []
        self.has_names = False
        self.has_rows = False
        self.set_aside: dict[str, str] = {}  # columns that are features only if named, and what they are
        self.notices: list[str] = []

    @abstractmethod
    def survey(self, names: Sequence[str]) -> dict[str, Kind]:
        """Tell what each of these columns holds, reading no more than it takes."""

    @abstractmethod
    def chunks(self, request: Request) -> Iterator[Chunk]:
        """Read the rows in order."""

    def part_sizes(self) -> list[float]:
        """The bytes in each run of rows that can be read without the others."""
        return [self.path.stat().st_size]

    def vector_length(self, name: str) -> int | None:
        """The length of a column's vectors, if its first rows hold floats in lists of one length; 0 if only nulls."""
        return None

    def is_single_precision(self, names: Sequence[str]) -> bool:
        """Whether the file stores all these columns as float32 or float16."""
        return False

    def name_columns(self, written: Sequence[str]) -> None:
        """Set `names` from the names in the file, filling in blanks and numbering repeats."""
        written = [name.strip() for name in written]
        taken = set(written)
        seen: Counter[str] = Counter()
        renamed = []
        for position, name in enumerate(written):
            unique = name
            if not name or seen[name]:
                stem = unique = name or f"x{position}"
                suffix = 0
                while unique in taken:
                    suffix += 1
                    unique = f"{stem}.{suffix}"
                taken.add(unique)
                if name:
                    renamed.append(unique)
            seen[name] += 1
            self.names.append(unique)
        self.has_names = any(written)
        if renamed:
            self.notices.append(f"repeated column names were numbered: {quote_all(renamed)}")
