"""The kernel for full covariances in many dimensions."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torch_pgmm.density.covariance import Full
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.kernels.base import SharedOriginKernel

NEGLIGIBLE_SHARE = 1e-12  # of a row's largest responsibility. Smaller ones are left out of the sums.
BAND = 16  # rows of a whitener, at least. A thinner product runs far below the peak.


class WhitenedKernel(SharedOriginKernel):
    """Whitens a chunk against all components at once, and sums only the rows that a component claims.

    The whiteners are triangular, so they are applied in bands that stop at the diagonal.
    """

    cache_values = 2**22

    def __init__(self, mixture: Mixture, dtype: torch.dtype) -> None:
        assert isinstance(mixture.covariance, Full)
        d = mixture.n_features
        super().__init__(mixture, dtype, len(mixture) + d)
        whitener = mixture.covariance.whitener
        affine = torch.cat([-whitener @ self.offsets.unsqueeze(2), whitener], dim=2).to(dtype)
        height = max(BAND, d // 8) if self.device.type == "cpu" else d  # elsewhere launches cost more than flops
        self._bands = [
            affine[:, top : top + height, : 1 + top + height].flatten(0, 1).contiguous() for top in range(0, d, height)
        ]
        self._block_rows = max(
            self.chunk_rows * (len(mixture) + d) // ((7 if self.device.type == "cpu" else 1) * len(mixture) * height),
            272,
        )
        self._peaks = mixture.log_peaks().to(dtype)
        self._centres = mixture.means.to(dtype)

    def log_joint(self, rows: Tensor) -> Tensor:
        n_components, bands = len(self.mixture), self._bands
        self._rows = rows
        features = self._linear_features(rows, 1 + rows.shape[1])
        if len(bands) == 1 and len(rows) <= self._block_rows:
            white = (bands[0] @ features).square_().view(n_components, -1, len(rows))
            return torch.add(self._peaks.unsqueeze(1), white.sum(1), alpha=-0.5)
        distances = self._buffer("log_joint", n_components, len(rows)).zero_()
        blocks = zip(features.split(self._block_rows, 1), distances.split(self._block_rows, 1), strict=True)
        for block, total in blocks:
            for band in bands:
                white = torch.mm(band, block[: band.shape[1]], out=self._buffer("white", len(band), block.shape[1]))
                total += white.square_().view(n_components, -1, block.shape[1]).sum(1)
        return distances.mul_(-0.5).add_(self._peaks.unsqueeze(1))

    def accumulate(self, responsibilities: Tensor) -> None:
        if self.device.type != "cpu":  # picking rows would wait on the device
            self._accumulate_all(responsibilities)
            return
        counts, firsts, seconds = [], [], []
        for centre, (rows, weights) in zip(self._centres, self._claims(responsibilities), strict=True):
            centred = rows - centre
            weighted = centred * weights.unsqueeze(1)
            counts.append(weights.sum())
            firsts.append(weighted.sum(0))
            seconds.append(weighted.T @ centred)
        self._add(torch.stack(counts), torch.stack(firsts), torch.stack(seconds))

    def sums(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        counts, first, second = self._sums
        return self._centres.to(first.dtype), counts, first, second

    def _accumulate_all(self, responsibilities: Tensor) -> None:
        size = max(self.budget // (2 * self._centres.numel()), 1)
        for rows, weights in zip(self._rows.split(size), responsibilities.split(size, 1), strict=True):
            centred = rows - self._centres.unsqueeze(1)
            weighted = centred * weights.unsqueeze(2)
            self._add(weights.sum(1), weighted.sum(1), weighted.mT @ centred)

    def _claims(self, responsibilities: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        claimed = responsibilities > NEGLIGIBLE_SHARE * responsibilities.amax(0)
        for weights, mask in zip(responsibilities, claimed.numpy(), strict=True):
            index = torch.from_numpy(mask.nonzero()[0])
            yield self._rows.index_select(0, index), weights.index_select(0, index)
