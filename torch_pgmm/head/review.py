"""One bounded piece of the search: read a small table off the device, and make the moves that it supports."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from torch_pgmm.density.penalties import LogPenalty
from torch_pgmm.head import fixed_count, moves
from torch_pgmm.head.classes import UNLABELLED
from torch_pgmm.head.defaults import default_half_life
from torch_pgmm.head.histograms import FAR, N_BINS, moments, most_gain, two_gaussians
from torch_pgmm.head.host import Host
from torch_pgmm.head.pool import Pool
from torch_pgmm.head.prior import Prior
from torch_pgmm.head.settings import Settings
from torch_pgmm.head.state import State
from torch_pgmm.head.table import LEAST_PRICE, Table
from torch_pgmm.runtime.devices import Random
from torch_pgmm.runtime.ranks import Ranks

SURVIVAL_ROWS = 2.0  # lam D_f in the long run, in rows of the memory: fewer have no spread
FIRST_LAM, MOST_PENALTY = 4e-6, 0.2  # so lam D_f starts at 1% for the seeds of wide rows: a fifth of an even share
BIRTH_ROWS = 5.0  # far rows in a window: just enough to outlast the penalty
TRIAL_PARAMETERS = 0.7, 16  # a split costs this share of d + 4 parameters; a histogram shows no more as d passes 16
TRIAL_ROUNDS, TRIAL_MASS = 4, 256  # windows that a part gets before a merge, if it has about the rows for them
TAIL_GAINS = 1.0, 2.0  # for a row of a class: above the first its components stay apart, above the second they split
SPLIT_ROWS, SPLIT_MULTIPLE = 200, 3  # if they have so many rows, and this many times those that a covariance needs
SWAP_PRICE = 8.0  # in log-likelihood, for a split at a fixed count: the merge that follows undoes a needless one
ROUNDS_PER_START = 8  # of 2-means
SEPARATED = 10.0  # a squared distance; the halves of one Gaussian are 7 apart, and a valley takes just over 10
EVEN_GAIN = 0.25  # in log-likelihood for a row: a uniform histogram gains 0.18 over a Gaussian, and is no group
MOVES, COMPARED = 4, 64  # bounds on a call's work: moves of a kind for each 64 components; and components compared


def reviewed(state: State, settings: Settings, ranks: Ranks, random: Random) -> tuple[State, bool]:
    """Penalizes the weights, and then bears, splits or merges a few components.

    Returns the state, and whether it has new components, whose covariances are yet to be estimated.
    """
    windows, host = state.pool.windows, Host(ranks, state.pool.means)
    expected = windows.expected.add(state.mixture.weights, alpha=state.rows_since_review)
    pool = replace(state.pool, windows=replace(windows, expected=expected))
    review = Review(pool, state.prior, Table.read(pool, host, settings.normalize), settings, host, random)
    review.penalize(state.n_rows, state.rows_since_review)
    # One kind of move at a time keeps the cost even. Merges are looked for in every other review.
    born = review.births()
    made = born or review.splits() or (review.merges() if state.n_reviews % 2 else None)
    pool, has_background = review.applied(made, bool(born) or state.has_background)
    fixed = review.with_fixed_counts(pool)
    state = replace(state, n_reviews=state.n_reviews + 1, steps_since_review=0, rows_since_review=0)
    return replace(state, pool=fixed, has_background=has_background), made is not None or fixed is not pool


@dataclass
class Review:
    """Each move returns the components that it makes, and marks in the table those that it replaces.

    A move is priced as in BIC, at D_f log(N) / 2. In many columns that is beyond any fading memory, so separated
    components are never merged, and a split is tried for less. A merge undoes it unless the parts pay or separate.
    """

    pool: Pool
    prior: Prior
    table: Table
    settings: Settings
    host: Host
    random: Random
    made_groups: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # of the move's new components
    groups: np.ndarray = field(init=False)  # of the components after the move

    def penalize(self, n_rows: int, n_new: int) -> None:
        """The paper's update (2.6), for the n new rows since the last review: mass <- max(0, mass - n lam D_f).

        A class keeps its heaviest component as it is. That of no class may go to 0, but keeps its place.
        """
        table, settings, each = self.table, self.settings, self.pool.mixture.parameters_each
        half_life = min(settings.half_life or math.inf, default_half_life(self.pool.mixture, settings))
        total, first_lam = table.masses.sum(), min(FIRST_LAM, MOST_PENALTY / settings.capacity / each)
        lam = 0.5 ** (n_rows / half_life) * first_lam + SURVIVAL_ROWS / total / each
        shares = torch.from_numpy(table.masses / total)
        weights = LogPenalty(min(n_new / total, 1) * lam).update(shares, shares, each).numpy()
        order = np.argsort(-table.masses, kind="stable")
        heaviest = order[np.unique(table.groups[order], return_index=True)[1]]
        is_exempt = settings.is_fixed(table.groups)
        is_exempt[heaviest[1:]] = True
        table.masses = np.where(is_exempt, table.masses, np.minimum(table.masses, total * weights))
        table.is_kept = is_exempt | (weights > 0)
        table.is_kept[heaviest] = True
        table.is_diffuse &= (table.masses > 0) & ~is_exempt

    def births(self) -> Pool | None:
        """Far rows gain (sum of squared distances - count d) / 2 from a component of their own."""
        table, n_far = self.table, self.table.sides[:, FAR]
        pays = (n_far >= BIRTH_ROWS) & ((table.far_distances - n_far * self.pool.means.shape[1]) / 2 > table.price)
        if not len(parents := self._with_room(np.flatnonzero(pays))):
            return None
        parents = parents[self._with_one_swap(parents, table.far_distances[parents])]
        table.is_due[parents], table.masses[parents] = True, (table.masses - n_far)[parents].clip(min=1)
        self.made_groups = table.groups[parents]
        return moves.newborn(self.pool[self.host.send(parents)], self.prior)

    def splits(self) -> Pool | None:
        """Where two Gaussians fit a full window's histogram better than one, or a class has heavy tails.

        In many columns a class can be far from Gaussian and show that along no single axis. Its distances do show it.
        That gives a class many components, so it is left to heads that normalize, which are detectors.
        """
        table, d = self.table, self.pool.means.shape[1]
        judged = np.flatnonzero(table.is_due & (table.rounds > 0) & (table.sides[:, :FAR].min(1) >= 1))
        histograms, sizes = table.histograms[judged], table.histograms[judged].sum(1)
        n_parameters = TRIAL_PARAMETERS[0] * (min(d, TRIAL_PARAMETERS[1]) + 4)
        price = min(table.price, n_parameters * table.log_rows / 2)
        prices = np.maximum(price * sizes / table.counts[judged], LEAST_PRICE)  # the window's share
        has_rows = table.counts >= max(SPLIT_ROWS, SPLIT_MULTIPLE * self.pool.covariance.min_rows)
        is_heavy_tailed = (table.tail_gains > TAIL_GAINS[1]) & ~self.settings.is_fixed(table.groups)
        prices[(is_heavy_tailed & has_rows)[judged]] = -math.inf
        prices[self.settings.is_fixed(table.groups[judged])] = SWAP_PRICE
        bars = prices + table.is_diffuse[judged] * (EVEN_GAIN * sizes + N_BINS / 2)
        if not (chosen := np.isin(judged, self._with_room(judged[most_gain(histograms) > bars]))).any():
            return None
        (weights, means, variances), gains = two_gaussians(histograms[chosen])
        totals = (gains - prices[chosen].clip(min=0)) / sizes[chosen] * table.masses[judged[chosen]]
        pays = (gains > prices[chosen]) & self._with_one_swap(judged[chosen], totals)
        if not len(parents := judged[chosen][pays]):
            return None
        table.is_kept[parents], whole = False, moments(histograms[chosen, None])[2].repeat(2, 1)
        parts = np.stack([weights, means, variances**0.5, whole**0.5])[:, pays].reshape(4, -1)
        self.made_groups = table.groups[parents.repeat(2)]
        shares, places, widths, spreads = self.host.send(parts)
        twice = self.pool[self.host.send(parents.repeat(2))]
        return moves.halves(twice, shares, places, widths, spreads, self.settings.forgets)

    def merges(self) -> Pool | None:
        """A component whose rows have gone to a close one is dropped: its shape no longer says anything."""
        table = self.table
        is_starved = table.is_starved[pairs := self._close_pairs().reshape(-1, 2)]
        if self.settings.forgets:
            table.is_kept[pairs[is_starved & ~is_starved[:, ::-1]]] = False
        if not len(pairs := pairs[table.is_kept[pairs].all(1)]):
            return None
        both = self.pool[self.host.send(pairs.ravel())]
        whole, losses = moves.merged(both[::2], both[1::2])
        if not (pays := (self.host.read(losses) < table.price) | table.is_diffuse[pairs].all(1)).any():
            return None
        table.is_kept[pairs[pays]], self.made_groups = False, table.groups[pairs[pays, 0]]
        return whole[self.host.send(np.flatnonzero(pays))]

    def applied(self, made: Pool | None, may_be_background: bool) -> tuple[Pool, bool]:
        """The kept components and the new, and whether the last of them is a background."""
        table, host = self.table, self.host
        pool = replace(self._with_next_windows(), masses=host.send(table.masses))
        order = np.flatnonzero(np.append(table.is_kept, np.ones(len(made or ()))))
        background = np.flatnonzero(table.is_diffuse & table.is_kept)
        background = background[table.masses[background].argsort()[-1:]]
        if made and not len(background) and may_be_background and not self.settings.is_fixed(np.array(0)):
            # A new background is named at once, since a shared covariance would take its width away.
            log_dets = host.read(made.covariance.log_det().where(made.classes == UNLABELLED, -math.inf))
            background = len(pool) + np.flatnonzero(log_dets > table.broad_log_det)[:1]
        order = np.append(order[~np.isin(order, background)], background)
        self.groups = np.append(table.groups, self.made_groups)[order]
        pool = pool.joined(made) if made else pool
        return pool if np.array_equal(order, range(len(pool))) else pool[host.send(order)], len(background) > 0

    def with_fixed_counts(self, pool: Pool) -> Pool:
        """With one class trimmed to its count, or else with all the classes seeded that have had their first rows."""
        if not (wanted := self.settings.n_components):
            return pool
        sizes, is_fixed = np.bincount(self.groups)[self.groups], self.settings.is_fixed(self.groups)
        if len(crowded := self.groups[is_fixed & (sizes > wanted)]):
            members, was_split = np.flatnonzero(self.groups == crowded[0]), np.sum(self.made_groups == crowded[0]) == 2
            return fixed_count.trimmed(pool, members, was_split, self.prior, self.host)
        is_seen = np.bincount(self.table.groups, self.table.masses)[self.groups] > 0
        if len(parents := np.flatnonzero(is_fixed & is_seen & (sizes < wanted))):
            parents = parents[np.unique(self.groups[parents], return_index=True)[1]]
            return fixed_count.filled(pool, parents, wanted + 1 - sizes[parents], self.prior, self.host, self.random)
        return pool

    def _with_one_swap(self, parents: np.ndarray, gains: np.ndarray) -> np.ndarray:
        """Which of the parents move: of those with a fixed count, only the one that gains most."""
        moves_now = ~self.settings.is_fixed(self.table.groups[parents])
        moves_now[np.where(moves_now, -math.inf, gains).argmax()] = True
        return moves_now

    def _close_pairs(self) -> np.ndarray:
        """(m, 2): a few disjoint pairs of one class that are not separated, or both diffuse. The closer are likelier.

        A pair waits for d rows, before which the gap of its means is mostly noise; and two new parts, for their shapes.
        """
        table, random, d = self.table, self.random, self.pool.means.shape[1]
        is_free = table.is_kept & ~self.settings.is_fixed(table.groups)
        is_free &= table.tail_gains <= TAIL_GAINS[0]
        if not len(crowded := np.flatnonzero(is_free & (table.sizes()[table.groups] > 1))):
            return crowded
        order = random.permutation(table.groups.max() + 1)[table.groups[crowded]]
        some = crowded[np.lexsort((random.permutation(len(crowded)), order))][:COMPARED]
        counts, is_diffuse = table.counts[some], table.is_diffuse[some]
        distances = moves.pair_distances(self.pool.mixture[self.host.send(some)], self.host)
        distances = distances * ~(is_diffuse & is_diffuse[:, None])
        noise = 2 * d / counts.clip(min=1)  # the squared distance at which a mean pays for itself, as in AIC
        is_close = (distances - noise - noise[:, None] < SEPARATED) & (table.groups[some] == table.groups[some, None])
        is_on_trial = ((table.rounds < TRIAL_ROUNDS) & (table.masses >= TRIAL_MASS))[some]
        waits = (counts + counts[:, None] < d) | (is_on_trial & is_on_trial[:, None])
        candidates = np.argwhere(np.triu(is_close & ~waits, 1))
        lots = (distances[tuple(candidates.T)] + 1) * (1 + random.permutation(len(candidates)).astype(float))
        pairs: list[np.ndarray] = []
        for pair in some[candidates[lots.argsort()]][:COMPARED].tolist():
            if len(pairs) < MOVES and not any(set(pair) & set(other) for other in pairs):
                pairs.append(pair)
        return np.array(pairs, dtype=int)

    def _with_next_windows(self) -> Pool:
        """2-means weighs a feature by its mean precision and its flatness. It starts afresh after some rounds."""
        pool, table = self.pool, self.table
        if not table.is_due.any():
            return pool
        restarts = table.is_due & ((table.rounds >= ROUNDS_PER_START) | (table.sides[:, :FAR].min(1) < 1))
        metric = self.prior.flatness_weights() * (pool.mixture.weights @ pool.covariance.variances().reciprocal())
        windows = pool.windows.advanced(self.host.send(table.is_due), pool.means, metric)
        if restarts.any():
            directions = self.random.normal(*pool.means.shape, like=pool.means) * metric.sqrt()
            windows = windows.restarted(self.host.send(restarts), directions)
        return replace(pool, windows=windows)

    def _with_room(self, components: np.ndarray) -> np.ndarray:
        """The heaviest few of the components whose class may grow. One of a fixed count may, until its merge."""
        table, settings = self.table, self.settings
        components = components[table.is_kept[components]]
        components = components[np.argsort(-table.masses[components], kind="stable")]
        sizes, most_moves = table.sizes(), MOVES * math.ceil(len(self.pool) / COMPARED)
        is_fixed = settings.is_fixed(table.groups[components])
        chosen: list[int] = []
        room = settings.max_components if settings.n_components else settings.capacity - sizes.sum()
        for component in components[~is_fixed]:
            if sizes[table.groups[component]] < settings.max_components and len(chosen) < min(most_moves, room):
                sizes[table.groups[component]] += 1
                chosen.append(component)
        may_swap = is_fixed & (sizes[table.groups[components]] == settings.n_components) & (settings.n_components != 1)
        return np.array([*chosen, *components[may_swap][:MOVES]], dtype=int)
