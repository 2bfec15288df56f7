"""Finds a start for the search where the rows hold far more clusters than its first path could show.

The rungs are K-means fits of doubling size, each on a sample that is large enough for it, and each thinned out by the
penalty and by merges. Merges mend too many components far more surely than splits mend too few, so the climb ends on a
rung that had components to spare. It begins only if the `divergence` shows structure that the mixture misses.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch_pgmm.density.covariance import Covariance, Diagonal, Full, Spherical
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.penalties import LogPenalty
from torch_pgmm.em.converge import converge
from torch_pgmm.em.start import initial_mixture
from torch_pgmm.outliers.background import overall_moments
from torch_pgmm.runtime.devices import Random
from torch_pgmm.selection.criterion import Criterion, Scored
from torch_pgmm.selection.divergence import divergence
from torch_pgmm.selection.moves import apply, candidates_after, disjoint, propose_merges, restructured
from torch_pgmm.selection.observer import Observer
from torch_pgmm.selection.path import CROWDED, PATH_ROWS, first_size, path_lambda

FIRST_RUNG = 128  # components
SAMPLED_ROWS_EACH, LEAST_ROWS_EACH, LEAST_SAMPLE = 128, 24, 2**14  # for a component, and in all
RUNG_PASSES = 3  # of EM, between two rounds of merges
FEW_MERGES = 0.02  # of the components: the rest are left to the search on all the rows
TIED_ALLOWANCE = 0.15  # in the score, for each value: the cells of K-means differ that much in shape by themselves
PLAIN_DIVERGENCE = 1.0  # nats. A metric that shows so much is good enough
MOST_MATRIX_VALUES = 2**25  # K d^2, where structures are compared

Metrics = dict[type[Covariance], Tensor]


@dataclass(frozen=True)
class Ladder:
    """A rung takes the best of the `structures`; without any, it keeps that of the start. A ladder that `is_thorough`
    goes on where splits could take over, for they end in a poorer optimum."""

    criterion: Criterion
    structures: Sequence[str]
    max_components: int
    is_thorough: bool
    random: Random
    observer: Observer

    def climb(self, start: Mixture, is_crowded: bool) -> Mixture | None:
        """The best rung, if it beats `start` with more components than a path could show.

        A start that `is_crowded` had no components to spare, and may get one rung even if it shows no divergence.
        """
        criterion, random, limit = self.criterion, self.random, self._highest_rung()
        if limit < max(2 * len(start), FIRST_RUNG // 2) or self.observer.is_stopped:
            return None
        metrics, missed = self._metrics_and_missed(start)
        if not missed and not is_crowded:
            return None
        price = self._least_price(start)
        missed = missed or len(start) * price / 4  # too little for a second rung
        best = base = criterion.on_sample(2 * LEAST_SAMPLE, random).score(start)
        within_reach = CROWDED * first_size(start, len(criterion.rows))  # so few are better found by a path
        size, best_gain = min(max(2 * len(start), FIRST_RUNG), limit), 0.0

        # On a flat sheet no rung gains until the last one or two, so the climb goes on as long as a rung could pay.
        while best_gain > missed / 2 or 2 * (missed - best_gain) > (size / 2 - len(start)) * price:
            on_sample = criterion.on_sample(max(SAMPLED_ROWS_EACH * size, LEAST_SAMPLE), random)
            cells = {metric: _cells(size, metric, self.structures, start, on_sample, random) for metric in metrics}
            metric = min(cells, key=lambda metric: cells[metric].score)
            rung, lead = _thinned(cells[metric], self.structures, on_sample)
            is_complete = False
            if rung.log_likelihood - base.log_likelihood > missed / 4:
                metrics = {metric: metrics[metric]}
                rung, is_complete = self._checked(rung, size, metrics[metric], on_sample)
            self.observer.on_rung(rung)

            gain, is_better = rung.log_likelihood - base.log_likelihood, rung.score < best.score
            best = rung if is_better else best
            is_past_peak = not is_better and best_gain > missed / 2
            is_hopeless = gain < -missed - TIED_ALLOWANCE * criterion.n_rows * start.n_features
            splits_take_over = gain > missed / 2 and self._suits_splits(rung, size, within_reach, lead > 2 * missed)
            if (
                is_complete
                or is_past_peak
                or is_hopeless
                or splits_take_over
                or size == limit
                or self.observer.is_stopped
            ):
                break
            size, best_gain = min(2 * size, limit), max(best_gain, gain)
        return best.mixture if best is not base and len(best.mixture) > within_reach else None

    def _highest_rung(self) -> int:
        rows = self.criterion.rows
        n_points = len(rows)
        if self.criterion.repeats.are_rounded:  # the copies count too, as long as a cell has a few distinct rows
            n_points = min(int((rows.all_weights() / rows.all_sampling_weights()).sum()), 6 * n_points)
        in_memory = MOST_MATRIX_VALUES // rows.n_features**2 if self.structures else self.max_components
        return min(self.max_components, n_points // LEAST_ROWS_EACH, in_memory)

    def _metrics_and_missed(self, start: Mixture) -> tuple[Metrics, float]:
        """The metrics that are worth trying, and the log-likelihood that the start misses in them."""
        metrics, nats = _metrics(start), 0.0
        for metric, scale in metrics.items():
            if (nats := max(nats, divergence(start, self.criterion, scale, self.random))) > PLAIN_DIVERGENCE:
                return {metric: scale}, nats * self.criterion.n_rows
        return metrics, nats * self.criterion.n_rows

    def _least_price(self, start: Mixture) -> float:
        """Of a component, in the cheapest structure at hand."""
        as_sample = self.criterion.on_sample(len(self.criterion.rows), self.random)
        return as_sample.typical_price(1 + start.n_features if self.structures else start.parameters_each)

    def _checked(self, rung: Scored, size: int, scale: Tensor, on_sample: Criterion) -> tuple[Scored, bool]:
        """The rung, as "full" if that mends it; and whether it has every cluster.

        A long component can lie unseen over two clusters, but not if there were spares, or if all have one shape.
        """
        name = rung.mixture.covariance.name
        if name != "tied" and not _has_spares(rung, size):
            return rung, False
        if not divergence(rung.mixture, self.criterion, scale, self.random):
            return rung, True
        return _better_if_full(rung, on_sample) if self.structures and name != "full" else rung, False

    def _suits_splits(self, rung: Scored, size: int, within_reach: float, leads_by_far: bool) -> bool:
        """For a rung that explains most of what was missed: whether the rows are no crowd of like clusters."""
        if len(rung.mixture) <= min(within_reach, size / 2):
            return True
        is_free = rung.mixture.covariance.name == "full" and leads_by_far
        return is_free and (_has_spares(rung, size) or not self.is_thorough)


def _has_spares(rung: Scored, size: int) -> bool:
    return len(rung.mixture) < CROWDED * size


def _better_if_full(rung: Scored, criterion: Criterion) -> Scored:
    """Several components of a constrained structure may stand for one cluster that has a shape of its own."""
    freed = replace(rung.mixture, covariance=Full.from_matrices(rung.mixture.covariance.matrices()))
    return min(rung, _merged(_after_passes(freed, rung.candidates, criterion), criterion), key=lambda each: each.score)


def _metrics(start: Mixture) -> Metrics:
    """The columns' scales for K-means: standardised for a diagonal start, and as they are for a spherical one.

    Standardising lets columns of noise drown those that hold the clusters, so where it matters both are tried.
    """
    deviations = overall_moments(start)[1].sqrt()
    if deviations.max() < 2 * deviations.min():
        return {Diagonal: deviations}
    return {Diagonal: deviations, Spherical: torch.ones_like(deviations)}


def _cells(
    size: int, metric: type[Covariance], structures: Sequence[str], start: Mixture, criterion: Criterion, random: Random
) -> Scored:
    """K-means, and a few passes of EM."""
    like = replace(start, covariance=metric.from_variances(start.covariance.variances()))
    mixture, candidates = initial_mixture(criterion.rows, size, like, criterion.floor, random), None
    if structures:
        # Free covariances let spare components spread over their neighbours, where no merge reaches them.
        allowance = {"tied": TIED_ALLOWANCE * criterion.n_rows * start.n_features}
        mixture, candidates, _ = restructured(mixture, structures, criterion, allowances=allowance)
    else:
        own = start.covariance
        mixture = replace(mixture, covariance=own.from_variances(mixture.covariance.variances(), own.rank))
    return _after_passes(mixture, candidates, criterion)


def _thinned(rung: Scored, structures: Sequence[str], criterion: Criterion) -> tuple[Scored, float]:
    """After rounds of all the merges that pay, and in its best structure; and its lead over the next best."""
    rung = _merged(rung, criterion)
    if not structures:
        return rung, float("inf")
    other = restructured(rung.mixture, structures, criterion, rung.candidates)
    if other.mixture.covariance.name != rung.mixture.covariance.name:
        rung = _merged(_after_passes(other.mixture, other.candidates, criterion), criterion)
    return rung, other.margin


def _merged(rung: Scored, criterion: Criterion) -> Scored:
    while True:
        moves = disjoint([move for move in propose_merges(rung, criterion) if move.change < 0])
        if len(moves) <= FEW_MERGES * len(rung.mixture):
            return rung
        rung = _after_passes(apply(rung.mixture, moves), candidates_after(rung, moves), criterion)


def _after_passes(mixture: Mixture, candidates: Tensor | None, criterion: Criterion) -> Scored:
    penalty = LogPenalty(path_lambda(mixture, criterion.n_rows, PATH_ROWS))
    outcome = converge(mixture, criterion.rows, penalty, criterion.floor, RUNG_PASSES, 0, criterion.exact, candidates)
    return criterion.score(outcome.mixture, outcome.candidates)
