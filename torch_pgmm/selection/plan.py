"""The one place that looks at the data's shape. A `Plan` says what will be tried on some rows, and at what price.

    1. The graph of nearest neighbours partitions wide rows, if `tries_graph` and they are not Gaussian (`embeddings/`).
    2. Otherwise each of the `structures` gets a search (`search.py`), unless its `surcharge` rules it out.
    3. `choose.py` compares what the searches found.

No switch here is a cliff. A structure is left out only where its surcharge has grown to 1, and there it could not win.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from torch_pgmm.density.covariance import STRUCTURES, Full, structure_named
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.discrete import Repeats, repeats_in
from torch_pgmm.em.floor import floors_of
from torch_pgmm.em.shrinkage import AMPLE_ROWS, ampleness
from torch_pgmm.em.start import ward_hierarchy
from torch_pgmm.runtime.checks import check_choice, check_count
from torch_pgmm.selection.criterion import CRITERIA

PLAIN = ("full", "tied", "diag", "spherical", "EEI", "EII")  # whose M-steps have a closed form
ORIENTED = ("VEV", "EEV", "VEE")  # whose M-steps find axes
SELDOM_NEEDED = ("VVE", "EVE", "EVV", "VEI", "EVI")  # they add to the time, not to the clusters: "auto" tries them
MOST_ORIENTED_FEATURES = 64  # columns. With more, finding axes costs many times the pass before it
MOST_WARD_ROWS = 1024  # Ward's method takes the square of the rows; here, about as long as a path


@dataclass(frozen=True)
class Rules:
    """What the user asked for. `select` describes each field."""

    criterion: str = "bic"
    penalty: str = "log"
    max_components: int | None = None
    init: str = "kmeans"
    effort: float = 1.0  # the share of the usual budget
    exact: bool = False
    covariance: str | None = None
    rank: int | None = None
    min_variance: Any = None
    shrinkage: bool | None = None

    @property
    def steer_the_search(self) -> bool:
        """Whether they ask for something that only the criterion's search can give."""
        usual = (self.criterion, self.penalty, self.init, self.rank) == ("bic", "log", "kmeans", None)
        return not usual or self.shrinkage is False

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
    doubt: float  # in the criterion: 1 on scarce rows, and 0 on ample ones or for a structure that the user named
    hierarchy: np.ndarray | None  # of few rows. It gives starts that depend on neither the seed nor the rows' order
    tries_graph: bool
    structures: tuple[str, ...]  # in the order tried
    may_shrink: bool  # if the winner's covariances prove short of rows
    most_rank: int  # of "lowrank", where the user gave none

    def surcharge(self, structure: str, full: Mixture | None) -> float:
        """The share, from 0 to 1, of the parameters that a structure saves over "full" which it is charged anyway.

        By default covariances are constrained only for want of rows, so the share rises to 1 as these become ample.
        Many small clusters are short of rows too, which the `full` mixture shows; one shared matrix then competes.
        """
        if self.rules.covariance or full is None or structure == "full":
            return 0.0
        d = len(self.floor)
        share = 1 - self.doubt
        if structure == "tied" and len(full) > 1:
            return min(share, _ramp(ampleness(full, self.n_rows)))
        return max(share, _ramp(d / MOST_ORIENTED_FEATURES)) if structure in ORIENTED else share


def make_plan(rows: Rows, rules: Rules, on_grid: bool = False) -> Plan:
    """For distinct rows: all of the data, or a sample that stands for it. The grid goes by the criterion alone."""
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
        doubt=0.0 if rules.covariance or on_grid else 1 - _ramp(n_rows / d / AMPLE_ROWS),
        hierarchy=ward_hierarchy(rows, search_floor) if rules.init == "kmeans" and 1 < n <= MOST_WARD_ROWS else None,
        tries_graph=rules.covariance in (None, "auto") and not rules.steer_the_search,
        structures=structures,
        may_shrink=bool(rules.shrinkage) or not on_grid,  # the paper's procedure has no such step
        most_rank=min(d // 4, n // 8),  # higher ranks save too few parameters, or rest on too few rows
    )


def _ramp(ratio: float) -> float:
    """0 up to a ratio of 1/2, and 1 from 1 on."""
    return min(max(math.log2(2 * ratio), 0.0), 1.0)
