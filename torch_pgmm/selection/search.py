"""The default search: down a penalized path from many components, then local moves from its best."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from torch import Tensor

from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.penalties import LogPenalty, Penalty, penalty_named
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.converge import Outcome, converge
from torch_pgmm.em.start import initial_mixture
from torch_pgmm.kernels import fused
from torch_pgmm.runtime.checks import check_choice, check_count, check_memory
from torch_pgmm.runtime.devices import Random
from torch_pgmm.selection.criterion import CRITERIA, Criterion, Scored
from torch_pgmm.selection.moves import Move, apply, disjoint, propose_merges, propose_splits
from torch_pgmm.selection.moves.perturbations import perturbations

PATH_PASSES, TRIAL_PASSES, FINAL_PASSES = 6, 30, 100
# A move is tried if its estimated change is below this many prices: EM makes up for some of the estimate.
SPLIT_LIMIT, MERGE_LIMIT = 0.55, 3.0
PATIENCE = 4  # moves of a kind that may fail before the rest are given up; the path is allowed twice as many steps
# Data that is far from Gaussian rewards new components for a long time. Once its trials have cost this many rows x
# parameters, a search makes only moves that pay as they stand, and stops at a round that gains too little per row.
EFFORT, FEWEST_TRIALS, WORTHWHILE_GAIN = 1.5e8, 10, 0.03
# Where one pass costs this many rows x parameters, and a third of several components would gain by a split, it is far
# from Gaussian for all to see. The search then turns hasty: it takes strides of many moves, with looser refits.
HASTY_WORK, HASTY_COMPONENTS = 5e7, 6
STRIDE_LIMIT, STRIDE_GAIN = 0.2, 0.3  # as SPLIT_LIMIT and WORTHWHILE_GAIN
STRIDE_TOLERANCE, HASTY_FINAL_TOLERANCE = 0.015, 2e-3  # in log-likelihood per row
FEWEST_FUSED_TRUNCATED = 512


@dataclass(frozen=True)
class Rules:
    criterion: str = "bic"
    penalty: str = "log"
    max_components: int | None = None
    init: str = "kmeans"
    effort: float = 1.0
    exact: bool = False

    def __post_init__(self) -> None:
        check_choice("criterion", self.criterion, CRITERIA)
        if self.max_components is not None:
            check_count("max_components", self.max_components)


class SearchHooks:
    """How a search runs EM on its path, and whom it tells. These run it directly and tell nobody."""

    def run(
        self, mixture: Mixture, rows: Rows, penalty: Penalty, floor: Tensor, passes: int, tolerance: float
    ) -> Mixture:
        return converge(mixture, rows, penalty, floor, passes, tolerance).mixture

    def on_scored(self, scored: Scored, lam: float, followed: bool) -> None:
        """`followed` says whether the search goes on from this mixture."""


def default_components(like: Mixture, n_rows: int) -> int:
    """The root of n, as far as each component has rows for its parameters."""
    return min(math.ceil(math.sqrt(n_rows)), max(n_rows // (2 * like.parameters_each), 16))


class Search:
    """A search on distinct rows in memory. `like` is any mixture of the structure wanted."""

    def __init__(
        self, rows: Rows, floor: Tensor, like: Mixture, rules: Rules, random: Random, hooks: SearchHooks | None = None
    ) -> None:
        self.criterion = Criterion(rows, floor, rules.criterion)
        self._like, self._rules, self._random, self._hooks = like, rules, random, hooks or SearchHooks()
        self._limit = min(rules.max_components or len(rows), self.criterion.max_components(like.covariance))
        self._effort_left, self._is_hasty = rules.effort, False

    def from_scratch(self) -> Scored:
        return self.improve(self.descend().mixture)

    def descend(self, start: Mixture | None = None, to_beat: float = math.inf, near: int = 0) -> Scored:
        """The best of a path from `start` or from K-means; again from twice as many while that start proves too small.

        Another structure may score `to_beat` with `near` components. If four times as many do worse, it gives up.
        """
        if start is not None:
            return self._best_on_path(start)
        n_rows = min(len(self.criterion.rows), self._path_rows(1))
        size = default_components(self._like, n_rows)
        size = max(min(size, max(2 * near, 16)), math.ceil(1.3 * near)) if near else size
        size = min(self._rules.max_components or size, self._limit)
        best = self._best_on_path(size)
        while 0.8 * size < len(best.mixture) and size < self._limit and not self._is_hasty:
            if best.score > to_beat and size >= 4 * near:
                break
            size = min(2 * size, self._limit)
            best = min(best, self._best_on_path(size), key=lambda scored: scored.score)
        return best

    def improve(self, start: Mixture) -> Scored:
        """Merge and split until neither helps."""
        best = self.criterion.score(start) if self._is_hasty else self.refit(start)
        while len(best.mixture) > self._limit:
            best = self.refit(apply(best.mixture, propose_merges(best, self.criterion)[:1]))
        while not self._is_hasty:
            before, merges = best, propose_merges(best, self.criterion)
            best = self._try(best, merges, MERGE_LIMIT, len(merges))
            if best is before or self._effort_left <= 0:
                best = self._grow(best, merges if best is before else [])
            if best is before and self._effort_left > 0:
                starts = perturbations(best.mixture, self.criterion.n_rows, may_grow=len(best.mixture) < self._limit)
                best = next((better for start in starts if (better := self._trial(before, start)) is not before), best)
            if before.score - best.score <= (self._effort_left <= 0) * WORTHWHILE_GAIN * self.criterion.n_rows:
                return best
        while True:
            splits = propose_splits(best, self.criterion, self._random, quick=True)
            before, best = best, self._stride(best, splits, propose_merges(best, self.criterion))
            if before.score - best.score < STRIDE_GAIN * self.criterion.n_rows:
                return best

    def finish(self, best: Scored, max_passes: int | None, tol: float | None) -> Outcome:
        """Run the winner to convergence, and report it."""
        n_rows = self.criterion.n_rows
        usual = HASTY_FINAL_TOLERANCE * n_rows if self._is_hasty else max(0.005, 1e-7 * n_rows * len(best.mixture))
        tolerance = usual if tol is None else tol * n_rows
        outcome = converge(
            best.mixture,
            self.criterion.rows,
            LogPenalty(0),
            self.criterion.floor,
            max_passes or FINAL_PASSES,
            tolerance,
            self._is_exact(best.mixture),
        )
        self._hooks.on_scored(self.criterion.score(outcome.mixture), 0.0, followed=True)
        return outcome

    def refit(self, start: Mixture) -> Scored:
        scored = self._unpenalized(start)
        self._hooks.on_scored(scored, 0.0, followed=True)
        return scored

    def _path_rows(self, n_components: int) -> int:
        each = self._like.parameters_each
        return max(16384 if each < 32 else 8192, 12 * each, 64 * n_components)

    def _best_on_path(self, start: Mixture | int) -> Scored:
        """The best mixture on the path. The path sees a sample; all rows score its lower part."""
        rows, floor = self.criterion.rows, self.criterion.floor
        size = start if isinstance(start, int) else len(start)
        check_memory(size, rows.n_features, self._like.covariance.factor[0].numel(), rows.device)
        on_sample = self.criterion
        if len(rows) > 1.5 * self._path_rows(size):
            # A lenient criterion, since a sample understates the evidence for a component.
            on_sample = Criterion(rows.subsample(self._path_rows(size), self._random), floor, self._rules.criterion, 4)
        if isinstance(start, int):
            start = initial_mixture(on_sample.rows, start, self._like, floor, self._random, self._rules.init)
        price, results = on_sample.typical_price(start), []
        for local, lam, next_change in self._path(start, on_sample, price):
            is_redundant = next_change < 0
            if on_sample is not self.criterion and is_redundant:
                continue
            results.append(local if on_sample is self.criterion else self.criterion.score(local.mixture))
            self._hooks.on_scored(results[-1], lam, followed=True)
            best = min(results, key=lambda scored: scored.score)
            if len(results) == 1 and 2 * len(best.mixture) > size and self._may_hasten(best.mixture):
                self._hasten_if_many_pay(best, splits := propose_splits(best, self.criterion, self._random, quick=True))
                if self._is_hasty:
                    return self._stride(best, splits, [])
            n_misses = len(results) - 1 - [scored.score for scored in results].index(best.score)
            # The sample's own noise is about a price for each component.
            margin = price * (3 if on_sample is self.criterion else 3 + len(local.mixture) / 2)
            # A step is costly on large data, so there the next one is foreseen: EM seldom makes up half of a merge.
            foreseen = results[-1].score + (next_change / 2 if n_misses and on_sample is not self.criterion else 0)
            if not is_redundant and (foreseen > best.score + margin or n_misses >= 2 * PATIENCE):
                break
        return best

    def _path(self, mixture: Mixture, criterion: Criterion, price: float) -> Iterator[tuple[Scored, float, float]]:
        """Penalized runs with merges between them: each one's score, lambda, and what the best merge would change."""
        while True:
            # A component dies below D_f / 2 rows, unless that would wipe out many at once.
            lam = min(1 / (2 * criterion.n_rows), 0.3 / (len(mixture) * mixture.parameters_each))
            penalty = penalty_named(self._rules.penalty, lam)
            scored = criterion.score(
                self._hooks.run(mixture, criterion.rows, penalty, criterion.floor, PATH_PASSES, 0.02 * price)
            )
            merges = propose_merges(scored, criterion)
            paying = disjoint([move for move in merges if move.change < 0])
            yield scored, lam, merges[0].change if merges else math.inf
            if not merges:
                return
            # A lenient criterion keeps many that are there by chance, and one at a time would be slow.
            doubtful = [move for move in merges if move.change < 2 * price and criterion is not self.criterion]
            mixture = apply(scored.mixture, paying or disjoint(doubtful)[: len(mixture) // 4] or merges[:1])

    def _grow(self, best: Scored, merges: list[Move]) -> Scored:
        room = self._limit - len(best.mixture)
        if not room and len(best.mixture) < 3:
            return best
        splits = propose_splits(best, self.criterion, self._random)
        if room:
            self._hasten_if_many_pay(best, splits)
            return self._try(best, splits, SPLIT_LIMIT, room)
        # At the limit, a split must be paid for with a merge elsewhere.
        for split in splits[:1]:
            swap = disjoint([split, *merges])[:2]
            if len(swap) == 2 and split.change + swap[1].change < split.price:
                return self._trial(best, apply(best.mixture, swap))
        return best

    def _may_hasten(self, mixture: Mixture) -> bool:
        is_costly = len(self.criterion.rows) * mixture.n_parameters > HASTY_WORK
        return is_costly and HASTY_COMPONENTS <= len(mixture) < self._limit

    def _hasten_if_many_pay(self, best: Scored, splits: list[Move]) -> None:
        n_paying = sum(move.relative_change < STRIDE_LIMIT for move in splits)
        gain = -sum(min(move.change, 0) for move in splits)
        if 3 * n_paying > len(best.mixture) and gain > WORTHWHILE_GAIN * self.criterion.n_rows:
            self._is_hasty |= self._may_hasten(best.mixture)

    def _stride(self, best: Scored, splits: list[Move], merges: list[Move]) -> Scored:
        """All the moves that should pay, at once."""
        splits = [move for move in splits if move.relative_change < STRIDE_LIMIT][: self._limit - len(best.mixture)]
        moves = disjoint(splits + [move for move in merges if move.change < 0])
        return self._trial(best, apply(best.mixture, moves)) if moves else best

    def _try(self, best: Scored, moves: list[Move], limit: float, at_most: int) -> Scored:
        """All the moves that should pay, at once; failing that, the promising ones in turn."""
        sure = disjoint([move for move in moves if move.change < 0])[:at_most]
        if len(sure) > 1 and (better := self._trial(best, apply(best.mixture, sure))) is not best:
            return better
        places, failures = list(range(len(best.mixture))), 0  # the old index of each component
        for move in moves:
            if failures >= (PATIENCE if self._effort_left > 0 else 1) or not at_most:
                break
            if move.relative_change > (limit if self._effort_left > 0 else 0) or not set(move.removed) <= set(places):
                continue
            start = apply(best.mixture, [replace(move, removed=tuple(map(places.index, move.removed)))])
            if (better := self._trial(best, start)) is best:
                failures += 1
                continue
            best, at_most = better, at_most - 1
            if len(best.mixture) != len(start):
                break
            places = [place for place in places if place not in move.removed] + [-1] * len(move.added)
        return best

    def _trial(self, best: Scored, start: Mixture) -> Scored:
        trial = self._unpenalized(start)
        self._effort_left -= min(len(self.criterion.rows) * start.n_parameters / EFFORT, 1 / FEWEST_TRIALS)
        same_size = len(trial.mixture) == len(best.mixture)
        wins = (
            trial.score
            < best.score - (0.02 * self.criterion.typical_price(start) + 4e-6 * self.criterion.n_rows) * same_size
        )
        self._hooks.on_scored(trial, 0.0, followed=wins)
        return trial if wins else best

    def _unpenalized(self, start: Mixture) -> Scored:
        rows, floor = self.criterion.rows, self.criterion.floor
        outcome = converge(
            start, rows, LogPenalty(0), floor, TRIAL_PASSES, self._tolerance(start), self._is_exact(start)
        )
        return self.criterion.score(outcome.mixture)

    def _is_exact(self, mixture: Mixture) -> bool:
        """Truncation saves the fused kernel little, short of several hundred components, and blurs convergence."""
        saves_little = len(mixture) < FEWEST_FUSED_TRUNCATED and fused.suits(mixture, self.criterion.rows.values)
        return self._rules.exact or (saves_little and not self._is_hasty)

    def _tolerance(self, mixture: Mixture) -> float:
        """Small beside a component's price, and above the rounding of a float32 sum."""
        if self._is_hasty:
            return STRIDE_TOLERANCE * self.criterion.n_rows
        return max(
            0.004 * self.criterion.typical_price(mixture) * max(len(mixture) / 8, 1), 1e-6 * self.criterion.n_rows
        )
