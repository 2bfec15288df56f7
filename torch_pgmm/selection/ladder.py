"""Finds a start for the search where the rows hold far more clusters than its first path could show.

The rungs are K-means fits of doubling size, each on a sample that is large enough for it, and each thinned out by the
penalty and by merges. Merges mend too many components far more surely than splits mend too few, so the climb ends on a
rung that had components to spare. It begins only if the `divergence` shows structure that the mixture misses.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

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
from torch_pgmm.selection.path import CROWDED, PATH_ROWS, first_size, path_lambda

FIRST_RUNG = 128  # components
SAMPLED_ROWS_EACH, LEAST_ROWS_EACH, LEAST_SAMPLE = 128, 24, 2**14  # for a component, and in all
RUNG_PASSES = 3  # of EM, between two rounds of merges
FEW_MERGES = 0.02  # of the components: the rest are left to the search on all the rows
TIED_ALLOWANCE = 0.15  # in the score, for each value: the cells of K-means differ that much in shape by themselves
PLAIN_DIVERGENCE = 1.0  # nats. A metric that shows so much is good enough
MOST_MATRIX_VALUES = 2**25  # K d^2, where structures are compared

Metrics = dict[type[Covariance], Tensor]


def climb_ladder(
    start: Mixture,
    criterion: Criterion,
    structures: Sequence[str],
    limit: int,
    random: Random,
    report: Callable[[Scored], None],
    is_crowded: bool,
    is_thorough: bool,
) -> Mixture | None:
    """The best rung, if it beats `start` with more components than a path could show. `report` is told of each.

    A rung takes the best of the `structures`. Without any, it keeps that of `start`. A start that `is_crowded`
    had no components to spare, and gets one rung even if it shows no divergence. A climb that `is_thorough` goes on
    where splits could take over, for they end in a poorer optimum.
    """
    rows, n_rows, d = criterion.rows, criterion.n_rows, criterion.rows.n_features
    limit = min(limit, len(rows) // LEAST_ROWS_EACH, MOST_MATRIX_VALUES // d**2 if structures else limit)
    if limit < max(2 * len(start), FIRST_RUNG // 2):
        return None
    metrics, nats = _metrics(start), 0.0
    for metric, scale in metrics.items():
        if (nats := max(nats, divergence(start, criterion, scale, random))) > PLAIN_DIVERGENCE:
            metrics = {metric: scale}
            break
    cheapest = criterion.on_sample(len(rows), random).typical_price(1 + d if structures else start.parameters_each)
    if not (missed := n_rows * nats or is_crowded * len(start) * cheapest / 4):  # in log-likelihood
        return None
    best = base = criterion.on_sample(2 * LEAST_SAMPLE, random).score(start)
    within_reach = CROWDED * first_size(start, len(rows))  # so few components are better found by a path
    size, best_gain = min(max(2 * len(start), FIRST_RUNG), limit), 0.0
    # On a flat sheet no rung gains until the last one or two, so the climb goes on as long as a rung could pay.
    while best_gain > missed / 2 or 2 * (missed - best_gain) > (size / 2 - len(start)) * cheapest:
        on_sample = criterion.on_sample(max(SAMPLED_ROWS_EACH * size, LEAST_SAMPLE), random)
        cells = {metric: _cells(size, metric, structures, start, on_sample, random) for metric in metrics}
        metric = min(cells, key=lambda metric: cells[metric].score)
        rung, lead = _thinned(cells[metric], structures, on_sample)
        is_top = False
        if rung.log_likelihood - base.log_likelihood > missed / 4:
            metrics = {metric: metrics[metric]}
            name = rung.mixture.covariance.name
            # A long component can lie unseen over two clusters, but not if there were spares, or all have one shape.
            if name == "tied" or (_has_spares(rung, size) and (name != "full" or not structures)):
                is_top = not divergence(rung.mixture, criterion, metrics[metric], random)
                rung = rung if is_top or not structures else _better_if_full(rung, on_sample)
        report(rung)
        gain, is_past_best = rung.log_likelihood - base.log_likelihood, rung.score >= best.score
        best = best if is_past_best else rung
        if gain > missed / 2:  # unless this is a crowd of like clusters, splits will find the rest
            is_full, has_spares = rung.mixture.covariance.name == "full", _has_spares(rung, size)
            is_top |= has_spares and len(rung.mixture) <= within_reach
            is_top |= is_full and (has_spares or (lead > 2 * missed and not is_thorough))
        is_hopeless = gain < -missed - TIED_ALLOWANCE * n_rows * d or (is_past_best and best_gain > missed / 2)
        if is_top or is_hopeless or size == limit:
            break
        size, best_gain = min(2 * size, limit), max(best_gain, gain)
    return best.mixture if best is not base and len(best.mixture) > within_reach else None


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
    outcome = converge(mixture, criterion.rows, penalty, criterion.floor, RUNG_PASSES, 0, False, candidates)
    return criterion.score(outcome.mixture, outcome.candidates)
