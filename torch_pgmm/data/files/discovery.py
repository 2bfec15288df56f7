"""From a path to its files, and from a file's first bytes to its format."""

import re
from pathlib import Path
from urllib.parse import unquote

from ..columns import quote_all
from .data_file import DataFile, Options, file_error
from .npy import NpyFile

_PARTITION = re.compile(r"[^=]+=.*")


def list_files(path: Path) -> tuple[list[Path], list[str]]:
    """Return the data files at a path in name order, and notices about what was passed over."""
    if not path.exists():
        raise FileNotFoundError(f"{path}: no such file or folder; check the path")
    if path.is_file():
        return [path], []
    if not path.is_dir():
        raise file_error(path, "is a pipe or a device, which cannot be read twice; save it to a file first")
    files, others = _walk(path)
    files = files or [entry for entry in others if entry.name.startswith("_") and not _is_no_table(entry)]
    if not files:
        problem = "holds no data files; name the folder that holds them, directly or in partitions such as day=1"
        raise file_error(path, problem)
    skipped = [str(entry.relative_to(path)) for entry in others if entry not in files]
    notices = [f"{path}: skipped {quote_all(skipped)}: not data files"] if skipped else []
    if (path / "_delta_log").is_dir():
        notices.append(f"{path}: a Delta table's log is not read, so deleted rows may count; export it as Parquet")
    return files, notices


def would_be_read(file: Path, folder: Path) -> bool:
    """Whether a file in that place lies in the folder or in one of its partitions."""
    parent, folder = file.resolve().parent, folder.resolve()
    return parent.is_relative_to(folder) and all(map(_PARTITION.fullmatch, parent.relative_to(folder).parts))


def _walk(folder: Path) -> tuple[list[Path], list[Path]]:
    """The files of a folder, or if it has none those of its partitions; and the other entries."""
    entries = [entry for entry in sorted(folder.iterdir()) if not _is_hidden(entry)]
    others = [entry for entry in entries if entry.name.startswith("_") or _is_no_table(entry)]
    if len(others) < len(entries):
        return [entry for entry in entries if entry not in others], others
    partitions = [entry for entry in entries if entry.is_dir() and _PARTITION.fullmatch(entry.name)]
    files, others = [], sorted(set(others) - set(partitions))
    # A stream that forgets needs day=2 to come before day=10.
    for inner_files, inner_others in map(_walk, sorted(partitions, key=_natural_order)):
        files += inner_files
        others += inner_others
    return files, others


def _is_no_table(entry: Path) -> bool:
    """Whether this is a folder, or a file that tells about the data, such as a manifest."""
    is_settings = entry.suffix.lower() in (".json", ".yaml", ".yml", ".crc")
    return entry.is_dir() or is_settings or entry.stem.upper() in ("README", "LICENSE", "MANIFEST")


def _natural_order(folder: Path) -> list[str | int]:
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", folder.name))]


def _partition_keys(file: Path, root: Path) -> dict[str, str | None]:
    """The values in the names of the folders from `root` down, as text, so that 007 stays 007."""
    if not (folders := file.relative_to(root).parts[:-1]):
        return {}
    import pyarrow as pa
    from pyarrow import dataset

    schema = pa.schema({unquote(folder.partition("=")[0]): pa.string() for folder in folders})
    keys = dataset.get_partition_keys(dataset.HivePartitioning(schema).parse("/".join([*folders, file.name])))
    return {name: keys.get(name) for name in schema.names}


def _is_hidden(entry: Path) -> bool:
    """Dot files, Excel's lock files, Windows' folder files, and markers such as Spark's _SUCCESS."""
    is_marker = entry.name.startswith("_") and not entry.suffix and "=" not in entry.name
    return is_marker or entry.name.startswith((".", "~$")) or entry.name in ("Thumbs.db", "desktop.ini")


def open_file(path: Path, root: Path, options: Options) -> DataFile:
    """Open a file by its content. The imports are late so that each format loads only its own library."""
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith(b"\x93NUMPY"):
        return NpyFile(path)
    # The length of a page header follows, which tells Parquet from a column named PAR1.
    if start.startswith(b"PAR1") and (start[4:5] < b"\t" or start[4:5] == b"\x15"):
        from .parquet import ParquetFile

        return ParquetFile(path, options, _partition_keys(path, root))
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        from .workbook import open_workbook

        return open_workbook(path, options)
    if start and path.suffix.lower() in (".npy", ".parquet"):
        raise file_error(path, f"is not a {path.suffix} file inside; write it again, or correct its name")
    from .text import TextFile

    return TextFile(path, options)
