"""The kernel for a mixture of which only some components need more digits than the fastest kernel keeps."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_pgmm.density.mixture import Mixture
from torch_pgmm.kernels.base import Kernel


class MixedPrecisionKernel(Kernel):
    """Each of the `kernels` has the components at some indices, its `members`.

    Their log-joints meet in `dtype`, which may be narrow, since nothing cancels after them.
    """

    def __init__(
        self, mixture: Mixture, dtype: torch.dtype, members: Sequence[Tensor], kernels: Sequence[Kernel]
    ) -> None:
        super().__init__(mixture, dtype, len(mixture))
        self.members, self.kernels = members, kernels
        self.chunk_rows = min(kernel.chunk_rows for kernel in kernels)

    def log_joint(self, rows: Tensor) -> Tensor:
        out = self._buffer("log_joint", len(self.mixture), len(rows))
        for members, kernel in zip(self.members, self.kernels, strict=True):
            out.index_copy_(0, members, kernel.log_joint(rows).to(self.dtype))
        return out

    def accumulate(self, responsibilities: Tensor) -> None:
        for members, kernel in zip(self.members, self.kernels, strict=True):
            kernel.accumulate(responsibilities.index_select(0, members).to(kernel.dtype))

    def sums(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        places, parts = torch.cat(list(self.members)).argsort(), (kernel.sums() for kernel in self.kernels)
        expanded = [(centre.expand_as(first), counts, first, second) for centre, counts, first, second in parts]
        centre, counts, first, second = (torch.cat(terms)[places] for terms in zip(*expanded, strict=True))
        return centre, counts, first, second
