"""K-means: from K-means++ seeds, or for many centres from a tree of splits."""

import math

import torch
from torch import Tensor

from torch_pgmm.density.rows import draw
from torch_pgmm.em.partition import Partition, nearest_centres
from torch_pgmm.runtime.devices import Random

MOST_SEEDS = 128  # centres. K-means++ takes a pass for each, and beyond this a tree's pass for each level is cheaper.
ROOT_SEEDS = 48  # centres that K-means++ gives a tree to start from, so that its first splits need not be good
GROWTH = 1.35  # of the number of centres, at each level. Splitting only the best third keeps the order nearly greedy.
# The tree grows to this multiple of the centres wanted before it joins, and then takes this many rounds of far rows
# as seeds. Of 400 clusters in 40 columns it finds 311 with neither, 344 with the first, and all with both.
OVERSHOOT, RESEEDINGS = 1.15, 2
LEAST_LEVEL_ROWS, ROWS_PER_CENTRE = 16384, 32  # in the sample of a level: enough to tell a true split from chance
FARTHEST = 1e12  # in the points' scale, so that sums of squares stay within float32


def k_means(points: Tensor, weights: Tensor, n_centres: int, rounds: int, random: Random) -> tuple[Tensor, Tensor]:
    """At most `n_centres` centres, (K, d), of distinct (n, d) points of about unit scale, and each point's centre."""
    if n_centres >= len(points) > MOST_SEEDS:
        return points, torch.arange(len(points), device=points.device)
    if min(n_centres, len(points)) <= MOST_SEEDS:
        return _lloyd(points, weights, _spread_seeds(points, weights, min(n_centres, len(points)), random), rounds)
    # Each level of the tree has moved its centres to their means, so one more round is enough.
    narrow, shares = points.clamp(-FARTHEST, FARTHEST).float(), (weights / weights.mean()).float()
    centres, labels = _lloyd(narrow, shares, _grow(narrow, shares, n_centres, random), min(rounds, 1))
    return centres.to(points.dtype), labels


def _grow(points: Tensor, weights: Tensor, n_centres: int, random: Random) -> Tensor:
    """Splits to more centres than are wanted, and joins back: an early split may have cut a cluster in two."""

    def sample(size: int) -> tuple[Tensor, Tensor]:
        drawn, factors = draw(
            len(points), weights, max(LEAST_LEVEL_ROWS, ROWS_PER_CENTRE * size), random, points.device
        )
        return points[drawn], weights[drawn] * factors.to(weights.dtype)

    centres, most = _spread_seeds(*sample(ROOT_SEEDS), ROOT_SEEDS, random), math.ceil(OVERSHOOT * n_centres)
    while (size := len(centres)) < most:
        centres = Partition(*sample(size), centres).split(min(math.ceil(GROWTH * size), most) - size, random)
    for turn in range(1 + RESEEDINGS):
        if turn:
            centres = Partition(*sample(n_centres), centres).seed(n_centres // 4, random)
        while (size := len(centres)) > n_centres:
            centres = Partition(*sample(n_centres), centres).join(size - n_centres)
    return centres


def _spread_seeds(points: Tensor, weights: Tensor, n_seeds: int, random: Random) -> Tensor:
    """Greedy K-means++: of a few rows drawn by squared distance, keep the one that helps most."""
    draws = random.uniform(n_seeds, 2 + int(math.log(n_seeds)), like=points)
    norms, columns = points.square().sum(1), points.T.contiguous()
    nearest, chosen, zero = None, [], points.new_zeros(())
    for shares in draws:
        mass = (weights if nearest is None else weights * nearest).cumsum(0)
        trials = torch.searchsorted(mass[:-1], shares * mass[-1])
        distances = torch.addmm(norms + norms[trials, None], points[trials], columns, alpha=-2).clamp_(zero, nearest)
        best = (distances @ weights).argmin(0, keepdim=True)
        nearest = distances[best][0]
        chosen.append(trials[best])
    return points[torch.cat(chosen)]


def _lloyd(points: Tensor, weights: Tensor, centres: Tensor, rounds: int) -> tuple[Tensor, Tensor]:
    labels = nearest_centres(points, centres)
    weighted = torch.cat([torch.ones_like(points[:, :1]), points], dim=1).mul_(weights.unsqueeze(1)).T.contiguous()
    is_moving = torch.ones_like(labels[0], dtype=torch.bool)
    for _ in range(rounds):
        sums = points.new_zeros(len(weighted), len(centres)).scatter_add_(1, labels.expand_as(weighted), weighted).T
        centres = torch.where((sums[:, :1] > 0) & is_moving, sums[:, 1:] / sums[:, :1], centres)
        labels, previous = nearest_centres(points, centres), labels
        is_moving = (labels != previous).sum() > len(labels) // 100
        if points.is_cpu and not is_moving:  # elsewhere idle rounds cost less than waits
            break
    return centres, labels
