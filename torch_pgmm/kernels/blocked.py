"""The truncated E-step in torch: blocks of similar rows meet short lists of components, in batched products."""

import math

import torch
from torch import Tensor

from torch_pgmm.density.covariance import Diagonal, Full, LowRank
from torch_pgmm.kernels.base import N_RANKED, Kernel, Ranking, Shortlists, normalise_, ranking, slices
from torch_pgmm.kernels.dense import coloured_scatter

SPAN_ROWS = 2**18  # that are sorted into blocks at once
MIN_BLOCK_ROWS, MAX_BLOCK_ROWS = 16, 128
LISTED_CANDIDATES = 4 * N_RANKED  # the length of a block's list, before the others that it tries
# A row gives its first candidate enough votes to head the list, its second 1, and each later one half of the last.
# The probe's votes start at two rows' worth, and fall more slowly.
LEADER_VOTE, PROBE_VOTE, PROBE_DECAY = 1e6, 2.0, 0.85


class BlockedKernel:
    """The rows of a block share their first candidate, and are centred on its mean, so little cancels.

    They vote for the block's list. One of them, the probe, meets every component in the `dense` kernel and votes for
    its likeliest, which is how new candidates are found.

    With g = x - mean, a squared distance is |D g|^2 for a full covariance, |g / s|^2 for a diagonal one, and
    |g / s|^2 - |D g|^2 for one of low rank.
    """

    cache_values, device_values = 2**20, 2**25  # in a batch of blocks, on a CPU and elsewhere

    def __init__(self, dense: Kernel, dtype: torch.dtype) -> None:
        self.mixture, self.dtype, self._dense = dense.mixture, dtype, dense
        covariance, means = self.mixture.covariance, self.mixture.means
        self._precisions: Tensor | None = None
        self._directions: Tensor | None = None
        if isinstance(covariance, Full):
            self._directions = covariance.whitener.to(dtype).contiguous()
        elif isinstance(covariance, LowRank):
            self._precisions = covariance.noise.squeeze(2).pow(-2).to(dtype)
            self._directions = (covariance.latent_map @ covariance.capacitance).mT.to(dtype).contiguous()
        else:
            assert isinstance(covariance, Diagonal)
            self._precisions = covariance.variances().reciprocal().to(dtype)
        self._peaks, self._centres = self.mixture.log_peaks().to(dtype), means.to(dtype)
        self._remainders = (means - self._centres).to(dtype)
        self._n_directions = 0 if self._directions is None else self._directions.shape[1]
        n_terms = 1 + (self._precisions is not None) + self._n_directions  # the sums of g, of g^2, and of D g g^T
        self._counts, self._sums = means.new_zeros(len(means)), means.new_zeros(len(means), n_terms, means.shape[1])

    def spans(self, n_rows: int) -> list[slice]:
        return slices(n_rows, SPAN_ROWS)

    def absorb_ranked(self, rows: Tensor, weights: Tensor | None, shortlists: Shortlists | None) -> Ranking:
        """As a kernel's."""
        assert shortlists is not None
        (size, d), candidates = self.mixture.means.shape, shortlists.candidates.long()
        if ((candidates < -1) | (candidates >= size)).any() | (candidates[:, 0] < 0).any():
            raise ValueError("A row's candidates are not among the components: if a checkpoint gave them, delete it.")
        index, is_row, places = _blocks(candidates, size)
        padded_weights = is_row.to(self.dtype) if weights is None else weights.to(self.dtype)[index] * is_row
        length = min((LISTED_CANDIDATES if candidates.shape[1] > 1 else 1) + shortlists.n_others, size)
        listed = self._lists(candidates, index, rows[index[:, shortlists.turn % index.shape[1]]], length)
        values_each = (index.shape[1] + d) * (length * (1 + self._n_directions) + 2 * d)
        found = []
        for batch in slices(len(index), max(self._budget // values_each, 1)):
            blocks = rows.index_select(0, index[batch].flatten()).unflatten(0, (-1, index.shape[1]))
            found.append(self._absorb(blocks.to(self.dtype), padded_weights[batch], listed[batch]))
        ranked, shares, log_density = (
            torch.cat(parts).flatten(0, 1).index_select(0, places) for parts in zip(*found, strict=True)
        )
        return ranking(ranked, shares, log_density, weights, self.mixture.means.dtype)

    def sums(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """As a kernel's."""
        covariance, first, second = self.mixture.covariance, self._sums[:, 0], self._sums[:, 1:]
        if isinstance(covariance, Full):
            scatter = coloured_scatter(covariance.factor, second @ covariance.whitener.mT)
        elif isinstance(covariance, LowRank):
            cross = torch.linalg.solve_triangular(covariance.capacitance.mT, second[:, 1:], upper=True)
            scatter = torch.cat([second[:, :1], cross], dim=1).mT
        else:
            scatter = second[:, 0]
        return self.mixture.means, self._counts, first, scatter

    @property
    def _budget(self) -> int:
        return self.cache_values if self._centres.is_cpu else self.device_values

    def _lists(self, candidates: Tensor, index: Tensor, probes: Tensor, length: int) -> Tensor:
        """The blocks' lists, (blocks, length), each headed by the block's first candidate."""
        if length == 1:
            return candidates[index[:, 0], :1]
        size, lists = len(self.mixture), []
        row_votes = [LEADER_VOTE, *(0.5**place for place in range(candidates.shape[1] - 1))]
        by_place = self._peaks.new_tensor(row_votes).repeat(index.shape[1])
        by_rank = PROBE_VOTE * PROBE_DECAY ** torch.arange(length, dtype=self.dtype, device=index.device)
        for batch in slices(len(index), min(self._dense.chunk_rows, max(self._budget // size, 1))):
            named = candidates[index[batch]].flatten(1) + 1  # so that none, -1, has a column too
            votes = by_place.new_zeros(len(named), 1 + size).scatter_add_(1, named, by_place.expand_as(named))[:, 1:]
            likeliest = self._dense.log_joint(probes[batch]).T.topk(length).indices
            lists.append(votes.scatter_add_(1, likeliest, by_rank.expand_as(likeliest)).topk(length).indices)
        return torch.cat(lists)

    def _absorb(self, rows: Tensor, weights: Tensor, listed: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Adds (blocks, m, d) rows to the sums. Returns each row's likeliest components, their shares, its density."""
        origins = self._centres[listed[:, :1]]
        x, offsets = rows - origins, (_picked(self._centres, listed) - origins).add_(_picked(self._remainders, listed))
        log_joint, features = self._peaks[listed].unsqueeze(2), x
        if self._precisions is not None:
            precisions, features = _picked(self._precisions, listed), torch.cat([x, x * x], dim=2)
            linear = precisions * offsets
            log_joint = torch.add(log_joint, (linear * offsets).sum(2, keepdim=True), alpha=-0.5)
            log_joint = torch.baddbmm(log_joint, torch.cat([linear, -0.5 * precisions], dim=2), features.mT)
        if self._directions is not None:
            directions = _picked(self._directions, listed)
            shifts = (directions * offsets.unsqueeze(2)).sum(3).flatten(1).unsqueeze(2)
            latent = torch.baddbmm(shifts, directions.flatten(1, 2), x.mT, beta=-1).unflatten(1, directions.shape[1:3])
            log_joint = torch.add(log_joint, latent.square().sum(2), alpha=-0.5 if self._precisions is None else 0.5)
        log_density = normalise_(log_joint.transpose(0, 1))
        top = log_joint.mT.topk(min(N_RANKED, listed.shape[1]))
        claims = log_joint.mul_(weights.unsqueeze(1))

        # The sums are made about the block's origin, and then moved to each component's mean.
        counts, moments, d = claims.sum(2, keepdim=True), claims @ features, x.shape[2]
        first = torch.addcmul(moments[..., :d], counts, offsets, value=-1)
        terms = [first.unsqueeze(2)]
        if self._precisions is not None:
            terms.append(torch.addcmul(moments[..., d:], offsets, moments[..., :d] + first, value=-1).unsqueeze(2))
        if self._directions is not None:
            pulls = latent.mul_(claims.unsqueeze(2))
            products = (pulls.flatten(1, 2) @ x).view_as(directions)
            terms.append(products.addcmul_(pulls.sum(3, keepdim=True), offsets.unsqueeze(2), value=-1))
        self._counts.index_add_(0, listed.flatten(), counts.flatten().to(self._counts.dtype))
        self._sums.index_add_(0, listed.flatten(), torch.cat(terms, dim=2).flatten(0, 1).to(self._sums.dtype))
        return listed.gather(1, top.indices.flatten(1)).view_as(top.indices), top.values, log_density


def _picked(values: Tensor, listed: Tensor) -> Tensor:
    """values[listed], by a faster kernel."""
    return values.index_select(0, listed.flatten()).unflatten(0, listed.shape)


def _blocks(candidates: Tensor, size: int) -> tuple[Tensor, Tensor, Tensor]:
    """The rows of each block, padded with its first; which are no padding; and each row's place among them, flat."""
    n_rows = len(candidates)
    width = min(max(2 ** round(math.log2(n_rows / size / 2)), MIN_BLOCK_ROWS), MAX_BLOCK_ROWS)
    order = (candidates[:, 0] * (size + 1) + candidates[:, :2][:, -1]).argsort(stable=True)
    leaders, numbers = candidates[order, 0], torch.arange(n_rows, device=order.device)
    padding = -leaders.new_zeros(size).index_add_(0, leaders, torch.ones_like(leaders)) % width
    places = numbers + (padding.cumsum(0) - padding)[leaders]
    index = order.new_full((n_rows + int(padding.sum()),), -1).index_copy_(0, places, order).view(-1, width)
    return index.where(index >= 0, index[:, :1]), index >= 0, torch.empty_like(places).index_copy_(0, order, places)
