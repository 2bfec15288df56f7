"""Keeps small work on the calling thread.

A pool's idle threads spin. Where other programs hold the cores, each short parallel step then waits for a thread that
is not running, and a job of many such steps takes several times as long as on one thread.
"""

import ctypes
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import torch
from torch import Tensor

SMALL_PASS = 2**22  # rows x columns x components: a millisecond or two on one core, the order of a scheduler's slice
THREAD_BYTES = 2**27  # that the compiled kernel's threads after the first may hold together. `check_memory` counts it.


@contextmanager
def threads_for(rows: Tensor, n_components: int = 32) -> Iterator[None]:
    """Within the block torch, its LAPACK and the compiled kernel use no pool, if a pass over (n, d) rows is small.

    The default `n_components` is for a search, which does not know its size yet.
    Only the calling thread is affected. `torch.set_num_threads` would also reach every thread that starts meanwhile.
    """
    with ExitStack() as stack:
        if rows.numel() * n_components < SMALL_PASS and (before := torch.get_num_threads()) > 1:
            if set_openmp := _in_torch("omp_set_num_threads"):
                stack.callback(set_openmp, before)
                set_openmp(1)
            if swap_mkl := _in_torch("MKL_Set_Num_Threads_Local"):
                stack.callback(swap_mkl, swap_mkl(1))
        yield


@cache
def _in_torch(name: str) -> Callable[[int], int] | None:
    """A function of the libraries that torch is linked to, if this build has it."""
    return getattr(ctypes.CDLL(torch._C.__file__), name, None)  # noqa: SLF001 (only its path is used)
