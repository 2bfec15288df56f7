"""The kernel for full covariances in many columns on a CPU, where rows can be picked by their values."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torch_pgmm.density.covariance import Full
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.kernels.base import SharedOriginKernel

NEGLIGIBLE_SHARE = 1e-12  # of a row's largest responsibility. Smaller ones are left out of the sums.
SCREEN_MARGIN = 30.0  # nats below a row's best, which is a little less than that share
BAND = 16  # rows of a whitener, at least. A thinner product runs far below the peak.
MIN_SCREENED_ROWS, PROBE_ROWS = 2048, 128
PICKED_COST = 3  # of whitening a row that was picked for one component, over that of a row among all


class WhitenedKernel(SharedOriginKernel):
    """Whitens a chunk against all components at once, and sums only the rows that a component claims.

    The whiteners are triangular, so they are applied in bands that stop at the diagonal. The first bands give part of a
    distance, and so a ceiling on the log-joint. Where clusters lie apart, that rules out most components of a row.
    """

    cache_values = 2**22

    def __init__(self, mixture: Mixture, dtype: torch.dtype, origin: Tensor | None = None) -> None:
        assert isinstance(mixture.covariance, Full)
        d = mixture.n_features
        super().__init__(mixture, dtype, len(mixture) + d, origin)
        whitener, height = mixture.covariance.whitener, max(BAND, d // 8)
        self._affine = torch.cat([-whitener @ self.offsets.unsqueeze(2), whitener], dim=2).to(dtype)
        self._bands = [
            self._affine[:, top : top + height, : 1 + top + height].flatten(0, 1).contiguous()
            for top in range(0, d, height)
        ]
        self._block_rows = max(self.budget // (7 * len(mixture) * height), 272)
        self._peaks = mixture.log_peaks().to(dtype).unsqueeze(1)
        self._centres = mixture.means.to(dtype)
        self._screen: list[Tensor] | None = None  # the bands that make a ceiling, once a chunk has shown how many

    def log_joint(self, rows: Tensor) -> Tensor:
        self._rows = rows
        return self._ceilings(rows, self._bands)

    def leading_log_joint(self, rows: Tensor) -> Tensor:
        if self._screen is None and len(rows) >= MIN_SCREENED_ROWS:
            self._screen = self._cheapest_screen(rows[:: len(rows) // PROBE_ROWS])
        if self._screen is None or len(self._screen) == len(self._bands):
            return self.log_joint(rows)
        self._rows, ceilings = rows, self._ceilings(rows, self._screen)
        # Most rows have one contender by the ceilings alone. Its exact value then shows which others are left.
        is_leading = ceilings > ceilings.amax(0) - SCREEN_MARGIN
        self._work_out(ceilings, is_leading)
        best = ceilings.where(is_leading, -torch.inf).amax(0)
        self._work_out(ceilings, (ceilings > best - SCREEN_MARGIN) & ~is_leading)
        return ceilings

    def accumulate(self, responsibilities: Tensor) -> None:
        size, d = self._centres.shape
        counts, first, second = (self._centres.new_zeros(size, *shape) for shape in ((), (d,), (d, d)))
        for k, index in _members(responsibilities > NEGLIGIBLE_SHARE * responsibilities.amax(0)):
            centred = self._rows.index_select(0, index) - self._centres[k]
            weights = responsibilities[k].index_select(0, index)
            weighted = centred * weights.unsqueeze(1)
            counts[k], first[k], second[k] = weights.sum(), weighted.sum(0), weighted.T @ centred
        self._add(counts, first, second)

    def sums(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        counts, first, second = self._sums
        return self._centres.to(first.dtype), counts, first, second

    def _ceilings(self, rows: Tensor, bands: list[Tensor]) -> Tensor:
        """The log-joints by the part of the distance that some first bands give."""
        size, width = len(self.mixture), bands[-1].shape[1]
        features = self._linear_features(rows[:, : width - 1], width)
        distances = self._buffer("log_joint", size, len(rows)).zero_()
        blocks = zip(features.split(self._block_rows, 1), distances.split(self._block_rows, 1), strict=True)
        for block, total in blocks:
            for band in bands:
                white = torch.mm(band, block[: band.shape[1]], out=self._buffer("white", len(band), block.shape[1]))
                total += white.square_().unflatten(0, (size, -1)).sum(1)
        return distances.mul_(-0.5).add_(self._peaks)

    def _cheapest_screen(self, probe: Tensor) -> list[Tensor]:
        """The first bands, up to half of them, that leave the least work on some rows; or all, if none saves any."""
        bars, work = self._ceilings(probe, self._bands).amax(0) - SCREEN_MARGIN, [band.numel() for band in self._bands]
        costs = {len(work): 1.0}
        for count in range(1, len(work) // 2 + 1):
            share_left = (self._ceilings(probe, self._bands[:count]) > bars).float().mean().item()
            # A band's products grow with its width, and its squares do not.
            costs[count] = (sum(work[:count]) / sum(work) + count / len(work)) / 2 + PICKED_COST * share_left
        return self._bands[: min(costs, key=costs.__getitem__)]

    def _work_out(self, log_joint: Tensor, is_wanted: Tensor) -> None:
        for k, index in _members(is_wanted):
            shifted, affine = self._rows.index_select(0, index) - self._origin, self._affine[k]
            distances = torch.addmm(affine[:, 0], shifted, affine[:, 1:].T).square_().sum(1)
            log_joint[k].index_copy_(0, index, torch.add(self._peaks[k], distances, alpha=-0.5))


def _members(masks: Tensor) -> Iterator[tuple[int, Tensor]]:
    """Each component that has rows in the (K, n) masks, with their indices. NumPy finds them faster than torch."""
    for k, mask in enumerate(masks.numpy()):
        if len(index := np.flatnonzero(mask)):
            yield k, torch.from_numpy(index)
