"""Sets as EM takes them, a piece of the batch at a time."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

from torch_pgmm.batched.covariances import needs_matrices
from torch_pgmm.batched.floor import cluster_widths, columns_of, variance_floor
from torch_pgmm.batched.inputs import Batch
from torch_pgmm.runtime.devices import full_precision

# The most values in one of EM's intermediate tensors: what fits a CPU's cache, and what keeps an accelerator busy.
CPU_PIECE_VALUES, DEVICE_PIECE_VALUES = 2**21, 2**26
KEPT_HEAP_BYTES = 30 * 2**20  # just under the most at which glibc still learns from a block that is freed


class Sets(NamedTuple):
    """B sets of n rows in d columns, and what is asked of their covariances."""

    values: Tensor  # (B, d, n), divided by the scales
    row_shares: Tensor  # (B, n): 1 / n, or in proportion to the rows' weights; 0 for padding
    n_rows: Tensor  # (B,): the sum of the weights
    scales: Tensor  # (B, d)
    widths: Tensor  # (B, d): about those of a cluster
    floor: Tensor  # (B, d): the least variance of a component
    covariance: str

    @property
    def n_features(self) -> int:
        return self.values.shape[1]


def sets_of(batch: Batch, piece: slice, covariance: str, start_sizes: Tensor | None = None) -> Sets:
    """Each column is brought to about 1, so that no square overflows or vanishes, not even of the (B, d) `start_sizes`.

    The scales are powers of two and nothing is subtracted, so no digit is lost.
    """
    values, weights = batch.x[piece].mT.contiguous(), batch.weights[piece]
    sizes = values.abs().amax(2)
    if start_sizes is not None:
        sizes = sizes.maximum(start_sizes)
    if batch.min_variance is not None:
        sizes = sizes.maximum(batch.min_variance[piece].sqrt())
    if covariance == "spherical":
        sizes = sizes.amax(1, keepdim=True).expand_as(sizes)
    limits = torch.finfo(values.dtype)
    scales = sizes.detach().masked_fill(sizes == 0, 1.0).clamp(min=limits.tiny / limits.eps).log2().floor().exp2()
    values = values / scales[..., None]

    columns = columns_of(values, weights > 0)
    floor = variance_floor(columns) if batch.min_variance is None else batch.min_variance[piece] / scales / scales
    if covariance == "spherical":  # a sphere collapses only if most columns let it
        floor = floor.sort().values[:, floor.shape[1] // 2, None].expand_as(floor)
    floor = floor.clamp(min=limits.eps**4)  # which keeps every squared distance finite
    n_rows = weights.sum(1)
    return Sets(values, weights / n_rows[:, None], n_rows, scales, cluster_widths(columns), floor, covariance)


def values_each(x: Tensor, n_components: int, covariance: str) -> int:
    """The size of the largest tensor that an EM step makes for one of (B, n, d) sets."""
    _, n, d = x.shape
    return n_components * d * max(n, d if needs_matrices(covariance, d) else 1)


def in_pieces(work: Callable[[slice], tuple[Tensor, ...]], x: Tensor, size_each: int) -> list[Tensor]:
    """The joined results of `work` on slices of the sets x, for each of which it makes tensors of `size_each`."""
    if torch.compiler.is_compiling():  # it would unroll a loop, and cannot follow a switch of TF32
        with torch.autocast(x.device.type, enabled=False):
            return list(work(slice(None)))
    size = max((CPU_PIECE_VALUES if x.is_cpu else DEVICE_PIECE_VALUES) // max(size_each, 1), 1)
    # glibc hands back freed memory beyond twice the largest block that it has seen freed. Without this one, which is
    # never touched, each step would fault its pages in anew, and that takes longer than the arithmetic.
    torch.empty(KEPT_HEAP_BYTES, dtype=torch.uint8, device="cpu")
    with _full_precision_with_gradients(x.device):
        pieces = [work(slice(first, first + size)) for first in range(0, max(len(x), 1), size)]
        return [torch.cat(parts) for parts in zip(*pieces, strict=True)]


@contextmanager
def _full_precision_with_gradients(device: torch.device) -> Iterator[None]:
    has_gradients = torch.is_grad_enabled()
    with full_precision(device), torch.set_grad_enabled(has_gradients):
        yield
