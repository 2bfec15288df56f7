"""The search within one covariance structure: down a penalized path from many components, then merges and splits."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from torch import Tensor

from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.penalties import LogPenalty, Penalty, penalty_named
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.converge import converge
from torch_pgmm.em.start import initial_mixture
from torch_pgmm.runtime.checks import check_memory
from torch_pgmm.runtime.devices import Random
from torch_pgmm.selection.criterion import Criterion, Scored
from torch_pgmm.selection.moves import Move, apply, disjoint, propose_merges, propose_splits, restarts
from torch_pgmm.selection.plan import Plan
from torch_pgmm.selection.plan import Rules as Rules  # pickles of format 1 name it in this module

# Passes of EM: between two rounds of merges on the path, where most spare components die in the first few; in a trial.
PATH_PASSES, TRIAL_PASSES = 6, 30
# In prices of a component. A move gets a trial if its estimated change is below this, since EM makes up for some.
SPLIT_LIMIT, MERGE_LIMIT, NEARLY_PAYS = 0.55, 3.0, 0.2
CROWDED = 0.8  # the share of a start's components that must stay for it to have been too small
PATIENCE = 4  # moves of a kind that may fail in a round; the path may take twice as many steps past its best
BUDGET = 2.5e9  # rows x parameters over all trials, at which a gain of 1 in the score for each row is negligible
MOST_NEGLIGIBLE = 0.3  # in the score, for each row
# A component dies below so many rows for each parameter: of an over-seeded start, and further down the path, where the
# light ones may be real. The second is the rule of minimum message length (Figueiredo and Jain, 2002).
START_ROWS, PATH_ROWS = 2.0, 0.5
MOST_PRUNED = 0.3  # of the average component's rows: a higher bar would kill most of them at once


class SearchHooks:
    """How a search runs EM on its path, and whom it tells. These run it directly and tell nobody."""

    def run(
        self, mixture: Mixture, rows: Rows, penalty: Penalty, floor: Tensor, passes: int, tolerance: float
    ) -> Mixture:
        return converge(mixture, rows, penalty, floor, passes, tolerance).mixture

    def on_scored(self, scored: Scored, lam: float, followed: bool) -> None:
        """`followed` says whether the search goes on from this mixture."""

    @property
    def is_stopped(self) -> bool:
        """Whether to return the best so far."""
        return False


def default_components(like: Mixture, n_rows: int) -> int:
    """The root of n, as far as the components have rows for their parameters; but 16 may always be tried."""
    return min(math.ceil(math.sqrt(n_rows)), max(int(n_rows / START_ROWS / like.parameters_each), 16))


def path_lambda(mixture: Mixture, n_rows: float, rows_each: float) -> float:
    """The penalty takes a share lam D_f from each weight, which here is `rows_each` rows for each parameter."""
    return min(rows_each / n_rows, MOST_PRUNED / (len(mixture) * mixture.parameters_each))


class Search:
    """A search on distinct rows in memory. `like` is any mixture of the structure wanted.

    Given the rows' `ward_hierarchy`, its paths start from that.
    """

    def __init__(
        self,
        rows: Rows,
        plan: Plan,
        like: Mixture,
        random: Random,
        hooks: SearchHooks | None = None,
        hierarchy: np.ndarray | None = None,
    ) -> None:
        self.criterion = Criterion(plan.observations(rows), plan.search_floor, plan.rules.criterion, plan.repeats)
        self._like, self._rules, self._random, self._hooks = like, plan.rules, random, hooks or SearchHooks()
        self._limit = min(plan.rules.max_components or len(rows), self.criterion.max_components(like.covariance))
        self._start = plan.rules.init if hierarchy is None else hierarchy
        self._spent = 0.0  # of the budget
        self._divisible = 0.0  # the largest share of the components whose splits would have paid at once

    @property
    def negligible(self) -> float:
        """The gain in score that is not worth another round. It sets the tolerance of the refits too.

        Rows that are far from Gaussian reward new components without end, and show it in that many splits pay at once.
        So this grows with that share, and with the work done. On Gaussian clusters it stays near 0.
        """
        return self.criterion.n_rows * min(self._divisible * self._spent, MOST_NEGLIGIBLE)

    def from_scratch(self) -> Scored:
        return self.improve(_best(self.descend()).mixture)

    def descend(self, start: Mixture | None = None) -> list[Scored]:
        """The mixtures on a path from `start`; or from many components, and from twice as many if nearly all stay."""
        if start is not None:
            return self._scored_path(start)
        size = default_components(self._like, min(len(self.criterion.rows), self._path_rows(1)))
        results = self._scored_path(size := min(self._rules.max_components or size, self._limit))
        while size < self._limit and len((best := _best(results)).mixture) > CROWDED * size and self._is_thorough(best):
            results += self._scored_path(size := min(2 * size, self._limit))
        return results

    def improve(self, start: Mixture) -> Scored:
        """Rounds of merges and splits, until one gains next to nothing."""
        best = self.refit(start)
        while len(best.mixture) > self._limit:
            best = self.refit(apply(best.mixture, propose_merges(best, self.criterion)[:1]))
        self._hooks.on_scored(best, 0.0, followed=True)
        while not self._hooks.is_stopped:
            before, best = best, self._round(best)
            if best is before and self._is_thorough(best):
                starts = restarts(best.mixture, self.criterion.n_rows, may_grow=len(best.mixture) < self._limit)
                best = next((trial for start in starts if (trial := self._trial(before, start)) is not before), before)
            if before.score - best.score <= self.negligible:
                break
        return best

    def _path_rows(self, n_components: int) -> int:
        """Enough for each parameter and each component, and otherwise as many as take a millisecond or two a pass."""
        each = self._like.parameters_each
        return max(16384 if each < 32 else 8192, 12 * each, 64 * n_components)

    def _scored_path(self, start: Mixture | int) -> list[Scored]:
        """From a mixture or from so many components, until the score is clearly past its best.

        On large data the path sees a sample. All rows then score those of its mixtures in which no merge pays.
        """
        criterion = on_sample = self.criterion
        rows, results = criterion.rows, list[Scored]()
        size = start if isinstance(start, int) else len(start)
        check_memory(size, rows.n_features, self._like.covariance.factor[0].numel(), rows.device)
        if is_sampled := len(rows) > 1.5 * self._path_rows(size):
            on_sample = criterion.lenient_on(rows.subsample(self._path_rows(size), self._random))
        rows_each = START_ROWS if isinstance(start, int) else PATH_ROWS
        if isinstance(start, int):
            start = initial_mixture(on_sample.rows, size, self._like, criterion.floor, self._random, self._start)
        price = on_sample.typical_price(start)
        for local, lam, next_change in self._path(start, on_sample, price, rows_each):
            if is_sampled and next_change < 0 and not self._hooks.is_stopped:
                continue
            results.append(criterion.score(local.mixture) if is_sampled else local)
            self._hooks.on_scored(results[-1], lam, followed=True)
            best = _best(results)
            if is_sampled and len(results) == 1 and 2 * len(best.mixture) > size:  # the start may be far too small
                self._spend(best.mixture)
                self._splits(best, quick=True)
            n_misses = len(results) - 1 - [scored.score for scored in results].index(best.score)
            # A sample's own noise is half a price for each component. Its steps are costly to score, so the next one
            # is foreseen: EM seldom makes up half of what a merge loses.
            margin = price * (3 + is_sampled * len(local.mixture) / 2)
            foreseen = results[-1].score + (next_change / 2 if n_misses and is_sampled else 0)
            is_past_best = next_change >= 0 and (foreseen > best.score + margin or n_misses >= 2 * PATIENCE)
            if is_past_best or not self._is_thorough(best):
                break
        return results

    def _path(
        self, mixture: Mixture, criterion: Criterion, price: float, rows_each: float
    ) -> Iterator[tuple[Scored, float, float]]:
        """Penalized runs with merges between them: each one's score, lambda, and what the best merge would change."""
        while True:
            penalty = penalty_named(self._rules.penalty, path_lambda(mixture, criterion.n_rows, rows_each))
            rows_each = PATH_ROWS
            mixture = self._hooks.run(mixture, criterion.rows, penalty, criterion.floor, PATH_PASSES, 0.02 * price)
            merges = propose_merges(scored := criterion.score(mixture), criterion)
            yield scored, penalty.lam, merges[0].change if merges else math.inf
            if not merges:
                return
            paying = disjoint([move for move in merges if move.change < 0])
            # A lenient criterion keeps many that are there by chance, and one at a time would be slow.
            doubtful = [move for move in merges if move.change < 2 * price and criterion is not self.criterion]
            mixture = apply(scored.mixture, paying or disjoint(doubtful)[: len(mixture) // 4] or merges[:1])

    def _round(self, best: Scored) -> Scored:
        """Merges, or splits if no merge gains. Once single moves are not worth their trials, all that pay at once."""
        room, merges = self._limit - len(best.mixture), propose_merges(best, self.criterion)
        is_thorough = self._is_thorough(best)
        if is_thorough and (better := self._try(best, merges, MERGE_LIMIT, len(merges))) is not best:
            return better
        if not room and len(best.mixture) < 3:
            return best
        splits = self._splits(best, quick=not is_thorough)
        if not is_thorough:
            paying = [move for move in splits if move.relative_change < NEARLY_PAYS]
            moves = disjoint(paying[:room] + [move for move in merges if move.change < 0])
            return self._trial(best, apply(best.mixture, moves)) if moves else best
        if room or not splits:
            return self._try(best, splits, SPLIT_LIMIT, room)
        swap = disjoint([splits[0], *merges])[:2]  # at the limit, a split must be paid for with a merge elsewhere
        pays = len(swap) == 2 and swap[0].change + swap[1].change < swap[0].price
        return self._trial(best, apply(best.mixture, swap)) if pays else best

    def _splits(self, best: Scored, quick: bool) -> list[Move]:
        splits = propose_splits(best, self.criterion, self._random, quick)
        n_paying = sum(move.relative_change < NEARLY_PAYS for move in splits[1:])  # one alone is no sign
        self._divisible = max(self._divisible, n_paying / len(best.mixture))
        return splits

    def _spend(self, mixture: Mixture) -> None:
        self._spent += len(self.criterion.rows) * mixture.n_parameters / BUDGET

    def _is_thorough(self, best: Scored) -> bool:
        """Whether a single move, which gains about the price of a component, is still worth a trial."""
        return self.negligible < self.criterion.typical_price(best.mixture) and not self._hooks.is_stopped

    def _try(self, best: Scored, moves: list[Move], limit: float, at_most: int) -> Scored:
        """All the moves that should pay, at once; failing that, the promising ones in turn."""
        sure = disjoint([move for move in moves if move.change < 0])[:at_most]
        if len(sure) > 1 and (better := self._trial(best, apply(best.mixture, sure))) is not best:
            return better
        places, failures = list(range(len(best.mixture))), 0  # the old index of each component
        for move in moves:
            if failures >= PATIENCE or not at_most or self._hooks.is_stopped:
                break
            if move.relative_change > limit or not set(move.removed) <= set(places):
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
        """The refit of `start` if it wins. One of the same size must win by more than further passes would give."""
        self._spend(start)
        trial = self.refit(start)
        is_same_size = len(trial.mixture) == len(best.mixture)
        wins = trial.score < best.score - is_same_size * 4 * self._tolerance(start)
        self._hooks.on_scored(trial, 0.0, followed=wins)
        return trial if wins else best

    def refit(self, start: Mixture) -> Scored:
        rows, floor, tolerance = self.criterion.rows, self.criterion.floor, self._tolerance(start)
        outcome = converge(start, rows, LogPenalty(0), floor, TRIAL_PASSES, tolerance, self._rules.exact)
        return self.criterion.score(outcome.mixture)

    def _tolerance(self, mixture: Mixture) -> float:
        """In log-likelihood: small beside a price and beside a negligible gain, and above a float32 sum's rounding."""
        of_price = 0.004 * self.criterion.typical_price(mixture) * max(len(mixture) / 8, 1)
        return max(of_price, self.negligible / 20, 1e-6 * self.criterion.n_rows)


def _best(results: list[Scored]) -> Scored:
    return min(results, key=lambda scored: scored.score)
