"""From distinct rows in memory to their best mixture: the graph, or else search, choice and refit."""

from dataclasses import dataclass

from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.penalties import LogPenalty
from torch_pgmm.density.rows import Rows, group_equal_rows
from torch_pgmm.em.converge import converge
from torch_pgmm.runtime.transfers import CPU, transferred
from torch_pgmm.selection.choose import choose
from torch_pgmm.selection.fitted import Fitted
from torch_pgmm.selection.graph import fit_on_graph
from torch_pgmm.selection.observer import Observer
from torch_pgmm.selection.plan import Plan
from torch_pgmm.selection.structures import search_structures

FINAL_PASSES = 100  # accelerated ones, which reach the tolerance long before as a rule
HOST_VALUES = 2**16


@dataclass(frozen=True)
class Ending:
    """How a selection's work came to its end."""

    n_passes: int = 0  # of the final refit
    has_converged: bool = True
    last_gain: float = 0.0  # in the score for each row, by the last round of a search that then stopped


def on_host_if_small(rows: Rows) -> Rows:
    """A search on a small table is thousands of tiny operations, and an accelerator would wait after many of them."""
    return (
        Rows(**transferred(vars(rows), CPU)).to(CPU)
        if not rows.values.is_cpu and rows.values.numel() < HOST_VALUES
        else rows
    )


def best_fit(
    rows: Rows,
    plan: Plan,
    seed: int,
    observer: Observer | None = None,
    start: Mixture | None = None,
    max_passes: int | None = None,
    tol: float | None = None,
) -> tuple[Fitted, Ending]:
    """The path of its structure begins at `start`. `max_passes` and `tol` bound the final refit."""
    observer = observer or Observer()
    if plan.is_small:  # in the order of their hashes, so that neither the rows' order nor the seed matters
        rows, seed = rows[group_equal_rows(rows.values)[0]], 0

    # In many columns no criterion can pay for the components that topics need, so the neighbour graph goes first.
    if plan.tries_graph and (fitted := fit_on_graph(rows, plan.settled_floor, seed, plan.rules.max_components)):
        return fitted, Ending()

    winner = choose(search_structures(rows, plan, seed, observer, start), rows, plan)

    # The tolerance in log-likelihood is the largest of a printed score's precision, float32's, and the search's.
    usual = max(0.002, 1e-7 * plan.n_rows * len(winner.mixture), winner.min_gain / 50)
    tolerance = usual if tol is None else tol * plan.n_rows
    passes = 0 if observer.is_stopped else max_passes or FINAL_PASSES
    rows, exact = plan.observations(rows), plan.rules.exact
    refit = converge(winner.mixture, rows, LogPenalty(0), plan.floor, passes, tolerance, exact, winner.candidates)
    observer.on_scored(scored := plan.criterion(rows).score(refit.mixture, refit.candidates), 0.0, is_followed=True)
    return Fitted(scored.mixture), Ending(refit.n_passes, refit.has_converged, winner.last_gain / plan.n_rows)
