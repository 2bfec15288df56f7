"""NumPy's .npy files, read piece by piece: the touched pages of a memory map would stay resident."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np

from .data_file import Chunk, DataFile, Kind, Request, file_error

CHUNK_CELLS = 1 << 19  # read at once: 4 MB


def locate_row(first_row: int, row: int) -> str:
    """Name a row of a binary file, counting from 1."""
    return f"row {first_row + row + 1}"


class NpyFile(DataFile):
    """A vector or a matrix of real numbers."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        try:
            # Mapping checks the header and the length, refuses pickles, and touches no data.
            array = np.lib.format.open_memmap(path, mode="r")
        except Exception as error:  # a damaged header fails in NumPy's parser in many ways
            raise file_error(
                path, f"is cut short, damaged or pickled ({error}); save a numeric array with numpy.save"
            ) from error
        if array.dtype.kind not in "biuf":
            raise file_error(path, f"holds {array.dtype}, not real numbers; save a float or integer array")
        if array.ndim not in (1, 2):
            raise file_error(path, f"has the shape {array.shape}; reshape it to (rows, columns)")
        self._dtype, self._offset, self._n_rows = array.dtype, array.offset, len(array)
        self._is_row_major = array.flags.c_contiguous
        self.has_rows = self._n_rows > 0
        self.name_columns([""] * (array.shape[1] if array.ndim == 2 else 1))
        step = max(1, CHUNK_CELLS // max(1, len(self.names)))
        self._parts = [(start, min(step, self._n_rows - start)) for start in range(0, self._n_rows, step)]

    def part_sizes(self) -> list[float]:
        return [count * len(self.names) * self._dtype.itemsize for _, count in self._parts]

    def is_single_precision(self, names: Sequence[str]) -> bool:
        return self._dtype.kind == "f" and self._dtype.itemsize <= 4

    def survey(self, names: Sequence[str]) -> dict[str, Kind]:
        is_empty = np.ones(len(names), dtype=bool)
        for chunk in self.chunks(Request(names)):
            is_empty &= np.isnan(chunk.values).all(axis=0)
            if not is_empty.any():
                break
        return {name: Kind.EMPTY if is_empty[i] else Kind.NUMBER for i, name in enumerate(names)}

    def chunks(self, request: Request) -> Iterator[Chunk]:
        names, id_name = request.names, request.id_name
        position = {name: i for i, name in enumerate(self.names)}
        wanted = slice(None) if list(names) == self.names else [position[name] for name in names]
        with self.path.open("rb") as file:
            for start, count in self._parts if request.parts is None else (self._parts[i] for i in request.parts):
                rows = self._read_rows(file, start, count)
                ids = None
                if id_name is not None:
                    ids = [str(cell).removesuffix(".0") for cell in rows[:, position[id_name]]]
                yield Chunk(rows[:, wanted], ids, partial(locate_row, start))

    def _read_rows(self, file: BinaryIO, start: int, count: int) -> np.ndarray:
        width = len(self.names)
        if self._is_row_major:
            return self._read_cells(file, start * width, count * width).reshape(count, width)
        return np.stack([self._read_cells(file, i * self._n_rows + start, count) for i in range(width)]).T

    def _read_cells(self, file: BinaryIO, start: int, count: int) -> np.ndarray:
        file.seek(self._offset + start * self._dtype.itemsize)
        cells = np.fromfile(file, self._dtype, count)
        if len(cells) < count:
            raise file_error(self.path, "got shorter while it was read; finish writing it first")
        return cells
