"""The compiled kernel for many components that share one covariance in few columns."""

from functools import cached_property

import torch
from torch import Tensor

from torch_pgmm.density.covariance import Diagonal, Tied
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.kernels.fused import FusedKernel
from torch_pgmm.kernels.rounding import WHITENED_LIMIT

# From here on it pays to whiten the rows first, and to pack the components a second time.
MIN_SPHERED_COMPONENTS, MIN_SPHERED_FEATURES, MIN_SPHERED_ROWS = 128, 8, 2**12


def suits(mixture: Mixture, rows: Tensor) -> bool:
    """For a mixture that suits the compiled kernel. A trial of the search may give tied components unequal matrices."""
    (size, d), factor = mixture.means.shape, mixture.covariance.factor
    is_large = size >= MIN_SPHERED_COMPONENTS and d >= MIN_SPHERED_FEATURES and len(rows) >= MIN_SPHERED_ROWS
    return is_large and isinstance(mixture.covariance, Tied) and torch.equal(factor[1:], factor[:-1])


class SpheredKernel(FusedKernel):
    """Scores rows in coordinates where the components are spheres, so that each costs d operations and not d^2 / 2.

    The map keeps volumes, and so densities. The sums of an E-step are made in the rows' own coordinates.
    """

    def __init__(self, mixture: Mixture, dtype: torch.dtype) -> None:
        super().__init__(mixture, dtype)
        factor = mixture.covariance.factor[0].double()
        self._radius = factor.diagonal().log().mean().exp()
        self._origin, self._factor = (mixture.weights @ mixture.means).double(), factor / self._radius
        self._centres = self._mapped(mixture.means, torch.float64)
        is_near = (self._centres / self._radius).square().sum(1).max() < WHITENED_LIMIT
        self._mapped_dtype = dtype if is_near else torch.float64

    def log_density(self, rows: Tensor) -> Tensor:
        return self._spheres.log_density(self._mapped(rows, self._mapped_dtype))

    def labels(self, rows: Tensor) -> Tensor:
        return self._spheres.labels(self._mapped(rows, self._mapped_dtype))

    def assignments(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return self._spheres.assignments(self._mapped(rows, self._mapped_dtype))

    def tally(
        self, rows: Tensor, weights: Tensor, sampling_weights: Tensor, with_entropy: bool
    ) -> tuple[Tensor, Tensor]:
        return self._spheres.tally(self._mapped(rows, self._mapped_dtype), weights, sampling_weights, with_entropy)

    @cached_property
    def _spheres(self) -> FusedKernel:
        spheres = Mixture(self.mixture.weights.double(), self._centres, Diagonal(self._radius.expand_as(self._centres)))
        return FusedKernel(spheres, self._mapped_dtype)

    def _mapped(self, rows: Tensor, dtype: torch.dtype) -> Tensor:
        """Worked out in float64, a cacheful at a time, so that only the result is rounded."""
        out, length = rows.new_empty(rows.shape, dtype=dtype), max(2**16 // rows.shape[1], 1)
        for part, own in zip(rows.split(length), out.split(length), strict=True):
            own.copy_(torch.linalg.solve_triangular(self._factor, (part - self._origin).T, upper=False).T)
        return out
