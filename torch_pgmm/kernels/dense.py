"""The kernel for full covariances on an accelerator, where they are too wide or too thin for the quadratic one."""

from itertools import pairwise

import torch
from torch import Tensor

from torch_pgmm.density.covariance import Full
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.kernels.base import SharedOriginKernel

MAX_BANDS, MIN_BAND_HEIGHT = 4, 16  # four bands leave out 3/8 of a product, and further ones little more
WORK_PER_BAND = 2**29  # multiply-adds, with which a band saves more than its launch costs


class DenseWhitenedKernel(SharedOriginKernel):
    """Whitens every row against every component, z = A f with f = [1, x - origin], and never waits on the device.

    The sums are those of z f^T: one matrix product, which keeps its digits along a component's thin axes as well as
    along its long ones. A is triangular and z z^T symmetric, so both products run in bands that stop at the diagonal.
    """

    device_values = 2**27  # nearly all in the whitened rows

    def __init__(self, mixture: Mixture, dtype: torch.dtype, origin: Tensor | None = None) -> None:
        assert isinstance(mixture.covariance, Full)
        super().__init__(mixture, dtype, len(mixture) * max(mixture.n_features, 16), origin)
        whitener = mixture.covariance.whitener
        self._affine = torch.cat([whitener @ -self.offsets.unsqueeze(2), whitener], dim=2)
        self._peaks = mixture.log_peaks().to(dtype).unsqueeze(1)
        self._bands: list[Tensor] = []  # runs of the rows of A, each (K, height, features that they depend on)
        self._moments: Tensor | None = None  # the sums of z f^T, within the bands

    def log_joint(self, rows: Tensor) -> Tensor:
        (n_rows, d), size = rows.shape, len(self.mixture)
        self._bands = self._bands or self._bands_for(n_rows)
        self._features, self._white = self._linear_features(rows, 1 + d), []
        log_joint, out = self._peaks, self._buffer("log_joint", size, n_rows)
        for place, band in enumerate(self._bands):
            white = self._buffer(f"white {place}", n_rows, *band.shape[:2])
            torch.mm(self._features[: band.shape[2]].T, band.flatten(0, 1).T, out=white.flatten(1))
            lengths = torch.linalg.vector_norm(white, dim=2).T  # which reads them once, and writes no squares
            log_joint = torch.addcmul(log_joint, lengths, lengths, value=-0.5, out=out)
            self._white.append(white)
        return log_joint

    def accumulate(self, responsibilities: Tensor) -> None:
        self._add(responsibilities.sum(1))
        if self._moments is None:
            self._moments = torch.zeros_like(self._affine)
        for white, band in zip(self._white, self._bands, strict=True):
            _, height, width = band.shape
            part = self._features[:width] @ white.mul_(responsibilities.T.unsqueeze(2)).flatten(1)
            self._moments[:, width - 1 - height : width - 1, :width].add_(part.T.view(band.shape))

    def sums(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        counts, moments, factor = self._sums[0], self._moments, self.mixture.covariance.factor
        assert moments is not None
        first = (factor @ moments[:, :, :1]).squeeze(2)
        return self.mixture.means, counts, first, coloured_scatter(factor, moments @ self._affine.mT)

    def _bands_for(self, n_rows: int) -> list[Tensor]:
        d = self.mixture.n_features
        count = max(min(MAX_BANDS, d // MIN_BAND_HEIGHT, n_rows * self._affine.numel() // WORK_PER_BAND), 1)
        runs = pairwise(d * place // count for place in range(count + 1))
        narrowed = (self._affine[:, top:end, : 1 + end].to(self.dtype) for top, end in runs)
        return [band.contiguous() for band in narrowed]


def coloured_scatter(factor: Tensor, white_scatter: Tensor) -> Tensor:
    """L Z L^T, where only the lower triangles of the (K, d, d) sums Z of z z^T need be right."""
    return factor @ (white_scatter.tril() + white_scatter.tril(-1).mT) @ factor.mT
