"""From the bytes of a text file, perhaps compressed, to text with plain line feeds."""

import bz2
import codecs
import gzip
import io
import lzma
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO, TextIO

from .data_file import file_error
from .spelling import UNDECODABLE

SAMPLE_BYTES = 1 << 20  # from which the encoding is told
OPENERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh91AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
FALLBACK_ENCODING = "cp1252"


@contextmanager
def open_bytes(path: Path) -> Iterator[BinaryIO]:
    """Open a file, decompressing it if its first bytes call for that."""
    with path.open("rb") as file:
        start = file.read(8)
    opener = next((opener for magic, opener in OPENERS.items() if start.startswith(magic)), open)
    try:
        with opener(path, "rb") as stream:
            yield stream
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        raise file_error(path, f"is damaged or cut short ({error}); write or copy it again") from error


@contextmanager
def open_text(path: Path, encoding: str) -> Iterator[TextIO]:
    """Open a file as text. A bad byte becomes U+FFFD, so that it matters only in a cell that is used."""
    try:
        with open_bytes(path) as stream, io.TextIOWrapper(stream, encoding, errors="replace") as text:
            yield text
    except UnicodeError as error:
        raise file_error(path, f"is not {encoding} ({error}); name its encoding with --encoding") from error


def find_encoding(path: Path, requested: str | None) -> tuple[str, bool]:
    """Return the encoding of a file, and whether it is a guess. A byte-order mark overrules the user."""
    with open_bytes(path) as stream:
        sample = stream.read(SAMPLE_BYTES)
    if requested is not None:
        try:
            "".encode(requested)
        except LookupError:
            problem = f"the encoding {requested!r} is unknown; give --encoding a name such as utf-8 or cp1252"
            raise file_error(path, problem) from None
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if sample.startswith(mark):
            return encoding, False
    if requested is not None:
        return requested, False

    # Digits and delimiters have a zero high byte in UTF-16.
    even_zeros, odd_zeros = sample[0::2].count(0), sample[1::2].count(0)
    if abs(even_zeros - odd_zeros) > len(sample) / 8:
        return ("utf-16-be" if even_zeros > odd_zeros else "utf-16-le"), False
    # A code page hardly ever forms UTF-8 sequences, so a few bad bytes among good ones are just damage.
    text = codecs.getincrementaldecoder("utf-8")(errors="replace").decode(sample)
    n_bad = text.count(UNDECODABLE)
    n_good = len(text) - len(text.encode("ascii", errors="ignore")) - n_bad
    return (FALLBACK_ENCODING, True) if n_bad > n_good else ("utf-8", False)
