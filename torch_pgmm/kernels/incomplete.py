"""Kernels for rows with missing entries, marked NaN.

Both score the observed entries alone, and leave `centred` completed with each component's conditional
mean. The statistics gain the conditional covariance of what is missing, which makes the EM exact.
"""

from itertools import pairwise

import torch
from torch import Tensor

from torch_pgmm.density.covariance.base import cholesky, identity_like, triangular_inverse
from torch_pgmm.density.mixture import LOG_2PI, Mixture
from torch_pgmm.density.rows import group_equal_rows
from torch_pgmm.kernels.centred import CentredKernel


class IncompleteDiagonalKernel(CentredKernel):
    """Independent columns: a missing one simply drops out."""

    def log_joint(self, rows: Tensor) -> Tensor:
        missing = rows.isnan().T
        self.centred = self._centre(rows).masked_fill_(missing, 0)
        self._missing = missing.to(self.dtype)
        unused_normalisers = (self.mixture.covariance.variances().log() + LOG_2PI) @ self._missing
        return self.mixture.log_joint(self.centred) + unused_normalisers / 2

    def _scatter(self, responsibilities: Tensor) -> Tensor:
        unseen = (responsibilities @ self._missing.T) * self.mixture.covariance.variances()
        return super()._scatter(responsibilities) + unseen


class IncompleteKernel(CentredKernel):
    """With P the precision and m the missing columns, x_m given the rest has covariance inv(P_mm).

    Each pattern of missing columns is inverted once, in a batch with the others of its size.
    """

    cache_values = 2**21

    def __init__(self, mixture: Mixture, rows: Tensor) -> None:
        super().__init__(mixture)
        d, size = mixture.n_features, len(mixture.covariance.stored)  # 1 if the components share a matrix
        whitener = mixture.covariance[:size].whiten(identity_like(mixture.means).expand(size, d, d))
        self._precision = whitener.mT @ whitener
        # A row also holds its P_mm, so a chunk is the shorter the more its rows lack.
        n_missing = torch.cat([part.isnan().sum(1) for part in rows.split(self.chunk_rows)]).cpu()
        self._costs = len(mixture) * (d + n_missing.square())
        self.chunk_rows = max(self.budget // int(self._costs.max()), 1) if len(rows) else 1

    def chunks(self, n_rows: int) -> list[slice]:
        """Of the rows that the kernel was made for."""
        sizes = (self._costs.cumsum(0) // self.budget).unique_consecutive(return_counts=True)[1]
        return [slice(start, end) for start, end in pairwise([0, *sizes.cumsum(0).tolist()])]

    def spans(self, n_rows: int) -> list[slice]:
        return self.chunks(n_rows)

    def log_joint(self, rows: Tensor) -> Tensor:
        missing = rows.isnan()
        self.centred = self._centre(rows).masked_fill_(missing.T, 0)
        pull = self._precision.squeeze(0) @ self.centred
        correction = self.centred.new_zeros(len(self.mixture), len(rows))
        sizes = missing.sum(1)
        self._groups = []
        for size in sizes[sizes > 0].unique().tolist():
            members = (sizes == size).nonzero().squeeze(1)
            columns = missing[members].nonzero()[:, 1].view(-1, size)
            first, pattern_of = group_equal_rows(columns)
            patterns = columns[first]
            root = cholesky(self._precision[:, patterns.unsqueeze(2), patterns.unsqueeze(1)])
            inverse = triangular_inverse(root)
            spread = inverse.mT @ inverse
            entries = (slice(None), columns, members.unsqueeze(1))
            self.centred[entries] = -(spread[:, pattern_of] * pull[entries].unsqueeze(2)).sum(3)
            half_log_det = root.diagonal(dim1=2, dim2=3).log().sum(2)
            correction[:, members] = size * LOG_2PI / 2 - half_log_det[:, pattern_of]
            self._groups.append((members, pattern_of, patterns, spread))
        return self.mixture.log_joint(self.centred) + correction

    def _scatter(self, responsibilities: Tensor) -> Tensor:
        unseen = torch.zeros_like(self._precision, memory_format=torch.contiguous_format)
        claims = self.mixture.covariance.gathered(responsibilities)
        for members, pattern_of, patterns, spread in self._groups:
            counts = spread.new_zeros(spread.shape[:2]).index_add_(1, pattern_of, claims[:, members])
            entries = patterns.unsqueeze(2) * self.mixture.n_features + patterns.unsqueeze(1)
            unseen.flatten(1).index_add_(1, entries.flatten(), (spread * counts[..., None, None]).flatten(1))
        return super()._scatter(responsibilities) + self.mixture.covariance.scatter_of(unseen)
