"""The groups of K-means, and which of them to split or join. Either move costs a few sums over the rows."""

import math

import torch
from torch import Tensor

from torch_pgmm.runtime.devices import Random

MAX_DISTANCES = 2**18  # held at once on a CPU, to stay in cache
SPLIT_STEPS = 2  # of 2-means after the first cut. The next level moves the centres again.
SEED_POWER = 2  # of a row's squared distance, in its odds. In many columns, 1 barely tells far rows from near.
EMPTY_MASS = 1e-30  # keeps an empty group from dividing by 0


def nearest_centres(points: Tensor, centres: Tensor) -> Tensor:
    norms = centres.square().sum(1)
    chunks = points.split(max(MAX_DISTANCES * (1 if points.is_cpu else 128) // len(centres), 1))
    distances = (torch.addmm(norms, chunk, centres.T, alpha=-2) for chunk in chunks)
    if points.is_cpu:  # NumPy's argmin is several times as fast
        return torch.cat([torch.from_numpy(part.numpy().argmin(1)) for part in distances])
    parts = [part.argmin(1) for part in distances]
    return parts[0] if len(parts) == 1 else torch.cat(parts)


class Partition:
    """Each point with its nearest centre, and each centre moved to the mean of its points.

    Moves are judged by likelihood, not by squared error, which would spend all the centres where the rows are sparse.
    """

    def __init__(self, points: Tensor, weights: Tensor, centres: Tensor) -> None:
        self._weights, self._labels = weights, nearest_centres(points, centres)
        self._masses = _totals(weights, self._labels, len(centres)) + EMPTY_MASS
        self._sizes = _totals(torch.ones_like(weights), self._labels, len(centres))
        gaps = points - centres.index_select(0, self._labels)
        shifts = _totals(gaps * weights.unsqueeze(1), self._labels, len(centres)) / self._masses.unsqueeze(1)
        self._centres, self._gaps = centres + shifts, gaps.sub_(shifts.index_select(0, self._labels))
        self._row_errors = self._gaps.square().sum(1) * weights
        self._errors = _totals(self._row_errors, self._labels, len(centres))

    def split(self, n_splits: int, random: Random) -> Tensor:
        """The centres, after the groups that gain most by a 2-means of their own are split."""
        (size, d), weighted_gaps = self._centres.shape, self._gaps * self._weights.unsqueeze(1)
        far = self._gaps[self._far_rows(random)]
        near = -far / 2
        for _ in range(1 + SPLIT_STEPS):
            thresholds = (far.square() - near.square()).sum(1) / 2
            projections = (far - near).index_select(0, self._labels).mul_(self._gaps).sum(1)
            sides = 2 * self._labels + (projections > thresholds[self._labels])
            masses = _totals(self._weights, sides, 2 * size).view(size, 2) + EMPTY_MASS
            halves = _totals(weighted_gaps, sides, 2 * size).view(size, 2, d) / masses.unsqueeze(2)
            near, far = halves.unbind(1)
        between = (masses * halves.square().sum(2)).sum(1)
        gains = _gains(self._masses, self._sizes, between, self._errors, d)
        chosen = gains.where(masses.amin(1) > EMPTY_MASS, -torch.inf).topk(n_splits).indices
        return torch.cat([self._centres.index_add(0, chosen, near[chosen]), self._centres[chosen] + far[chosen]])

    def seed(self, n_seeds: int, random: Random) -> Tensor:
        """The centres, and some rows that lie far from theirs. A split frees only one of many clusters."""
        log_odds = self._weights.log() + SEED_POWER * self._gaps.square().sum(1).log()
        drawn = (log_odds - random.uniform(len(log_odds), like=log_odds).log()).topk(n_seeds).indices
        return torch.cat([self._centres, self._centres[self._labels[drawn]] + self._gaps[drawn]])

    def join(self, most_joins: int) -> Tensor:
        """The centres, after the pairs that gain least by being apart are joined. A group is in one pair at most."""
        centres, masses, d = self._centres, self._masses, self._centres.shape[1]
        own = torch.arange(len(centres), device=centres.device)
        others = torch.cat([self._nearest_others(part) for part in own.split(1024)])
        share = masses[others] / (masses + masses[others])
        between = masses * share * (centres[others] - centres).square().sum(1)
        errors = between + self._errors + self._errors[others]
        gains = _gains(masses + masses[others], self._sizes + self._sizes[others], between, errors, d)
        order = gains.where(self._sizes > 0, -torch.inf).argsort(stable=True)[: 2 * most_joins]
        taken: set[int] = set()
        leaving: list[int] = []
        for pair in zip(*torch.stack([order, others[order]]).tolist(), strict=True):
            if len(leaving) < most_joins and taken.isdisjoint(pair):
                taken.update(pair)
                leaving.append(pair[0])
        gone = own.new_tensor(leaving)
        joined = centres.index_copy(0, others[gone], centres.lerp(centres[others], share.unsqueeze(1))[gone])
        return joined[torch.ones_like(own, dtype=torch.bool).index_fill_(0, gone, False)]

    def _far_rows(self, random: Random) -> Tensor:
        """A row of each group, drawn by its squared distance as in K-means++."""
        labels, draws = self._labels, random.uniform(len(self._labels), like=self._row_errors)
        priorities = self._row_errors / (1e-7 - draws.log())
        highest = torch.zeros_like(self._masses).scatter_reduce_(0, labels, priorities, "amax")
        places = torch.arange(len(labels), dtype=torch.int32, device=labels.device)  # MPS cannot scatter int64
        places *= priorities == highest[labels]
        return torch.zeros_like(highest, dtype=torch.int32).scatter_reduce_(0, labels, places, "amax")

    def _nearest_others(self, groups: Tensor) -> Tensor:
        distances = torch.addmm(self._centres.square().sum(1), self._centres[groups], self._centres.T, alpha=-2)
        return distances.scatter_(1, groups.unsqueeze(1), torch.inf).argmin(1)


def _gains(masses: Tensor, sizes: Tensor, between: Tensor, errors: Tensor, n_features: int) -> Tensor:
    """In proportion to the log-likelihood that two spheres gain over one, beyond what they would on Gaussian rows.

    That is mass x log((1 - c) / (1 - between / errors)), where a cut of m rows from one sphere explains the share
    c = 2 / (pi d) + 1 / m.
    """
    each = sizes.clamp(min=2).reciprocal()
    by_chance = (2 / (math.pi * n_features) + each).clamp(max=0.9)
    explained = (between / (errors + EMPTY_MASS)).minimum(1 - each.square().clamp(min=1e-6))
    return masses * ((1 - by_chance) / (1 - explained)).log()


def _totals(values: Tensor, groups: Tensor, n_groups: int) -> Tensor:
    return values.new_zeros(n_groups, *values.shape[1:]).index_add_(0, groups, values)
