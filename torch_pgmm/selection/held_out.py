"""The scale of the p-values, from the scores that rows get from a fit without them."""

import math
from dataclasses import replace
from functools import reduce
from operator import add

import torch
from torch import Tensor

from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.cross_validation import folds
from torch_pgmm.em.shrinkage import Shrinkage
from torch_pgmm.em.statistics import Statistics
from torch_pgmm.em.steps import e_step
from torch_pgmm.outliers.background import with_background
from torch_pgmm.outliers.calibration import Calibration
from torch_pgmm.outliers.p_values import background_probability, comparable_scores
from torch_pgmm.runtime.devices import Random, full_precision
from torch_pgmm.selection.validation import fitted

MOST_ROWS, MOST_HELD_OUT_ROWS = 2**16, 2**14  # that the folds are made of, and of those the ones that are scored
NEGLIGIBLE = 0.05  # in standard deviations of a log-density: such a shift turns a rate of 5% into 5.5% at most
FEWEST_FOLDS, MOST_FOLDS = 5, 20
TRACE = 1e-6  # of a fold stays in the fit, for a component that lies wholly within it


def held_out_calibration(
    groups: Mixture, background: Mixture | None, rows: Rows, floor: Tensor, shrinkage: Shrinkage | None = None
) -> Calibration:
    """For groups that an M-step with this `floor` and `shrinkage` gave on `rows`, or on rows that these stand for.

    A row's score is log f(x) + c (log f_rest(x) - log f_all(x)). f_all is the M-step on all rows, f_rest that without
    the row's fold. Of F folds, c = 1 - 1 / (2 F - 1) allows for the rows that f_rest lacks (Burman 1989).
    """
    sample = rows.subsample(MOST_ROWS, Random(0))
    mixture = with_background(groups, background)
    # A fit favours its own rows by p / n nats, and a log-density varies by sqrt(d / 2).
    optimism = groups.n_parameters / max(rows.total_weight, len(rows)) / math.sqrt(groups.n_features / 2)
    if optimism < NEGLIGIBLE or len(distinct := sample.distinct()) < FEWEST_FOLDS:
        return Calibration.from_scores(comparable_scores(mixture, sample.values), sample.weights)
    sample = distinct.as_counts()
    n_folds = min(max(math.ceil(FEWEST_FOLDS * optimism), FEWEST_FOLDS), MOST_FOLDS, len(sample))

    with full_precision(rows.device):
        belongs = 1 - background_probability(mixture, sample.values, "marginalize") if background else 1.0
        # A fold takes one copy of a repeated row, since a fresh row too may have copies in the fit.
        once = replace(sample, weights=sample.all_weights().clamp(max=1) * belongs)
        copies = replace(sample, weights=(sample.all_weights() - 1) * belongs)
        held_out = folds(len(sample), n_folds, Random(0), rows.device)
        parts = [e_step(groups, once[fold]) for fold in held_out]
        total = reduce(add, parts, e_step(groups, copies[copies.all_weights() > 0]))

        def refitted(statistics: Statistics, fold: Tensor) -> Mixture:
            """Where one M-step only moves part of the way, as in low rank, it takes more to forget a fold."""
            fit = fitted(statistics, shrinkage or Shrinkage(0), floor)
            for _ in range(groups.covariance.estimate_rounds - 1):
                rest = (sample.all_weights() * belongs).index_add(0, fold, once.all_weights()[fold], alpha=TRACE - 1)
                fit = fitted(e_step(fit, replace(sample, weights=rest)), shrinkage or Shrinkage(0), floor)
            return with_background(fit, background)

        scored = [fold[: MOST_HELD_OUT_ROWS // n_folds] for fold in held_out]
        some = sample[torch.cat(scored)]
        without = [
            comparable_scores(refitted(total + part * (TRACE - 1), fold), sample.values[own])
            for fold, own, part in zip(held_out, scored, parts, strict=True)
        ]
        losses = comparable_scores(refitted(total, held_out[0][:0]), some.values) - torch.cat(without)
        scores = comparable_scores(mixture, some.values) - losses.nan_to_num(0) * (1 - 1 / (2 * n_folds - 1))
    return Calibration.from_scores(scores, some.weights)
