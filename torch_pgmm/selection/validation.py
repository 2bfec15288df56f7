"""Chooses the amount of shrinkage by the likelihood of held-out rows."""

import math
from dataclasses import dataclass, replace
from functools import cache, reduce
from operator import add

import torch
from torch import Tensor

from torch_pgmm.density.covariance import Full
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.shrinkage import Shrinkage
from torch_pgmm.em.statistics import Statistics
from torch_pgmm.em.steps import e_step
from torch_pgmm.runtime.devices import Random
from torch_pgmm.selection.criterion import summarise

FOLDS, MAX_ROWS = 5, 8192
MAX_WORK = 2e9  # multiplications for one trial, beyond which fewer folds are held out
STRIDE, FEWEST_ROWS, SPHERICAL_SHARES = 3.0, 0.01, (1e-3, 1e-2, 0.1, 1.0, 10.0)
WORTHWHILE_GAIN = 1e-4  # in log-likelihood for each value


@dataclass(frozen=True)
class Validated:
    mixture: Mixture  # with shrunk covariances
    shrinkage: Shrinkage
    floor: Tensor


def shrunk(
    mixture: Mixture,
    rows: Rows,
    floor: Tensor,
    seed: int,
    n_rows: float | None = None,
    earlier: Statistics | None = None,
) -> Validated:
    """The covariances under the shrinkage that serves unseen rows best. The rows keep their components.

    `rows` are distinct. If they are only a sample, `n_rows` says how many the mixture was fitted to.
    Given the statistics of `earlier` rows, all of `rows` are held out against those.
    """
    statistics = e_step(mixture, rows) if n_rows is None else Statistics.implied_by(mixture, n_rows)
    folds = [(earlier, rows)] if earlier else _folds(mixture, rows.subsample(MAX_ROWS, Random(seed)), Random(seed))

    @cache
    def held_out(shrinkage: Shrinkage) -> Tensor:
        fits = [(fitted(training, shrinkage, floor), test) for training, test in folds]
        totals = [summarise(fit, test, False).log_likelihood / test.total_weight for fit, test in fits]
        return torch.tensor(totals, dtype=torch.float64, device="cpu").nan_to_num(-math.inf)

    def walk(best: Shrinkage, name: str, lowest: float, highest: float) -> Shrinkage:
        for stride in (STRIDE, 1 / STRIDE):
            start = best
            while lowest <= (value := getattr(best, name) * stride) <= highest:
                trial = replace(best, **{name: value})
                if not (held_out(trial) - held_out(best)).mean() > WORTHWHILE_GAIN * mixture.n_features:
                    break
                best = trial
            if best is not start:
                break
        return best

    covariance = mixture.covariance
    may_pool = isinstance(covariance, Full) and covariance.n_own_parameters > 1 and len(mixture) > 1
    best = Shrinkage(math.sqrt(mixture.n_features), 1 / STRIDE if may_pool else 1.0)
    if folds:
        best = walk(best, "rows", FEWEST_ROWS, 1e6)
        best = max([best, *(replace(best, spherical=s) for s in SPHERICAL_SHARES)], key=lambda s: held_out(s).mean())
        for _ in range(2):
            best = walk(best, "diagonal", 1e-4, 1.0) if may_pool else best
            best = walk(best, "rows", FEWEST_ROWS, 1e6)
    return Validated(fitted(statistics, best, floor).with_weights(mixture.weights), best, floor)


def _folds(mixture: Mixture, rows: Rows, random: Random) -> list[tuple[Statistics, Rows]]:
    """For each fold that is held out, the statistics of the others and its own rows."""
    if len(rows) < FOLDS:
        return []
    if rows.sampling_weights is not None:  # the amount is a number of rows, so they must count as what they are
        rows = Rows(rows.values, rows.all_weights() / rows.sampling_weights.mean(), incomplete=rows.incomplete)
    order = torch.from_numpy(random.permutation(len(rows)).astype("int64")).to(rows.device)
    parts = [rows[order[fold::FOLDS]] for fold in range(FOLDS)]
    factor = mixture.covariance.factor
    work = factor.numel() * (factor[0, 0].numel() + len(parts[0]))
    n_held = min(max(int(MAX_WORK / work), 1), FOLDS)
    statistics = [e_step(mixture, part) for part in [*parts[:n_held], Rows.join(parts[n_held:] or [rows[:0]])]]
    totals = [reduce(add, statistics[:fold] + statistics[fold + 1 :]) for fold in range(n_held)]
    if isinstance(covariance := mixture.covariance, Full):  # an M-step that starts from these has seen every fold
        totals = [replace(total, covariance=covariance.from_variances(covariance.variances())) for total in totals]
    return list(zip(totals, parts, strict=False))


def fitted(statistics: Statistics, shrinkage: Shrinkage, floor: Tensor) -> Mixture:
    weights = statistics.counts / statistics.counts.sum()
    return Mixture(weights, statistics.means, shrinkage.covariances(statistics, floor))
