"""One bounded piece of the search: read a small table off the device, and make the moves that it supports."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torch_pgmm.density.penalties import LogPenalty
from torch_pgmm.head import moves
from torch_pgmm.head.classes import UNLABELLED
from torch_pgmm.head.expectation import far_distance
from torch_pgmm.head.pool import Pool
from torch_pgmm.head.prior import Prior
from torch_pgmm.head.probes import COUNT, DISTANCE, FAR, N_BINS, moments, most_gain, two_gaussians
from torch_pgmm.runtime.devices import Random
from torch_pgmm.runtime.ranks import Ranks

LEAST_ROWS = 2.0  # lam D_f in the long run, in rows of the memory: fewer have no spread
FIRST_LAM, MOST_PENALTY = 4e-6, 0.2  # so lam D_f starts at 1% for the seeds of wide rows: a fifth of an even share
STARVED_RATIO, STARVED_ROWS = 4, 3  # a window with under a quarter of its promised rows, by 3 rows, is no chance
BIRTH_ROWS = 5.0  # far rows in a window: just enough to outlast the penalty
LEAST_PRICE = 15.0  # in log-likelihood: above what chance gains in any of the many histograms of a long run
TRIAL_PARAMETERS = 0.7, 16  # a split costs this share of d + 4 parameters; a histogram shows no more as d passes 16
TRIAL_ROUNDS, TRIAL_MASS = 4, 256  # windows that a part gets before a merge, if it has about the rows for them
FIRST_WINDOW, LAST_WINDOWS, ROUNDS = 32, (128, 1024), 8  # in rows, doubling up to a component's count within these
SEPARATED = 10.0  # a squared distance; the halves of one Gaussian are 7 apart, and a valley takes just over 10
BROAD, LIGHT = 16.0, 0.25  # a background has this many times the median variance, and at most this share of the rows
EVEN_GAIN = 0.25  # in log-likelihood for a row: a uniform histogram gains 0.18 over a Gaussian, and is no group
MOVES, COMPARED = 4, 64  # bounds on a call's work: moves of a kind for each 64 components; and components compared


@dataclass(frozen=True)
class Learnt:
    """All that changes from step to step."""

    pool: Pool
    prior: Prior
    scores: Tensor  # the log-densities of the latest rows, from before they were learnt
    n_rows: int = 0
    n_reviews: int = 0
    steps_since_review: int = 0
    rows_since_review: int = 0
    has_background: bool = False  # as the last component


class Review:
    """Penalizes the weights, and then bears, splits or merges a few components. All ranks go by rank 0's figures.

    A move is priced as in BIC, at D_f log(N) / 2. In many columns that is beyond any fading memory, so separated
    components are never merged, and a split is tried for less. A merge undoes it unless the parts pay or separate.
    """

    def __init__(self, state: Learnt, limits: tuple[int, int], half_life: float, ranks: Ranks, seed: int) -> None:
        """The `limits` are the most components for one class, and in all."""
        self._state, self._limits, self._ranks, self._random = state, limits, ranks, Random(seed, state.n_reviews)
        expected = state.pool.probes.expected.add(state.pool.mixture.weights, alpha=state.rows_since_review)
        self._pool = pool = replace(state.pool, probes=replace(state.pool.probes, expected=expected))
        self._youth = 0.5 ** (state.n_rows / half_life)
        probes, self._d = pool.probes, pool.means.shape[1]
        offsets = pool.covariance.whiten((pool.mixture.weights @ pool.means - pool.means).unsqueeze(2))
        figures = [pool.classes, pool.masses, pool.counts, probes.rounds, probes.sums[:, FAR, DISTANCE]]
        figures += [pool.covariance.log_det(), offsets.square().sum((1, 2)), expected]
        table = self._read(torch.cat([torch.stack(figures, dim=1), probes.sums[:, :, COUNT], probes.histograms], dim=1))
        classes, self._masses, self._counts, self._rounds, self._far_distances, log_dets, distances = table[:, :7].T
        self._sides, self._histograms = table[:, 8:11], table[:, 11:]
        self._is_starved = table[:, 7] > STARVED_RATIO * (self._sides.sum(1) + STARVED_ROWS)
        self._groups, self._log_rows = classes.astype(int) - UNLABELLED, math.log(max(self._masses.sum(), 2))
        self._price = max(pool.mixture.parameters_each * self._log_rows / 2, LEAST_PRICE)
        longest = self._counts.clip(LAST_WINDOWS[0], max(LAST_WINDOWS[1], 2 * self._d))
        self._is_due = self._sides.sum(1) >= np.minimum(FIRST_WINDOW * 2**self._rounds, longest)
        # A diffuse component is no group: it is far broader than the median row's, light, and covers the centre.
        order, shares = log_dets.argsort(), self._masses / self._masses.sum()
        self._broad_log_det = log_dets[order[(shares[order].cumsum() > 0.5).argmax()]] + self._d * math.log(BROAD)
        is_light = (shares < LIGHT) & (self._groups == 0)
        self._is_diffuse = (log_dets > self._broad_log_det) & is_light & (distances < far_distance(self._d))
        self._is_kept = np.ones(len(pool), dtype=bool)

    def result(self) -> tuple[Learnt, bool]:
        """The state, and whether it has new components, whose covariances are yet to be estimated."""
        self._penalize()
        # One kind of move at a time keeps the cost even. Merges are looked for in every other review.
        born = self._births()
        made = born or self._splits() or (self._merges() if self._state.n_reviews % 2 else None)
        pool = replace(self._with_next_windows(), masses=self._sent(self._masses))
        order = np.flatnonzero(np.append(self._is_kept, np.ones(len(made or ()))))
        background = np.flatnonzero(self._is_diffuse & self._is_kept)
        background = background[self._masses[background].argsort()[-1:]]
        if made and not len(background) and (born or self._state.has_background):
            # A new background is named at once, since a shared covariance would take its width away.
            log_dets = self._read(made.covariance.log_det().where(made.classes == UNLABELLED, -math.inf))
            background = len(pool) + np.flatnonzero(log_dets > self._broad_log_det)[:1]
        pool = pool.joined(made) if made else pool
        if not np.array_equal(order := np.append(order[~np.isin(order, background)], background), range(len(pool))):
            pool = pool[self._sent(order)]
        state = replace(self._state, n_reviews=self._state.n_reviews + 1, steps_since_review=0, rows_since_review=0)
        return replace(state, pool=pool, has_background=len(background) > 0), made is not None

    def _penalize(self) -> None:
        """The paper's update (2.6), for the n rows since the last review: mass <- max(0, mass - n lam D_f).

        A class keeps its heaviest component as it is. That of no class may go to 0, but keeps its place.
        """
        total, each = self._masses.sum(), self._pool.mixture.parameters_each
        lam = self._youth * min(FIRST_LAM, MOST_PENALTY / self._limits[1] / each) + LEAST_ROWS / total / each
        shares, step = torch.from_numpy(self._masses / total), min(self._state.rows_since_review / total, 1)
        weights = LogPenalty(step * lam).update(shares, shares, each).numpy()
        order = np.argsort(-self._masses, kind="stable")
        heaviest = order[np.unique(self._groups[order], return_index=True)[1]]
        masses, self._is_kept = np.minimum(self._masses, total * weights), weights > 0
        masses[heaviest[1:]], self._is_kept[heaviest] = self._masses[heaviest[1:]], True
        self._masses, self._is_diffuse = masses, self._is_diffuse & (masses > 0)

    def _births(self) -> Pool | None:
        """Far rows gain (sum of squared distances - count d) / 2 from a component of their own."""
        n_far = self._sides[:, FAR]
        pays = (n_far >= BIRTH_ROWS) & ((self._far_distances - n_far * self._d) / 2 > self._price)
        if not len(parents := self._with_room(np.flatnonzero(pays))):
            return None
        self._is_due[parents], self._masses[parents] = True, (self._masses - n_far)[parents].clip(min=1)
        return moves.newborn(self._pool[self._sent(parents)], self._state.prior)

    def _splits(self) -> Pool | None:
        judged = np.flatnonzero(self._is_due & (self._rounds > 0) & (self._sides[:, :FAR].min(1) >= 1))
        tables, sizes = self._histograms[judged], self._histograms[judged].sum(1)
        n_parameters = TRIAL_PARAMETERS[0] * (min(self._d, TRIAL_PARAMETERS[1]) + 4)
        price = min(self._price, n_parameters * self._log_rows / 2)
        prices = np.maximum(price * sizes / self._counts[judged], LEAST_PRICE)  # the window's share
        bars = prices + self._is_diffuse[judged] * (EVEN_GAIN * sizes + N_BINS / 2)
        if not (chosen := np.isin(judged, self._with_room(judged[most_gain(tables) > bars]))).any():
            return None
        (shares, places, variances), gains = two_gaussians(tables[chosen])
        if not len(parents := judged[chosen][pays := gains > prices[chosen]]):
            return None
        self._is_kept[parents], spreads = False, moments(tables[chosen, None])[2].repeat(2, 1)
        parts = np.stack([shares, places, variances**0.5, spreads**0.5])[:, pays].reshape(4, -1)
        return moves.halves(self._pool[self._sent(parents.repeat(2))], *self._sent(parts))

    def _merges(self) -> Pool | None:
        """A component whose rows have gone to a close one is dropped: its shape no longer says anything."""
        is_starved = self._is_starved[pairs := self._close_pairs().reshape(-1, 2)]
        self._is_kept[pairs[is_starved & ~is_starved[:, ::-1]]] = False
        if not len(pairs := pairs[self._is_kept[pairs].all(1)]):
            return None
        both = self._pool[self._sent(pairs.ravel())]
        whole, losses = moves.merged(both[::2], both[1::2])
        pays = (self._read(losses) < self._price) | self._is_diffuse[pairs].all(1)
        self._is_kept[pairs[pays]] = False
        return whole[self._sent(np.flatnonzero(pays))] if pays.any() else None

    def _close_pairs(self) -> np.ndarray:
        """(m, 2): a few disjoint pairs of one class that are not separated, or both diffuse. The closer are likelier.

        A pair waits for d rows, before which the gap of its means is mostly noise; and two new parts, for their shapes.
        """
        crowded = np.flatnonzero(self._is_kept & (self._sizes()[self._groups] > 1))
        if not len(crowded):
            return crowded
        order = self._random.permutation(self._groups.max() + 1)[self._groups[crowded]]
        some = crowded[np.lexsort((self._random.permutation(len(crowded)), order))][:COMPARED]
        near, counts, is_diffuse = self._pool.mixture[self._sent(some)], self._counts[some], self._is_diffuse[some]
        squares = self._read(near.covariance.whiten(near.means.T - near.means.unsqueeze(2)).square().sum(1)) + 1e-9
        distances = 2 / (1 / squares + 1 / squares.T) * ~(is_diffuse & is_diffuse[:, None])
        noise = 2 * self._d / counts.clip(min=1)  # the squared distance at which a mean pays for itself, as in AIC
        is_close = (distances - noise - noise[:, None] < SEPARATED) & (self._groups[some] == self._groups[some, None])
        is_on_trial = ((self._rounds < TRIAL_ROUNDS) & (self._masses >= TRIAL_MASS))[some]
        waits = (counts + counts[:, None] < self._d) | (is_on_trial & is_on_trial[:, None])
        candidates = np.argwhere(np.triu(is_close & ~waits, 1))
        lots = (distances[tuple(candidates.T)] + 1) * (1 + self._random.permutation(len(candidates)).astype(float))
        pairs: list[np.ndarray] = []
        for pair in some[candidates[lots.argsort()]][:COMPARED].tolist():
            if len(pairs) < MOVES and not any(set(pair) & set(other) for other in pairs):
                pairs.append(pair)
        return np.array(pairs, dtype=int)

    def _with_next_windows(self) -> Pool:
        """2-means weighs a feature by its mean precision and its flatness. It starts afresh after some rounds."""
        pool = self._pool
        if not self._is_due.any():
            return pool
        restarts = self._is_due & ((self._rounds >= ROUNDS) | (self._sides[:, :FAR].min(1) < 1))
        metric = self._state.prior.leaning() * (pool.mixture.weights @ pool.covariance.variances().reciprocal())
        probes = pool.probes.turned(self._sent(self._is_due), pool.means, metric)
        if restarts.any():
            directions = self._random.normal(*pool.means.shape, like=pool.means) * metric.sqrt()
            probes = probes.restarted(self._sent(restarts), directions)
        return replace(pool, probes=probes)

    def _with_room(self, components: np.ndarray) -> np.ndarray:
        """The heaviest few of the components whose class may grow."""
        sizes, most_moves = self._sizes(), MOVES * math.ceil(len(self._pool) / COMPARED)
        chosen: list[int] = []
        for component in components[np.argsort(-self._masses[components], kind="stable")]:
            has_room = sizes[self._groups[component]] < self._limits[0] and sizes.sum() < self._limits[1]
            if has_room and self._is_kept[component] and len(chosen) < most_moves:
                sizes[self._groups[component]] += 1
                chosen.append(component)
        return np.array(chosen, dtype=int)

    def _sizes(self) -> np.ndarray:
        return np.bincount(self._groups[self._is_kept])

    def _read(self, values: Tensor) -> np.ndarray:
        if self._ranks.size > 1:
            values = self._ranks.sum(torch.zeros_like(values) if self._ranks.rank else values)
        return values.cpu().double().numpy()

    def _sent(self, values: np.ndarray) -> Tensor:
        sent, like = torch.from_numpy(values.copy()), self._pool.means
        return (sent.to(like.dtype) if sent.is_floating_point() else sent).to(like.device)
