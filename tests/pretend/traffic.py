"""The bytes that a job moves on the pretend device, and a model of its time.

The model serves to compare two versions, and is no measurement: an operation costs the longest of its launch, its bytes
and its products on an A100. It knows nothing of caches, of slow solvers, or of launches that overlap other work.
"""

from contextlib import contextmanager
from math import prod

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from pretend.device import Pretend, counting

BANDWIDTH, PEAK = 1.555e12, 19.5e12  # bytes and float32 flops a second, by NVIDIA's data sheet. float64 has half.
LAUNCH, WAIT = 8e-6, 30e-6  # seconds, as assumed for eager torch
OVERWRITING = {"copy_", "fill_", "zero_"}  # these do not read their first argument
GATHERING = {"index", "index_select", "gather", "new_zeros"}  # these read no more of it than they return


@contextmanager
def metering():
    """As `counting`, and with `bytes`, `seconds` and `float64_share()`."""
    with counting() as totals, _Meter(totals):
        totals.bytes, totals.seconds = 0, 0.0
        totals.float64_share = lambda: totals.flops[torch.float64] / max(totals.flops.total(), 1)
        yield totals


class _Meter(TorchDispatchMode):
    def __init__(self, totals):
        super().__init__()
        self.totals = totals

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        with counting() as own:
            result = op(*args, **kwargs or {})
        if own.ops:
            name = op.overloadpacket.__name__
            read = [result, args[1:]] if name in GATHERING else args[name in OVERWRITING :]
            moved = sum(_size(tensor) for tensor in tree_leaves([read, result]) if isinstance(tensor, Pretend))
            arithmetic = sum(flops * dtype.itemsize / 4 for dtype, flops in own.flops.items()) / PEAK
            self.totals.bytes += moved
            self.totals.seconds += max(own.ops * LAUNCH, moved / BANDWIDTH, arithmetic) + own.waits * WAIT
        return result


def _size(tensor):
    """In bytes, without what broadcasting repeats."""
    return prod(n for n, stride in zip(tensor.shape, tensor.stride(), strict=True) if stride) * tensor.itemsize
