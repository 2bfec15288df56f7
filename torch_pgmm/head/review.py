"""One bounded piece of the search: read a small table off the device, and make the moves that it supports."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torch_pgmm.head import histograms, moves
from torch_pgmm.head.classes import UNLABELLED
from torch_pgmm.head.expectation import MATURE_ROWS
from torch_pgmm.head.pool import Pool
from torch_pgmm.head.prior import Prior
from torch_pgmm.head.probes import COUNT, DISTANCE, FAR, LEFT, RIGHT
from torch_pgmm.runtime.devices import Random
from torch_pgmm.runtime.ranks import Ranks

DEAD_MASS, BIRTH_ROWS = 2.0, 5.0
STARVED_RATIO, STARVED_ROWS = 4, 3
LEAST_PRICE = 15.0  # above what chance gains in any of the many histograms that a long run looks at
FIRST_WINDOW, LEAST_LAST_WINDOW, LONGEST_WINDOW, ROUNDS = 32, 128, 1024, 8
EUCLIDEAN_ROUNDS, MOST_OVERFLOW = 3, 0.03
TRIAL_PRICE = 0.7  # of that of a mean, a weight and the shape along one axis
TRIAL_ROUNDS, TRIAL_MASS = 4, 256  # before a component may be merged, unless it is too light to get through them
MIXED_SCALES = 1 / 16  # the least variance of a feature over the greatest
LEANING_REVIEWS = 16  # in a row, and then as many without, lest a uniform feature hide all else
SEPARATED = 10.0  # a squared distance; the halves of one Gaussian are 7 apart, and a valley takes just over 10
MOVES, COMPARED = 4, 64  # the most moves of a kind, for each 64 components; and the most components compared


@dataclass(frozen=True)
class Limits:
    """The most components, for one class and in all."""

    each: int
    total: int


class Review:
    """Removes dead components, and then splits, bears or merges a few. All ranks decide from rank 0's figures.

    A move is priced as in BIC. In many columns that price is beyond any fading memory, so a component is also split
    at a clear valley, and separated components are never merged. A histogram shows only the gain along one axis,
    so a split is tried for less; a merge undoes it unless the parts, once they have their shapes, pay the whole price.
    """

    def __init__(self, pool: Pool, prior: Prior, limits: Limits, ranks: Ranks, seed: int, number: int) -> None:
        self._pool, self._prior, self._limits, self._ranks = pool, prior, limits, ranks
        self._number, self._random = number, Random(seed, number)
        probes = pool.probes
        figures = [
            pool.classes,
            pool.masses,
            pool.counts,
            probes.rounds,
            probes.sums[:, FAR, DISTANCE],
            probes.expected,
            torch.div(*prior.target.aminmax()).expand(len(pool)),
        ]
        table = self._read(torch.cat([torch.stack(figures, dim=1), probes.sums[:, :, COUNT], probes.histograms], dim=1))
        classes, self._masses, self._counts, self._rounds, self._far_distances, expected, evenness = table[:, :7].T
        self._sides, self._histograms = table[:, 7:10], table[:, 10:]
        self._leans = evenness[0] < MIXED_SCALES and not number // LEANING_REVIEWS % 2
        self._is_starved = expected > STARVED_RATIO * (self._sides.sum(1) + STARVED_ROWS)
        self._groups = classes.astype(int) - UNLABELLED
        self._log_rows = math.log(max(self._masses.sum(), 2))
        self._price = max(pool.mixture.parameters_each * self._log_rows / 2, LEAST_PRICE)
        self._most_moves = MOVES * math.ceil(len(pool) / COMPARED)
        longest = self._counts.clip(LEAST_LAST_WINDOW, max(LONGEST_WINDOW, 2 * pool.means.shape[1]))
        window = np.minimum(FIRST_WINDOW * 2**self._rounds, longest)
        self._is_due = self._sides.sum(1) >= window
        self._is_kept = np.ones(len(pool), dtype=bool)

    def result(self) -> tuple[Pool, bool]:
        """The pool, and whether it has new components, whose covariances are yet to be estimated."""
        self._remove_dead()
        # One kind of move at a time keeps the cost even. Merges are looked for in every other review.
        made = self._births() or self._splits() or (self._merges() if self._number % 2 else None)
        if made is None and not self._number % 2:
            self._hand_over()
        pool = self._with_next_windows()
        if not self._is_kept.all():
            pool = pool[self._indices(np.flatnonzero(self._is_kept))]
        if made is None:
            return pool, False
        return pool.joined(moves.aimed(made, self._prior, self._random)), True

    def _remove_dead(self) -> None:
        """A class keeps its heaviest component. That of the unlabelled rows is emptied once labels have taken over."""
        order = np.argsort(-self._masses, kind="stable")
        heaviest = order[np.unique(self._groups[order], return_index=True)[1]]
        self._is_kept = self._masses >= DEAD_MASS
        self._is_kept[heaviest] = True
        if 0 < self._masses[heaviest[0]] < 1 and self._masses.max() >= DEAD_MASS:
            self._pool = self._pool.emptied(self._pool.classes == UNLABELLED)

    def _births(self) -> Pool | None:
        n_far = self._sides[:, FAR]
        gains = (self._far_distances - n_far * self._pool.means.shape[1]) / 2
        if not len(parents := self._with_room(np.flatnonzero((n_far >= BIRTH_ROWS) & (gains > self._price)))):
            return None
        self._is_due[parents] = True
        born = moves.newborn(self._pool[index := self._indices(parents)], self._prior)
        left = (self._pool.masses[index] - born.masses).clamp(min=1)
        self._pool = replace(self._pool, masses=self._pool.masses.index_put((index,), left))
        return born

    def _splits(self) -> Pool | None:
        # An early axis can be scaled by a gap that was only chance. Its histogram then overflows at both ends.
        overflows = self._histograms[:, [0, -1]].min(1) > MOST_OVERFLOW * self._histograms.sum(1)
        is_readable = self._rounds > np.where(overflows, EUCLIDEAN_ROUNDS, 0)
        judged = np.flatnonzero(self._is_due & is_readable & (self._sides[:, [LEFT, RIGHT]].min(1) >= 1))
        if not len(judged):
            return None
        tables = self._histograms[judged]
        price = min(self._price, TRIAL_PRICE * (self._pool.means.shape[1] + 4) * self._log_rows / 2)
        prices = np.maximum(price * tables.sum(1) / self._counts[judged], LEAST_PRICE)  # the window's share
        cuts = histograms.valleys(tables)
        chosen = np.isin(judged, self._with_room(judged[(cuts > 0) | (histograms.most_gain(tables) > prices)]))
        if not chosen.any():
            return None
        halves, gains = histograms.two_gaussians(tables[chosen], cuts[chosen])
        pays = (cuts[chosen] > 0) | (gains > prices[chosen])
        if not len(parents := judged[chosen][pays]):
            return None
        self._is_kept[parents] = False
        spreads = np.sqrt(histograms.moments(tables[chosen, None]).variances).repeat(2, 1)
        parts = np.stack([halves.shares, halves.means, np.sqrt(halves.variances), spreads])[:, pays].reshape(4, -1)
        return moves.halves(self._pool[self._indices(parents.repeat(2))], *self._like_means(parts))

    def _merges(self) -> Pool | None:
        """A component whose rows have gone to a close one is dropped: its shape no longer says anything."""
        pairs = self._close_pairs()
        is_starved = self._is_starved[pairs]
        self._is_kept[pairs[is_starved & ~is_starved[:, ::-1]]] = False
        is_settled = (self._rounds >= TRIAL_ROUNDS) | (self._masses < TRIAL_MASS)
        if not len(pairs := pairs[(self._is_kept & is_settled)[pairs].all(1)]):
            return None
        first, second = (self._pool[index] for index in self._indices(pairs.T))
        whole = moves.merged(first, second)
        pays = self._read(moves.merge_losses(first, second, whole) * whole.masses) < self._price
        self._is_kept[pairs[pays]] = False
        return whole[self._indices(np.flatnonzero(pays))] if pays.any() else None

    def _hand_over(self) -> None:
        """Drop components of no class that lie on one of a class, which then gets their rows. One always stays."""
        unlabelled = np.flatnonzero(self._is_kept & (self._groups == 0))
        labelled = np.flatnonzero(self._is_kept & (self._groups > 0) & (self._counts >= MATURE_ROWS))
        if len(unlabelled) > 1 and len(labelled):
            labelled = labelled[self._random.permutation(len(labelled))[:COMPARED]]
            some = self._pool[self._indices(np.concatenate([unlabelled, labelled]))]
            distances = self._read(moves.separations(some))[len(unlabelled) :, : len(unlabelled)]
            noise = some.means.shape[1] / self._counts[labelled, None]
            self._is_kept[unlabelled[(distances - noise < SEPARATED).any(0)][: len(unlabelled) - 1]] = False

    def _close_pairs(self) -> np.ndarray:
        """(m, 2): a few disjoint pairs, each of one class and not separated. The closer are likelier to be picked."""
        crowded = np.flatnonzero(self._is_kept & (self._sizes()[self._groups] > 1))
        if not len(crowded):
            return crowded.reshape(0, 2)
        order = self._random.permutation(self._groups.max() + 1)[self._groups[crowded]]
        some = crowded[np.lexsort((self._random.permutation(len(crowded)), order))][:COMPARED]
        inverse = 1 / (self._read(moves.separations(self._pool[self._indices(some)])) + 1e-9)
        # What a light component must be apart for its mean alone to pay its price.
        noise = self._pool.means.shape[1] * self._log_rows / self._masses[some].clip(min=1)
        distances = 2 / (inverse + inverse.T)
        is_close = (distances - noise - noise[:, None] < SEPARATED) & (self._groups[some] == self._groups[some, None])
        candidates = np.argwhere(np.triu(is_close, 1))
        lots = (distances[tuple(candidates.T)] + 1) * (1 + self._random.permutation(len(candidates)).astype(float))
        pairs: list[np.ndarray] = []
        for pair in some[candidates[lots.argsort()[: 2 * MOVES]]]:
            if len(pairs) < MOVES and not any(set(pair) & set(other) for other in pairs):
                pairs.append(pair)
        return np.array(pairs, dtype=int).reshape(-1, 2)

    def _with_next_windows(self) -> Pool:
        """2-means starts afresh after some rounds, or if a side was empty.

        Its first rounds are Euclidean, which finds the long axes; the later are whitened, which finds gaps across them.
        If the features' scales differ, all rounds at times lean to flat features, or a small one would never be tried.
        """
        pool = self._pool
        if not len(due := np.flatnonzero(self._is_due & self._is_kept)):
            return pool
        rounds = self._rounds[due]
        restarts = (rounds >= ROUNDS) | (self._sides[due][:, [LEFT, RIGHT]].min(1) < 1)
        is_whitened = (rounds >= EUCLIDEAN_ROUNDS) & (not self._leans)
        index, restarts, is_whitened = self._indices(np.stack([due, restarts, is_whitened]))
        some = pool[index]
        weights = self._prior.leaning() if self._leans else None
        some = replace(some, probes=some.probes.turned(some.means, some.covariance, weights, is_whitened > 0))
        probes = moves.aimed(some, self._prior, self._random, restarts > 0).probes
        return replace(pool, probes=pool.probes.replaced(index, probes))

    def _with_room(self, components: np.ndarray) -> np.ndarray:
        """The heaviest few of the components whose class may grow."""
        sizes = self._sizes()
        chosen: list[int] = []
        for component in components[np.argsort(-self._masses[components], kind="stable")]:
            has_room = sizes[self._groups[component]] < self._limits.each and sizes.sum() < self._limits.total
            if has_room and self._is_kept[component] and len(chosen) < self._most_moves:
                sizes[self._groups[component]] += 1
                chosen.append(component)
        return np.array(chosen, dtype=int)

    def _sizes(self) -> np.ndarray:
        return np.bincount(self._groups[self._is_kept])

    def _read(self, values: Tensor) -> np.ndarray:
        if self._ranks.size > 1:
            values = self._ranks.sum(torch.zeros_like(values) if self._ranks.rank else values)
        return values.cpu().double().numpy()

    def _indices(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(values, dtype=np.int64)).to(self._pool.means.device)

    def _like_means(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(self._pool.means.dtype).to(self._pool.means.device)
