"""The compiled library's interface. It is built from native/ at installation, given a compiler."""

import ctypes
import os
from ctypes import POINTER, c_bool, c_double, c_int, c_int64, c_void_p
from importlib.util import find_spec

INTERFACE = 3  # as in native/library.cpp
INSTRUCTION_SETS = ("generic", "avx2", "avx512")
FULL, DIAGONAL, LOW_RANK = range(3)
TILE, N_TALLIES, N_TOTALS = 256, 4, 3  # as in native/task.h


class Components(ctypes.Structure):
    """As in native/task.h, which documents the fields."""

    _fields_ = (
        *((name, c_int64) for name in ("size", "n_features", "rank", "structure")),
        *((name, c_void_p) for name in ("doubles", "floats")),
    )


class Task(ctypes.Structure):
    """As in native/task.h, which documents the fields."""

    _fields_ = (
        ("components", POINTER(Components)),
        *((name, c_int64) for name in ("n_rows", "n_threads", "rows_are_double", "others_are_double")),
        ("wants_entropy", c_int64),
        *((name, c_double) for name in ("float_limit", "margin")),
        *((name, c_void_p) for name in ("rows", "weights", "sampling_weights", "responsibilities", "candidates")),
        *((name, c_int64) for name in ("n_candidates", "n_others", "turn")),
        ("merged", POINTER(Components)),
        *((name, c_void_p) for name in ("pairs", "log_joint", "log_density", "ranked", "ranked_shares")),
        *((name, c_void_p) for name in ("sums", "merge_gains", "tallies", "totals")),
    )


class Library:
    """The library's functions, for the widest instruction set that the processor runs, up to `widest`."""

    def __init__(self, path: str, widest: str = INSTRUCTION_SETS[-1]) -> None:
        self.path, self._functions = path, ctypes.CDLL(path)
        if self._functions.pgmm_interface() != INTERFACE:
            raise OSError(f"{path} was built from other sources: install the package again.")
        self._level = min(self._functions.pgmm_n_instruction_sets() - 1, INSTRUCTION_SETS.index(widest))
        self.instruction_set = INSTRUCTION_SETS[self._level]
        self.packed_size, self.pack = self._functions.pgmm_packed_size, self._functions.pgmm_pack
        self.packed_size.argtypes, self.packed_size.restype = [POINTER(Components)], c_int64
        self.pack.argtypes, self.pack.restype = [POINTER(Components), *[c_void_p] * 3, c_int, c_int], c_double
        self._functions.pgmm_sweep.restype = c_bool

    def sweep(self, task: Task) -> None:
        if not self._functions.pgmm_sweep(ctypes.byref(task), self._level):
            raise ValueError("A row's candidates are not among the components: if a checkpoint gave them, delete it.")


def load() -> Library | None:
    """PGMM_FUSED may be 0, which turns the library off, or the widest instruction set to use."""
    spec, setting = find_spec("torch_pgmm.kernels._fused"), os.environ.get("PGMM_FUSED")
    if spec is None or spec.origin is None or setting == "0":
        return None
    try:
        return Library(spec.origin, setting if setting in INSTRUCTION_SETS else INSTRUCTION_SETS[-1])
    except (OSError, AttributeError):  # built on a machine with other system libraries, or from older sources
        return None
