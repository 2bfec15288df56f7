"""From a fitted mixture to all that a model holds: a background, shrunk covariances, p-values and clusters."""

from dataclasses import replace

from torch_pgmm.clusters import find_clusters
from torch_pgmm.density.rows import Rows
from torch_pgmm.outliers.background import broad_component, has_room_for_background
from torch_pgmm.outliers.p_values import members
from torch_pgmm.outliers.screen import Aside
from torch_pgmm.outliers.separation import find_background
from torch_pgmm.runtime.devices import Random, full_precision
from torch_pgmm.selection.bridges import without_bridges
from torch_pgmm.selection.fitted import Fitted
from torch_pgmm.selection.held_out import held_out_calibration
from torch_pgmm.selection.plan import Plan
from torch_pgmm.selection.validation import best_shrinkage, calls_for_shrinkage, shrunk


def finish(fitted: Fitted, rows: Rows, aside: Aside, plan: Plan, seed: int) -> Fitted:
    """`rows` are the distinct ones that the mixture was fitted to, or a sample of them; `aside` are the others."""
    groups, background, limit = fitted.groups, None, plan.rules.max_components
    if fitted.origin == "graph":  # which has shrunk, calibrated and grouped its mixture already
        if aside.weight and has_room_for_background(groups, limit):
            background = broad_component(groups, aside.weight / (aside.weight + rows.total_weight), aside.lone)
        return replace(fitted, background=background)

    is_sample = rows.sampling_weights is not None and bool(rows.sampling_weights.max() > 1)
    grouped = rows if fitted.origin == "grid" else plan.observations(rows)
    if fitted.origin == "search":  # the paper's grid is left as the paper has it
        once = Aside(plan.observations(aside.lone), aside.filled / plan.repeats.copies)
        groups, background = find_background(groups, grouped, None if is_sample else plan.floor, once, limit)
        grouped = members(Fitted(groups, background=background).mixture, grouped) if background else grouped
        groups = without_bridges(groups, grouped, plan.floor, limit and limit - bool(background))

    floor, shrinkage, counted = plan.floor, None, grouped.as_counts()
    may_shrink = plan.rules.shrinkage is None and fitted.origin == "search"
    if plan.rules.shrinkage or (may_shrink and calls_for_shrinkage(groups, counted, counted.total_weight)):
        with full_precision(rows.device):
            floor, shrinkage = plan.settled_floor, best_shrinkage(groups, counted, plan.settled_floor, seed)
            groups = shrunk(groups, counted, shrinkage, floor, counted.total_weight if is_sample else None)

    groups = groups.heaviest_first()
    calibration = held_out_calibration(groups, background, Rows.join([rows, aside.lone]), floor, shrinkage)
    was_declined = plan.tries_graph and fitted.origin == "search"  # by the graph, which need not be built again
    clusters = find_clusters(groups, grouped, Random(seed), tries_graph=not was_declined)
    return Fitted(groups, fitted.origin, background, clusters, calibration)
