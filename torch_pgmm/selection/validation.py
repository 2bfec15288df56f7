"""Chooses the amount of shrinkage by the likelihood of held-out rows."""

import math
from dataclasses import replace
from functools import cache, reduce
from operator import add

from torch import Tensor

from torch_pgmm.density.covariance import Full
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.cross_validation import STRIDE, folds, hill_climb
from torch_pgmm.em.shrinkage import Shrinkage, is_scarce
from torch_pgmm.em.statistics import Statistics
from torch_pgmm.em.steps import e_step
from torch_pgmm.runtime.devices import Random
from torch_pgmm.selection.criterion import summarise

N_FOLDS, MOST_ROWS = 5, 8192
MOST_WORK = 2e9  # multiplications for one trial, beyond which fewer folds are held out
RANGES = {"rows": (0.01, 1e6), "diagonal": (1e-4, 1.0)}  # of the fields of a `Shrinkage`
SPHERICAL_SHARES = (1e-3, 1e-2, 0.1, 1.0, 10.0)
WORTHWHILE_GAIN = 1e-4  # in log-likelihood for each value


def calls_for_shrinkage(mixture: Mixture, rows: Rows, n_rows: float) -> bool:
    """Whether `n_rows` like these are scarce. Too few distinct ones cannot vary in every direction, however many."""
    d = mixture.n_features
    return is_scarce(mixture, n_rows) or len(rows.subsample(64 * d, Random(0)).distinct()) <= d


def best_shrinkage(
    mixture: Mixture, rows: Rows, floor: Tensor, seed: int, earlier: Statistics | None = None
) -> Shrinkage:
    """The amount that serves unseen rows best, by cross-validation on distinct rows that keep their components.

    Given the statistics of `earlier` rows, all of `rows` are held out against those.
    """
    splits = [(earlier, rows)] if earlier else _splits(mixture, rows.subsample(MOST_ROWS, Random(seed)), Random(seed))

    @cache
    def held_out(shrinkage: Shrinkage) -> float:
        fits = [(fitted(training, shrinkage, floor), test) for training, test in splits]
        mean = sum(summarise(fit, test, False).log_likelihood / test.total_weight for fit, test in fits) / len(fits)
        return -math.inf if math.isnan(mean) else mean

    def climbed(start: Shrinkage, name: str) -> Shrinkage:
        def score(value: float) -> float:
            return held_out(replace(start, **{name: value}))

        value = hill_climb(score, getattr(start, name), *RANGES[name], WORTHWHILE_GAIN * mixture.n_features)
        return replace(start, **{name: value})

    covariance = mixture.covariance
    may_pool = isinstance(covariance, Full) and covariance.n_own_parameters > 1 and len(mixture) > 1
    best = Shrinkage(math.sqrt(mixture.n_features), 1 / STRIDE if may_pool else 1.0)
    if not splits:
        return best
    best = climbed(best, "rows")
    best = max([best, *(replace(best, spherical=share) for share in SPHERICAL_SHARES)], key=held_out)
    for name in ("diagonal", "rows", "diagonal", "rows") if may_pool else ("rows",):
        best = climbed(best, name)
    return best


def shrunk(mixture: Mixture, rows: Rows, shrinkage: Shrinkage, floor: Tensor, n_rows: float | None = None) -> Mixture:
    """If the rows are only a sample, `n_rows` says how many the mixture was fitted to."""
    statistics = e_step(mixture, rows) if n_rows is None else Statistics.implied_by(mixture, n_rows)
    return fitted(statistics, shrinkage, floor).with_weights(mixture.weights)


def fitted(statistics: Statistics, shrinkage: Shrinkage, floor: Tensor) -> Mixture:
    weights = statistics.counts / statistics.counts.sum()
    return Mixture(weights, statistics.means, shrinkage.covariances(statistics, floor))


def _splits(mixture: Mixture, rows: Rows, random: Random) -> list[tuple[Statistics, Rows]]:
    """For each fold that is held out, the statistics of the others and its own rows."""
    if len(rows) < N_FOLDS:
        return []
    if rows.sampling_weights is not None:  # the amount is a number of rows, so they must count as what they are
        rows = Rows(rows.values, rows.all_weights() / rows.sampling_weights.mean(), incomplete=rows.incomplete)
    parts = [rows[fold] for fold in folds(len(rows), N_FOLDS, random, rows.device)]
    factor = mixture.covariance.factor
    work = factor.numel() * (factor[0, 0].numel() + len(parts[0]))
    n_held = min(max(int(MOST_WORK / work), 1), N_FOLDS)
    statistics = [e_step(mixture, part) for part in [*parts[:n_held], Rows.join(parts[n_held:] or [rows[:0]])]]
    totals = [reduce(add, statistics[:fold] + statistics[fold + 1 :]) for fold in range(n_held)]
    if isinstance(covariance := mixture.covariance, Full):  # an M-step that starts from these has seen every fold
        totals = [replace(total, covariance=covariance.from_variances(covariance.variances())) for total in totals]
    return list(zip(totals, parts, strict=False))
