"""A `Plan` says what will be tried on some rows, and at what price. Read this to see why a data set got its model.

1. Rows of more than 20 columns are first tried on their neighbour graph (`graph.py`), unless the options rule that out.
2. Otherwise the rows are counted (`repeats`). Copies of a record count once. Values that are rounded or few, as the
   colours of a palette are, count as often as they occur, and a frequent one may have a component to itself.
3. "full" covariances get a search (`search.py`). From 100 rows for each column that is all, unless the clusters are
   many or small: then cheaper structures compete.
4. With fewer rows, every one of the `structures` gets a search. Each is charged a `surcharge`, which falls from 1 at
   100 rows for each column to 0 at 50. The `scarcity` rises in step, and with it the weight of a vote among the
   structures (`choose.py`).
5. The winner is refitted. Stray rows get a background, covariances with under 20 values for each parameter are shrunk,
   and the components are grouped into clusters (`finish.py`).

A structure drops out where its surcharge has reached 1, so that it could not beat "full"; or, if it has whole matrices,
where there are fewer than two rows for each column.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torch_pgmm.clusters.graph.scope import may_suit_graph
from torch_pgmm.density.covariance import STRUCTURES, Full, structure_named
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.discrete import Repeats, repeats_in
from torch_pgmm.em.floor import floors_of
from torch_pgmm.em.shrinkage import AMPLE_ROWS, ampleness
from torch_pgmm.runtime.checks import check_choice, check_count
from torch_pgmm.selection.criterion import CRITERIA, Criterion

PLAIN = ("full", "tied", "diag", "spherical", "EEI", "EII")  # whose M-steps have a closed form
ORIENTED = ("VEV", "EEV", "VEE")  # whose M-steps find axes
SELDOM_NEEDED = ("VVE", "EVE", "EVV", "VEI", "EVI")  # they add to the time, not to the clusters: "auto" tries them
MOST_ORIENTED_FEATURES = 64  # columns. With more, finding axes costs many times the pass before it
MOST_WARD_ROWS = 1024  # Ward's method takes the square of the rows; here, about as long as a path
MANY_COMPONENTS = 128  # beyond this, moves are made in bulk, and `STRUCTURES_FOR_MANY` compete within one search
STRUCTURES_FOR_MANY = ("full", "tied", "diag")  # none of which depends on the columns' units
# The most that a search may leave to gain in a round: for each value of large data, and for each row of any. Large data
# is worth the time that the last rounds take.
MIN_GAIN_OF_LARGE, LARGE_ROWS, MOST_MIN_GAIN = 0.001, 2**18, 0.3


@dataclass(frozen=True)
class Rules:
    """What the user asked for. `select` describes each field."""

    criterion: str = "bic"
    penalty: str = "log"
    max_components: int | None = None
    init: str = "kmeans"
    exact: bool = False
    covariance: str | None = None
    rank: int | None = None
    min_variance: Any = None
    shrinkage: bool | None = None

    @property
    def allow_the_graph(self) -> bool:
        """Not if they ask for something that only the criterion's search can give."""
        is_usual = (self.criterion, self.penalty, self.init, self.rank) == ("bic", "log", "kmeans", None)
        return is_usual and self.covariance is None and self.shrinkage in (None, True)

    def __post_init__(self) -> None:
        check_choice("criterion", self.criterion, CRITERIA)
        if self.max_components is not None:
            check_count("max_components", self.max_components)


@dataclass(frozen=True)
class Plan:
    rules: Rules
    floor: Tensor  # (d,), the least variances of the result
    settled_floor: Tensor  # (d,), those for rows that keep their components
    search_floor: Tensor  # (d,), those while the components are sought
    repeats: Repeats
    n_rows: float  # with the copies of an observation counted once
    scarcity: float  # 1 on scarce rows, and 0 on ample ones or for a structure that the user named
    is_small: bool  # it then starts from Ward's hierarchy, and its search hangs on neither the seed nor the rows' order
    structures: tuple[str, ...]  # in the order tried
    most_rank: int  # of "lowrank", where the user gave none

    @property
    def tries_graph(self) -> bool:
        return self.rules.allow_the_graph and may_suit_graph(len(self.floor))

    @property
    def is_large(self) -> bool:
        """Whether the best score is worth twice the time of a good one."""
        return self.n_rows > LARGE_ROWS / 2

    @property
    def most_min_gain(self) -> float:
        """In the score, for each row: the limit of a search's `min_gain`."""
        shortfall = max(LARGE_ROWS / self.n_rows, 1)
        return min(MIN_GAIN_OF_LARGE * len(self.floor) * shortfall**2, MOST_MIN_GAIN)

    def criterion(self, rows: Rows, floor: Tensor | None = None) -> Criterion:
        return Criterion(
            rows, self.floor if floor is None else floor, self.rules.criterion, self.repeats, self.rules.exact
        )

    def observations(self, rows: Rows) -> Rows:
        """The rows with their weights divided by the copies that the average observation comes in."""
        return rows if self.repeats.copies == 1 else replace(rows, weights=rows.all_weights() / self.repeats.copies)

    def surcharge(self, structure: str, full: Mixture | None) -> float:
        """The share, from 0 to 1, of the parameters that a structure saves over "full" which it is charged anyway.

        By default covariances are constrained only for want of rows, so the share rises to 1 as these become ample.
        Many small clusters are short of rows too, which the `full` mixture shows; one shared matrix then competes.
        """
        if self.rules.covariance or full is None or structure == "full":
            return 0.0
        d = len(self.floor)
        share = 1 - self.scarcity
        if structure == "tied" and len(full) > 1:
            return min(share, _ramp(ampleness(full, self.n_rows)))
        return max(share, _ramp(d / MOST_ORIENTED_FEATURES)) if structure in ORIENTED else share


def make_plan(rows: Rows, rules: Rules) -> Plan:
    """For distinct rows: all of the data, or a sample that stands for it."""
    n, d = rows.values.shape
    search_floor, floor, settled_floor = floors_of(rows, rules.min_variance)
    repeats = repeats_in(rows, search_floor)
    if rules.covariance in (None, "auto"):
        names = PLAIN + ORIENTED * (d < MOST_ORIENTED_FEATURES)
        names = PLAIN + ORIENTED + SELDOM_NEEDED if rules.covariance else names
        # With fewer than 2 d rows, a whole matrix gains more by chance than a criterion charges.
        structures = (*(name for name in names if n >= 2 * d or not issubclass(STRUCTURES[name], Full)), "lowrank")
    else:
        structures = (structure_named(rules.covariance, rules.rank, d).name,)
    n_rows = rows.total_weight / repeats.copies
    return Plan(
        rules,
        floor=floor,
        settled_floor=settled_floor,
        search_floor=search_floor,
        repeats=repeats,
        n_rows=n_rows,
        scarcity=0.0 if rules.covariance else 1 - _ramp(n_rows / d / AMPLE_ROWS),
        is_small=rules.init == "kmeans" and 1 < n <= MOST_WARD_ROWS,
        structures=structures,
        most_rank=min(d // 4, n // 8),  # higher ranks save too few parameters, or rest on too few rows
    )


def _ramp(ratio: float) -> float:
    """0 up to a ratio of 1/2, and 1 from 1 on. It starts gently: a small share of many parameters is much."""
    return min(max(math.log2(2 * ratio), 0.0), 1.0) ** 2
