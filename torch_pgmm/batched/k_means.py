"""Where EM starts: the cells of K-means, for all sets at once."""

import math

import torch
from torch import Tensor

from torch_pgmm.batched.covariances import squared_lengths
from torch_pgmm.batched.mixtures import pick
from torch_pgmm.batched.sets import Sets
from torch_pgmm.batched.statistics import statistics_of

LLOYD_ROUNDS = 3
GOLDEN_RATIO = (1 + 5**0.5) / 2


@torch.no_grad()
def k_means_cells(sets: Sets, n_cells: int, seed: int) -> Tensor:
    """(B, K, n) responsibilities of 0 or 1. A set with fewer distinct rows than cells leaves the last ones empty."""
    points = sets._replace(values=_standardised(sets), covariance="diag")
    centres, is_new = _spread_seeds(points.values, points.row_shares, n_cells, seed)
    cells = _nearest(points.values, centres, is_new)
    for _ in range(LLOYD_ROUNDS):
        members = statistics_of(points, cells)
        cells = _nearest(points.values, members.means.where(members.shares[..., None] > 0, centres), is_new)
    return cells


def _standardised(sets: Sets) -> Tensor:
    """Standard deviations would shrink the very columns in which clusters lie far apart. A cluster's widths do not."""
    units = sets.widths.maximum(sets.floor.sqrt())
    if sets.covariance == "spherical":  # the columns' own units matter to it
        units = units.amax(1, keepdim=True)
    return sets.values / units[..., None]


def _spread_seeds(points: Tensor, shares: Tensor, n_seeds: int, seed: int) -> tuple[Tensor, Tensor]:
    """Greedy K-means++ (Arthur and Vassilvitskii 2007): of a few rows drawn by squared distance, keep the best.

    It returns the (B, K, d) seeds, and which of them repeat no earlier one. All sets use the same quasi-random
    draws, so that a set's result does not depend on its place in the batch.
    """
    n_trials = 2 + int(math.log(n_seeds))
    draws = [(seed % 2**31 * GOLDEN_RATIO**2 / 7 + (i + 1) * GOLDEN_RATIO) % 1 for i in range(n_seeds * n_trials)]
    nearest, mass = torch.full_like(shares, torch.inf), shares
    seeds, is_new = [], []
    for uniform in torch.tensor(draws, dtype=points.dtype).to(points.device).view(n_seeds, n_trials):
        cumulative = mass.cumsum(1)
        drawn = torch.searchsorted(cumulative, uniform * cumulative[:, -1:]).clamp(max=points.shape[2] - 1)
        trials = pick(points.mT, drawn)
        distances = _distances(points, trials).minimum(nearest[:, None])
        best = (shares[:, None] @ distances.mT).argmin(2)
        seeds.append(pick(trials, best))
        is_new.append(cumulative[:, -1:] > 0)
        nearest = pick(distances, best).squeeze(1)
        mass = shares * nearest
    return torch.cat(seeds, 1), torch.cat(is_new, 1)


def _nearest(points: Tensor, centres: Tensor, is_used: Tensor) -> Tensor:
    """1 for each point's nearest centre, (B, K, n). Centres that tie share the point."""
    distances = _distances(points, centres.masked_fill(~is_used[..., None], torch.inf))
    is_nearest = 1 - distances.sub_(distances.amin(1, keepdim=True)).sign_()  # several times as fast as argmin
    return is_nearest.div_(is_nearest.sum(1, keepdim=True))


def _distances(points: Tensor, centres: Tensor) -> Tensor:
    return squared_lengths(points[:, None] - centres[..., None])
