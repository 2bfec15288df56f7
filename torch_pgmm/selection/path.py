"""The penalized path: from too many components down, by the paper's penalty and by merges."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.penalties import penalty_named
from torch_pgmm.selection.criterion import Criterion, Scored
from torch_pgmm.selection.moves import apply, disjoint, propose_merges
from torch_pgmm.selection.observer import Observer

PATH_PASSES = 6  # of EM between two rounds of merges. Most spare components die in the first few
CROWDED = 0.8  # the share of a start's components that must stay for it to have been too small
# A component dies below so many rows for each parameter: of an over-seeded start, and further down the path, where the
# light ones may be real. The second is the rule of minimum message length (Figueiredo and Jain, 2002).
START_ROWS, PATH_ROWS = 2.0, 0.5
MOST_PRUNED = 0.3  # of the average component's rows: a higher bar would kill most of them at once


class Step(NamedTuple):
    scored: Scored
    lam: float
    next_change: float  # of the score, by the best merge


def default_components(like: Mixture, n_rows: int) -> int:
    """The root of n, as far as the components have rows for their parameters; but 16 may always be tried."""
    return min(math.ceil(math.sqrt(n_rows)), max(int(n_rows / START_ROWS / like.parameters_each), 16))


def path_rows(like: Mixture, n_components: int) -> int:
    """Enough for each parameter and each component, and otherwise as many as take a millisecond or two a pass."""
    each = like.parameters_each
    return max(16384 if each < 32 else 8192, 12 * each, 64 * n_components)


def first_size(like: Mixture, n_rows: int) -> int:
    """The components from which a path starts by default."""
    return default_components(like, min(n_rows, path_rows(like, 1)))


def path_lambda(mixture: Mixture, n_rows: float, rows_each: float) -> float:
    """The penalty takes a share lam D_f from each weight, which here is `rows_each` rows for each parameter."""
    return min(rows_each / n_rows, MOST_PRUNED / (len(mixture) * mixture.parameters_each))


def walk(
    mixture: Mixture, criterion: Criterion, penalty_name: str, rows_each: float, is_sample: bool, observer: Observer
) -> Iterator[Step]:
    """Penalized runs with merges between them, down to one component."""
    price = criterion.typical_price(mixture.parameters_each)
    while True:
        penalty = penalty_named(penalty_name, path_lambda(mixture, criterion.n_rows, rows_each))
        outcome = observer.run(mixture, criterion.rows, penalty, criterion.floor, PATH_PASSES, 0.02 * price)
        merges = propose_merges(scored := criterion.score(outcome.mixture), criterion)
        yield Step(scored, penalty.lam, merges[0].change if merges else math.inf)
        if not merges:
            return
        paying = disjoint([move for move in merges if move.change < 0])
        # A sample keeps many components that are there by chance, and to merge one at a time would be slow.
        nearly_paying = disjoint([move for move in merges if is_sample and move.change < 2 * price])
        mixture = apply(scored.mixture, paying or nearly_paying[: len(scored.mixture) // 4] or merges[:1])
        rows_each = PATH_ROWS
