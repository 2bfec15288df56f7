"""The record of a search: each mixture that it scored."""

import math
from dataclasses import dataclass, replace

from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.penalties import LogPenalty
from torch_pgmm.outliers.background import n_parameters
from torch_pgmm.selection.criterion import parameter_price


@dataclass(frozen=True)
class Candidate:
    """One fitted mixture that the search scored.

    Attributes:
        lam: the paper's lambda in its run, which is 0 for a refit without the penalty.
        n_components: with the background, if the model has one for rows that the search was spared.
        log_likelihood: summed over the rows.
        bic: -2 `log_likelihood` + parameters x log(rows).
        score: by the search's criterion. Lower is better.
        covariance: the name of its structure.
        is_exact: False if the figures are estimates, as from a sample of the rows or from truncated EM.
        penalty_per_lam: its penalized likelihood, the paper's (2.3), is `log_likelihood` - lambda x this.
        lam_range: the lambdas at which that is the highest among the candidates of its structure, or None.
    """

    __module__ = "torch_pgmm"

    lam: float
    n_components: int
    log_likelihood: float
    bic: float
    score: float
    covariance: str
    is_exact: bool = True
    penalty_per_lam: float = 0.0
    lam_range: tuple[float, float] | None = None


def candidate(
    mixture: Mixture,
    lam: float,
    criterion: str,
    log_likelihood: float,
    entropy: float,
    n_rows: float,
    *,
    has_background: bool = False,
) -> Candidate:
    """`entropy` is that of the assignments for "icl", and 0 otherwise."""
    charges = parameter_charges(n_parameters(mixture, has_background), criterion, n_rows)
    bic, score = (charge - 2 * log_likelihood for charge in charges)
    slope = n_rows * float(LogPenalty(1.0).per_row(mixture.weights, mixture.parameters_each))
    return Candidate(lam, len(mixture), log_likelihood, bic, score + 2 * entropy, mixture.covariance.name, True, slope)


def parameter_charges(count: float, criterion: str, n_rows: float) -> tuple[float, float]:
    """What so many parameters add to the BIC, and to the `criterion`."""
    return count * parameter_price("bic", n_rows), count * parameter_price(criterion, n_rows)


def with_lam_ranges(path: list[Candidate], best: Candidate) -> tuple[list[Candidate], Candidate]:
    """Each penalized likelihood is a line in lambda, so the ranges are the pieces of their upper envelope.

    Structures are kept apart, since the penalty puts no price on the parameters that components share.
    """
    ranges = {}
    for covariance in {entry.covariance for entry in path}:
        lines = {place: entry for place, entry in enumerate(path) if entry.covariance == covariance}
        # Of equal candidates, the chosen one.
        low, winner = 0.0, max(lines, key=lambda place: (lines[place].log_likelihood, lines[place] is best))
        while low < math.inf:
            ahead = lines[winner]
            overtaking = [
                ((ahead.log_likelihood - entry.log_likelihood) / gain, entry is not best, place)
                for place, entry in lines.items()
                if (gain := ahead.penalty_per_lam - entry.penalty_per_lam) > 0
            ]
            high, _, successor = min(overtaking, default=(math.inf, False, winner))
            if high > low:
                ranges[winner], low = (low, high), high
            winner = successor
    ranged = [replace(entry, lam_range=ranges.get(place)) for place, entry in enumerate(path)]
    return ranged, next(new for new, old in zip(ranged, path, strict=True) if old is best)
