"""Proposes ways to do with one component less."""

import torch
from torch import Tensor

from torch_pgmm.density.mixture import Mixture
from torch_pgmm.em.candidates import kernel_among
from torch_pgmm.em.steps import log_joints
from torch_pgmm.kernels import cancellation_of, fused
from torch_pgmm.kernels.base import LOG_NEGLIGIBLE
from torch_pgmm.selection.criterion import Criterion, Scored
from torch_pgmm.selection.moves.move import Move

PARTNERS = 2  # neighbours with which each component is tried: one on either side, along a chain


def propose_merges(scored: Scored, criterion: Criterion) -> list[Move]:
    """Merges of neighbours, best first. One pass gives the exact likelihood after each."""
    mixture = scored.mixture
    if len(mixture) == 1:
        return []
    left, right = _neighbours(mixture)
    merged = merge(mixture[left], mixture[right])
    prices = scored.prices[left].minimum(scored.prices[right])
    changes = _score_changes(scored, merged, left, right, criterion) - prices
    # With many rows, what EM recovers after a merge is a share of the rows rather than of the price.
    leeway = prices + 0.01 * criterion.n_rows * merged.weights
    columns = torch.stack([left, right, changes, leeway]).tolist()
    moves = {
        (a, b): Move((int(a), int(b)), merged[index : index + 1], change, price)
        for index, (a, b, change, price) in enumerate(zip(*columns, strict=True))
        if a < b
    }
    return sorted(moves.values(), key=lambda move: (move.change, move.removed))


def merge(left: Mixture, right: Mixture) -> Mixture:
    """For each pair, the Gaussian with the weight, mean and covariance of the two together."""
    weights = left.weights + right.weights
    share, gap = right.weights / weights, right.means - left.means
    offset = gap * (share * (1 - share)).sqrt().unsqueeze(1)
    covariance = left.covariance.blend(right.covariance, share, offset)
    return Mixture(weights, left.means + gap * share.unsqueeze(1), covariance)


def _neighbours(mixture: Mixture) -> tuple[Tensor, Tensor]:
    """Each component with those that best explain its mean."""
    size = len(mixture)
    blocks = mixture.means.split(max(2**22 // mixture.means.numel(), 1))
    affinity = torch.cat([mixture.log_joint(block.T - mixture.means.unsqueeze(2)) for block in blocks], dim=1)
    partners = affinity.fill_diagonal_(-torch.inf).topk(min(PARTNERS, size - 1), dim=0).indices
    own = torch.arange(size, device=partners.device)
    left, right = partners.minimum(own).flatten(), partners.maximum(own).flatten()
    if not left.is_cpu:  # a pair may come twice, which costs less than a wait
        return left, right
    pairs = (left * size + right)[left < right].unique()
    return pairs // size, pairs % size


def _score_changes(scored: Scored, merged: Mixture, left: Tensor, right: Tensor, criterion: Criterion) -> Tensor:
    mixture, size, rows = scored.mixture, len(scored.mixture), criterion.rows
    if criterion.name != "icl" and not rows.incomplete and fused.suits(mixture, rows.values):
        kernel, pairs = kernel_among(mixture, rows, scored.candidates), torch.stack([left, right], dim=1)
        assert isinstance(kernel, fused.FusedKernel)
        return -2 * kernel.merge_gains(rows.values, rows.weights, merged, pairs)
    changes = torch.zeros_like(merged.weights)
    presumed = None if rows.values.is_cpu else 2 * cancellation_of(mixture)  # working it out would cost a wait
    for chunk, log_joint in log_joints(mixture.joined(merged).normalised(), rows, presumed):
        shares = log_joint.sub_(log_joint[:size].amax(0)).clamp_(LOG_NEGLIGIBLE, -LOG_NEGLIGIBLE).exp_()
        shares /= shares[:size].sum(0)
        first, second = shares.index_select(0, left), shares.index_select(0, right)
        pair = first + second
        log_ratios = (1 - pair).clamp_(min=0).add_(shares[size:]).log_()
        if criterion.name == "icl":  # the entropy within the pair goes
            log_ratios += pair.xlogy(pair) - first.xlogy(first) - second.xlogy(second)
        weights = criterion.rows.weights
        changes -= 2 * (log_ratios.sum(1) if weights is None else log_ratios @ weights[chunk].to(pair.dtype))
    return changes
