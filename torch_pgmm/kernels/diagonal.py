"""The kernel for axis-aligned covariances."""

import torch
from torch import Tensor

from torch_pgmm.density.mixture import Mixture
from torch_pgmm.kernels.base import SharedOriginKernel

GROUP_WIDTH = 16  # columns. Narrower groups keep more digits, and each costs one more feature.


class DiagonalKernel(SharedOriginKernel):
    """All log-densities are W F and all statistics R F^T, where F is [1, x, x^2] for each group of columns.

    Each group completes its own squares, so a dot product's running sum stays small and keeps its digits.
    """

    cache_values = 2**21

    def __init__(self, mixture: Mixture, dtype: torch.dtype, origin: Tensor | None = None) -> None:
        self._n_groups = -(-mixture.n_features // GROUP_WIDTH)
        self._width = -(-mixture.n_features // self._n_groups)
        super().__init__(mixture, dtype, self._n_groups * (1 + 2 * self._width) + len(mixture), origin)
        precisions, offsets = self._grouped(mixture.covariance.variances().reciprocal()), self._grouped(self.offsets)
        constants = -0.5 * (precisions * offsets**2).sum(2, keepdim=True)
        constants[:, -1, 0] += mixture.log_peaks()
        self._coefficients = torch.cat([constants, precisions * offsets, -0.5 * precisions], 2).flatten(1).to(dtype)

    def log_joint(self, rows: Tensor) -> Tensor:
        groups = self._buffer("features", len(rows), self._n_groups, 1 + 2 * self._width)
        ones, linear, squares = groups.split([1, self._width, self._width], dim=2)
        ones.fill_(1)
        torch.sub(self._grouped(rows), self._grouped(self._origin.unsqueeze(0)), out=linear)
        torch.mul(linear, linear, out=squares)
        self._features = groups.flatten(1)
        return torch.mm(self._coefficients, self._features.T, out=self._buffer("out", len(self.mixture), len(rows)))

    def accumulate(self, responsibilities: Tensor) -> None:
        self._add(responsibilities @ self._features)

    def sums(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        counts, first, second = self._sums[0].unflatten(1, (self._n_groups, -1)).split([1, self._width, self._width], 2)
        d = self.mixture.n_features
        return self.origin, counts[:, 0, 0], first.flatten(1)[:, :d], second.flatten(1)[:, :d]

    def _grouped(self, values: Tensor) -> Tensor:
        """(n, d) as (n, groups, width), padded with zeros."""
        if padding := self._n_groups * self._width - values.shape[1]:
            values = torch.nn.functional.pad(values, (0, padding))
        return values.unflatten(1, (self._n_groups, self._width))
