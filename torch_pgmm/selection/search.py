"""The search for the number of components: down a penalized path, up a ladder if need be, then merges and splits."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.penalties import LogPenalty
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.converge import converge
from torch_pgmm.em.start import initial_mixture
from torch_pgmm.runtime.checks import check_memory
from torch_pgmm.runtime.devices import Random
from torch_pgmm.selection.budget import Budget
from torch_pgmm.selection.criterion import Scored
from torch_pgmm.selection.ladder import FEW_MERGES, Ladder
from torch_pgmm.selection.moves import (
    Move,
    apply,
    candidates_after,
    disjoint,
    propose_merges,
    propose_splits,
    restarts,
    restructured,
)
from torch_pgmm.selection.observer import Observer
from torch_pgmm.selection.path import CROWDED, PATH_PASSES, PATH_ROWS, START_ROWS, first_size, path_rows, walk
from torch_pgmm.selection.plan import MANY_COMPONENTS, Plan
from torch_pgmm.selection.plan import Rules as Rules  # pickles of format 1 name it in this module

TRIAL_PASSES = 30
# In prices of a component. A move gets a trial if its estimated change is below this, since EM makes up for some.
SPLIT_LIMIT, MERGE_LIMIT, NEARLY_PAYS = 0.55, 3.0, 0.2
DECISIVE = 4.0  # in the score, for each row: a lead over the other structures that no later round will undo
PATIENCE = 4  # moves of a kind that may fail in a round; the path may take twice as many steps past its best
MOST_DOUBLED_ROWS = 3072  # with more, the ladder does what a path from twice as many components would


class Search:
    """A search on distinct rows in memory. `like` is any mixture of the structure wanted.

    Among many components it may change to any of the `structures`. Given the rows' `ward_hierarchy`, its paths start
    from that.
    """

    def __init__(
        self,
        rows: Rows,
        plan: Plan,
        like: Mixture,
        random: Random,
        observer: Observer | None = None,
        structures: Sequence[str] = (),
        hierarchy: np.ndarray | None = None,
    ) -> None:
        self.criterion = plan.criterion(plan.observations(rows), plan.search_floor)
        self._like, self._plan, self._random, self._observer = like, plan, random, observer or Observer()
        self._limit = min(plan.rules.max_components or len(rows), self.criterion.max_components(like.covariance))
        self._structures, self._start = structures, plan.rules.init if hierarchy is None else hierarchy
        self.budget = Budget(len(rows), self.criterion.n_rows, plan.most_min_gain)
        self.is_crowded = False  # whether the path of `descend` kept nearly all the components that it began with
        self.last_gain = 0.0  # in the score, by the last round, if the budget ended the search while splits still paid
        self._n_paying_splits = 0  # in the last round

    def from_scratch(self) -> Scored:
        best = _best(self.descend())
        return self.improve(best.mixture, self.is_crowded)

    def descend(self, start: Mixture | None = None) -> list[Scored]:
        """The mixtures on a path from `start`; or from many components, and from twice as many if nearly all stay."""
        if start is not None and len(start) > MANY_COMPONENTS:  # the path's sample would only blur them
            return [self.criterion.score(start)]
        if start is not None:
            return self._scored_path(start)
        n_distinct = len(self.criterion.rows)
        size = first_size(self._like, n_distinct)
        results = self._scored_path(size := min(self._plan.rules.max_components or size, self._limit))
        while n_distinct < MOST_DOUBLED_ROWS and size < self._limit:
            if len((best := _best(results)).mixture) <= CROWDED * size or not self._tries_single_moves(best):
                break
            results += self._scored_path(size := min(2 * size, self._limit))
        self.is_crowded = n_distinct >= MOST_DOUBLED_ROWS and len(_best(results).mixture) > CROWDED * size
        return results

    def improve(self, start: Mixture, is_crowded: bool = False) -> Scored:
        """Rounds of merges and splits: from `start`, or from a rung of the ladder if the rows hold far more clusters.

        A start that `is_crowded` is suspected of having too few components, whatever it shows.
        """
        if is_crowded or 2 * len(start) > first_size(start, len(self.criterion.rows)):
            return self._rounds(self._climb(start, is_crowded) or start, is_crowded)
        best = self._rounds(start)  # what a few components miss, a split mends sooner than a ladder as a rule
        return self._rounds(rung) if (rung := self._climb(best.mixture)) else best

    def _climb(self, start: Mixture, is_crowded: bool = False) -> Mixture | None:
        ladder = Ladder(
            self.criterion, self._structures, self._limit, self._plan.is_large, self._random, self._observer
        )
        return ladder.climb(start, is_crowded)

    def _rounds(self, start: Mixture, is_crowded: bool = False) -> Scored:
        """Until one gains too little. A crowded start is about to change much, so it begins with all moves at once."""
        if len(start) > MANY_COMPONENTS:  # each round now costs too much to be spent on the last few moves
            self.budget.exhaust()
        best = self.refit(start, passes=PATH_PASSES if is_crowded else TRIAL_PASSES)
        while len(best.mixture) > self._limit:
            merges = disjoint(propose_merges(best, self.criterion))
            best = self.refit(apply(best.mixture, merges[: 1 + (len(best.mixture) - self._limit) // 8]))
        self._observer.on_scored(best, 0.0, is_followed=True)
        if is_crowded and self._tries_single_moves(best):
            self.budget.note_trial(best.mixture)
            best = self._all_moves(best)
        gains = [0.0]
        while not self._observer.is_stopped:
            before = best
            best = self._single_moves(best) if self._tries_single_moves(best) else self._all_moves(best)
            gains.append(before.score - best.score)
            # The gains of large real data go up and down, so there it takes two poor rounds to show the end.
            gain = max(gains[-2:]) if self._plan.is_large and gains[-1] else gains[-1]
            # A spare component costs little in the score, and yet the count is what the search is for.
            if gain <= self.budget.min_gain and len(best.mixture) > (1 - FEW_MERGES) * len(before.mixture) - 1:
                break
        is_growing = self._n_paying_splits > 2 + len(best.mixture) / 100 and len(best.mixture) < self._limit
        self.last_gain = gains[-1] * is_growing
        return best

    def refit(self, start: Mixture, candidates: Tensor | None = None, passes: int = TRIAL_PASSES) -> Scored:
        rows, floor, tolerance = self.criterion.rows, self.criterion.floor, self._tolerance(start)
        outcome = converge(start, rows, LogPenalty(0), floor, passes, tolerance, self.criterion.exact, candidates)
        return self.criterion.score(outcome.mixture, outcome.candidates)

    def _scored_path(self, start: Mixture | int) -> list[Scored]:
        """From a mixture or from so many components, until the score is clearly past its best.

        On large data the path sees a sample. All rows then score those of its mixtures in which no merge pays.
        """
        criterion = on_sample = self.criterion
        rows, results = criterion.rows, list[Scored]()
        size = start if isinstance(start, int) else len(start)
        check_memory(size, rows.n_features, self._like.covariance.factor[0].numel(), rows.device)
        if is_sample := len(rows) > 1.5 * path_rows(self._like, size):
            on_sample = criterion.on_sample(path_rows(self._like, size), self._random)
        rows_each = START_ROWS if isinstance(start, int) else PATH_ROWS
        if isinstance(start, int):
            start = initial_mixture(on_sample.rows, size, self._like, criterion.floor, self._random, self._start)
        price = on_sample.typical_price(start.parameters_each)
        for step in walk(start, on_sample, self._plan.rules.penalty, rows_each, is_sample, self._observer):
            if is_sample and step.next_change < 0 and not self._observer.is_stopped:
                continue
            results.append(criterion.score(step.scored.mixture) if is_sample else step.scored)
            self._observer.on_scored(results[-1], step.lam, is_followed=True)
            best = _best(results)
            if is_sample and len(results) == 1 and len(best.mixture) > CROWDED * size and size < self._limit:
                break  # the start was too small, so the way leads up
            if is_sample and len(results) == 1 and 2 * len(best.mixture) > size:  # it may have been too small
                self.budget.note_trial(best.mixture)
                self._splits(best, quick=True)  # only so that the budget learns how many pay
            n_misses = len(results) - 1 - [scored.score for scored in results].index(best.score)
            # A sample's own noise is half a price for each component. Its steps are costly to score, so the next one
            # is foreseen: EM seldom makes up half of what a merge loses.
            margin = price * (3 + is_sample * len(step.scored.mixture) / 2)
            foreseen = results[-1].score + (step.next_change / 2 if n_misses and is_sample else 0)
            is_past_best = step.next_change >= 0 and (foreseen > best.score + margin or n_misses >= 2 * PATIENCE)
            if is_past_best or (not self._tries_single_moves(best) and (is_sample or step.next_change >= 0)):
                break
        return results

    def _tries_single_moves(self, best: Scored) -> bool:
        """Whether a single move, which gains about the price of a component, is worth a trial of its own."""
        price = self.criterion.typical_price(best.mixture.parameters_each)
        return self.budget.min_gain < price and len(best.mixture) <= MANY_COMPONENTS and not self._observer.is_stopped

    def _all_moves(self, best: Scored) -> Scored:
        """A round of all the merges and splits that pay, at once; failing that, of those that pay well."""
        if self._structures and (len(best.mixture) > MANY_COMPONENTS or best.mixture.covariance.name != "full"):
            other = restructured(best.mixture, self._structures, self.criterion, best.candidates)
            self._structures = self._structures if other.margin < DECISIVE * self.criterion.n_rows else ()
            if other.mixture.covariance.name != best.mixture.covariance.name:
                best = self._trial(best, other.mixture, other.candidates)
        merges = [move for move in propose_merges(best, self.criterion) if move.change < 0]
        splits = [move for move in self._splits(best, quick=True) if move.relative_change < NEARLY_PAYS]
        moves = disjoint(splits[: self._limit - len(best.mixture)] + merges)
        if not moves:
            return best
        if (better := self._moved(best, moves)) is not best:
            return better
        surest = sorted(moves, key=lambda move: move.change)[: len(moves) // 3]
        is_worthwhile = -sum(move.change for move in surest) > self.budget.min_gain
        return self._moved(best, surest) if is_worthwhile else best

    def _single_moves(self, best: Scored) -> Scored:
        """A round of merges; or of splits if no merge gains; or of restarts if no split does."""
        before, room, merges = best, self._limit - len(best.mixture), propose_merges(best, self.criterion)
        if (best := self._in_turn(best, merges, MERGE_LIMIT, len(merges))) is not before:
            return best
        splits = self._splits(best, quick=False) if room or len(best.mixture) >= 3 else []
        if room:
            best = self._in_turn(best, splits, SPLIT_LIMIT, room)
        elif splits:  # at the limit, a split must be paid for with a merge elsewhere
            swap = disjoint([splits[0], *merges])[:2]
            if len(swap) == 2 and swap[0].change + swap[1].change < swap[0].price:
                best = self._moved(best, swap)
        if best is before and self._tries_single_moves(best):
            for start in restarts(best.mixture, self.criterion.n_rows, may_grow=room > 0):
                if (best := self._trial(before, start)) is not before:
                    break
        return best

    def _in_turn(self, best: Scored, moves: list[Move], limit: float, at_most: int) -> Scored:
        """All the moves that should pay, at once; failing that, the promising ones one by one."""
        sure = disjoint([move for move in moves if move.change < 0])[:at_most]
        if len(sure) > 1 and (better := self._moved(best, sure)) is not best:
            return better
        places, failures = list(range(len(best.mixture))), 0  # the old index of each component
        for move in moves:
            if failures >= PATIENCE or not at_most or self._observer.is_stopped:
                break
            if move.relative_change > limit or not set(move.removed) <= set(places):
                continue
            size = len(best.mixture) - len(move.removed) + len(move.added)
            if (better := self._moved(best, [replace(move, removed=tuple(map(places.index, move.removed)))])) is best:
                failures += 1
                continue
            best, at_most = better, at_most - 1
            if len(best.mixture) != size:  # one has died, so the indices no longer hold
                break
            places = [place for place in places if place not in move.removed] + [-1] * len(move.added)
        return best

    def _splits(self, best: Scored, quick: bool) -> list[Move]:
        splits = propose_splits(best, self.criterion, self._random, quick)
        self._n_paying_splits = sum(move.relative_change < NEARLY_PAYS for move in splits)
        self.budget.note_splits(self._n_paying_splits, len(best.mixture))
        return splits

    def _moved(self, best: Scored, moves: list[Move]) -> Scored:
        return self._trial(best, apply(best.mixture, moves), candidates_after(best, moves))

    def _trial(self, best: Scored, start: Mixture, candidates: Tensor | None = None) -> Scored:
        """The refit of `start` if it wins. One of the same size must win by more than further passes would give."""
        self.budget.note_trial(start)
        trial = self.refit(start, candidates)
        is_same_size = trial.mixture.n_parameters == best.mixture.n_parameters
        wins = trial.score < best.score - is_same_size * 4 * self._tolerance(start)
        self._observer.on_scored(trial, 0.0, is_followed=wins)
        return trial if wins else best

    def _tolerance(self, mixture: Mixture) -> float:
        """In log-likelihood: small beside a price and beside `min_gain`, and above a float32 sum's rounding."""
        of_price = 0.004 * self.criterion.typical_price(mixture.parameters_each) * max(len(mixture) / 8, 1)
        return max(of_price, self.budget.min_gain / 12, 1e-6 * self.criterion.n_rows)


def _best(results: list[Scored]) -> Scored:
    return min(results, key=lambda scored: scored.score)
