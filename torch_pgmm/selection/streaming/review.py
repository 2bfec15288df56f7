"""A review: the search of `select`, on the rows that a stream has kept."""

from dataclasses import replace

from torch import Tensor

from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.shrinkage import Shrinkage, is_scarce
from torch_pgmm.runtime.devices import Random
from torch_pgmm.selection.plan import MANY_COMPONENTS, STRUCTURES_FOR_MANY, Rules, make_plan
from torch_pgmm.selection.search import Search
from torch_pgmm.selection.validation import best_shrinkage


def review(
    rows: Rows, rules: Rules, current: Mixture, improves: bool, restarts: bool, chooses_structure: bool, random: Random
) -> tuple[Mixture, Tensor, float]:
    """The best mixture for distinct rows, the variance floor, and the last round's gain in score for each row.

    The search `improves` the `current` mixture, or `restarts` in its structure, or does both.
    """
    plan = make_plan(rows, replace(rules, covariance=current.covariance.name, rank=current.covariance.rank))
    search = Search(rows, plan, current, random, structures=STRUCTURES_FOR_MANY if chooses_structure else ())
    has_many = len(current) > MANY_COMPONENTS
    # Of many components, a restart is one rung of the ladder. Tied ones need none, since they cannot hide a cluster.
    is_crowded = restarts and has_many and current.covariance.name != "tied"
    results = [(search.improve(current, is_crowded), search.last_gain)] if improves else []
    if not improves or (restarts and not has_many):
        results.append((search.from_scratch(), search.last_gain))
    best, last_gain = min(results, key=lambda result: result[0].score)
    return best.mixture, plan.floor, last_gain / plan.n_rows


def prior_for(
    mixture: Mixture, kept: Rows, n_rows: float, floor: Tensor, is_wanted: bool | None, seed: int
) -> Shrinkage | None:
    """The shrinkage for a stream that remembers `n_rows`, if they are scarce or it `is_wanted`.

    Low rank gets none: its statistics are carried on in its covariances, where a prior would pile up.
    """
    if kept.total_weight < len(kept):  # faded, or not counts
        kept = replace(kept, weights=kept.all_weights() * max(n_rows / kept.total_weight, 1))
    if mixture.covariance.rank or not (is_scarce(mixture, kept.total_weight) if is_wanted is None else is_wanted):
        return None
    return best_shrinkage(mixture, kept.distinct(), floor, seed)
