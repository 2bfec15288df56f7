"""Each row's few likeliest components, which spare a search among many components its exact passes.

They are (n, c) component numbers, the likeliest first. After the first, -1 stands for none.
"""

import torch
from torch import Tensor

from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.steps import kernel_for
from torch_pgmm.em.truncation import N_OTHERS
from torch_pgmm.kernels import Kernel
from torch_pgmm.kernels.base import Shortlists
from torch_pgmm.kernels.fused import FusedKernel


def kernel_among(mixture: Mixture, rows: Rows, candidates: Tensor | None) -> Kernel:
    """A kernel for just these rows, which scores each against its candidates if it has any."""
    kernel = kernel_for(mixture, rows)
    if candidates is None or not isinstance(kernel, FusedKernel):
        return kernel
    if len(orphans := (candidates[:, 0] < 0).nonzero().squeeze(1)):  # their first candidate has died
        candidates = candidates.index_put((orphans, orphans.new_zeros(())), kernel.labels(rows.values[orphans]).int())
    return _TruncatedKernel(mixture, rows.values.dtype, candidates)


def renumbered(candidates: Tensor, successors: Tensor) -> Tensor:
    """After a change of components, given the (K, 2) new numbers of each old one. The second may be -1."""
    successors = torch.nn.functional.pad(successors.int(), (0, 0, 0, 1), value=-1)
    places = candidates.flatten().remainder(len(successors))
    return successors.index_select(0, places).view(len(candidates), -1)


class _TruncatedKernel(FusedKernel):
    def __init__(self, mixture: Mixture, dtype: torch.dtype, candidates: Tensor) -> None:
        super().__init__(mixture, dtype)
        self._shortlists, self.span_rows = Shortlists(candidates, N_OTHERS), len(candidates)

    def _route(self, rows: Tensor) -> Shortlists:
        return self._shortlists
