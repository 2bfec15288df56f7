"""The kernel for one wide covariance that all components share."""

from functools import cached_property

import torch
from torch import Tensor

from torch_pgmm.density.covariance import Pooled, Tied
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.kernels.base import SharedOriginKernel

MIN_SHARED_FEATURES, MIN_SHARED_COMPONENTS = 33, 4  # below either, the kernels for full covariances are as fast


def is_shared(mixture: Mixture) -> bool:
    """Whether this kernel suits. A trial of the search may give tied components unequal matrices for one step."""
    covariance, factor = mixture.covariance, mixture.covariance.factor
    is_large = mixture.n_features >= MIN_SHARED_FEATURES and len(mixture) >= MIN_SHARED_COMPONENTS
    if not (is_large and isinstance(covariance, Tied)):
        return isinstance(covariance, Pooled)
    return not factor.stride(0) or torch.equal(factor[1:], factor[:-1])


def whitened(factor: Tensor, rows: Tensor) -> Tensor:
    """L^-1 x for (n, d) rows. Substitution takes half the flops of a product with the inverse, and needs none."""
    return torch.linalg.solve_triangular(factor, rows.T, upper=False).T


class TiedKernel(SharedOriginKernel):
    """With z = L^-1 (x - origin) and c_k the same of a mean, a log-joint is const_k + c_k . z - |z|^2 / 2.

    So a row costs d^2 / 2 once, and then d for each component. Only the pooled scatter is summed.
    """

    def __init__(self, mixture: Mixture, dtype: torch.dtype, origin: Tensor | None = None) -> None:
        super().__init__(mixture, dtype, len(mixture) + 3 * mixture.n_features, origin)
        self.chunk_rows = max(self.chunk_rows, 1040)  # a thinner product runs far below the peak
        centres = whitened(mixture.covariance.factor[0], self.offsets)
        self._constants = torch.add(mixture.log_peaks(), centres.square().sum(1), alpha=-0.5).to(dtype).unsqueeze(1)
        self._factor, self._centres = mixture.covariance.factor[0].to(dtype), centres.to(dtype)

    def log_joint(self, rows: Tensor) -> Tensor:
        self._centred = rows.to(self.dtype) - self._origin
        white = whitened(self._factor, self._centred)
        return torch.addmm(self._constants, self._centres, white.T).sub_(white.square_().sum(1), alpha=0.5)

    def logits(self, rows: Tensor) -> Tensor:
        """Linear discriminants, which need no whitening."""
        return torch.addmm(self._constants, self._discriminants, (rows.to(self.dtype) - self._origin).T)

    def labels(self, rows: Tensor) -> Tensor:
        return self.logits(rows).max(0).indices

    @cached_property
    def _discriminants(self) -> Tensor:
        return torch.linalg.solve_triangular(self._factor.T, self._centres.T, upper=True).T

    def accumulate(self, responsibilities: Tensor) -> None:
        weighted = self._centred * responsibilities.sum(0).unsqueeze(1)
        self._add(responsibilities.sum(1), responsibilities @ self._centred, weighted.T @ self._centred)

    def sums(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """About the mean of each component's rows. Unless the structure pools it, the scatter is shared by count."""
        counts, first, second = self._sums
        offsets = first / counts.clamp(min=1e-30).unsqueeze(1)
        scatter = (second - offsets.T @ first).unsqueeze(0)
        if not isinstance(self.mixture.covariance, Pooled):
            scatter = scatter * (counts / counts.sum().clamp(min=1e-30)).view(-1, 1, 1)
        return self.origin + offsets, counts, torch.zeros_like(first), scatter
