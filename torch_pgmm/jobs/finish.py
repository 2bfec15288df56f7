"""From a fitted mixture to all that a model holds: a background, shrunk covariances, p-values and clusters."""

from dataclasses import replace
from typing import Any

from torch_pgmm.buffers import Snapshot
from torch_pgmm.clusters import Clusters, find_clusters
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.floor import variance_floor
from torch_pgmm.em.shrinkage import is_scarce
from torch_pgmm.jobs.job import Job
from torch_pgmm.outliers.background import broad_component, has_room_for_background
from torch_pgmm.outliers.calibration import Calibration
from torch_pgmm.outliers.screen import Aside
from torch_pgmm.outliers.separation import Separated, separate
from torch_pgmm.runtime.devices import Random, full_precision
from torch_pgmm.selection.bridges import without_bridges
from torch_pgmm.selection.choose import Entrant
from torch_pgmm.selection.held_out import held_out_calibration
from torch_pgmm.selection.plan import Plan
from torch_pgmm.selection.validation import Validated, shrunk


def finished(job: Job, winner: Entrant, rows: Rows, aside: Aside, plan: Plan) -> tuple[Snapshot, bool]:
    """The model of a refitted winner, and whether its density has changed. Rank 0 does the work, so that all agree.

    `rows` are those that the search saw, and `aside` those that it was spared.
    """
    if winner.clusters:
        return _as_it_is(job, winner, aside, plan), aside.weight > 0

    def finish() -> dict[str, Any]:
        once = Aside(plan.observations(aside.lone), aside.filled / plan.repeats.copies)
        split = _separated(winner.mixture, plan.observations(rows), once, plan)
        scarce = _shrunk(job, split.groups, split.members) if plan.rules.shrinkage or not plan.on_grid else None
        groups = (scarce.mixture if scarce else split.groups).heaviest_first()
        recipe = (scarce.floor, scarce.shrinkage) if scarce else (plan.floor, None)
        calibration = held_out_calibration(groups, split.background, Rows.join([rows, aside.lone]), *recipe)
        snapshot = job.snapshot(groups).with_background(split.background)
        clusters = find_clusters(snapshot.groups, split.members, Random(job.seed))
        has_changed = bool(scarce or split.background or aside.weight) or split.groups is not winner.mixture
        return {**replace(snapshot, calibration=calibration, clusters=clusters).state(), "changed": has_changed}

    found = Snapshot.from_state(state := job.ranks.from_first(finish))
    return replace(found, mixture=found.mixture.to(job.device)), state["changed"]


def _separated(mixture: Mixture, rows: Rows, aside: Aside, plan: Plan) -> Separated:
    """The groups, without stray rows and without bridges."""
    if plan.on_grid:
        return Separated(mixture, None, rows, [])
    is_whole = rows.sampling_weights is None or bool(rows.sampling_weights.max() <= 1)
    refit_floor = plan.floor if is_whole else None  # a sample would blur the groups
    split = separate(mixture, rows, refit_floor, aside, limit := plan.rules.max_components)
    groups = without_bridges(split.groups, split.members, plan.floor, limit and limit - bool(split.background))
    return replace(split, groups=groups)


def _as_it_is(job: Job, winner: Entrant, aside: Aside, plan: Plan) -> Snapshot:
    """The model of a mixture that came with its clusters, and with the log-densities of rows left out in turn."""
    mixture, held_out, snapshot = winner.mixture, winner.held_out, job.snapshot(winner.mixture)
    if aside.weight and has_room_for_background(mixture, plan.rules.max_components):
        share = aside.weight / job.data.sample.total_weight
        snapshot = snapshot.with_background(broad_component(mixture, share, aside.lone))
    calibration = Calibration.from_scores(held_out.values[:, 0], held_out.weights) if held_out else None
    return replace(snapshot, calibration=calibration, clusters=winner.clusters)


def shrunk_if_scarce(job: Job, mixture: Mixture, worth: float = 1) -> Mixture | None:
    """The mixture with shrunk covariances, or None if the rows are ample. Each row counts for `worth` observations."""
    state = job.ranks.from_first(
        lambda: (found := _shrunk(job, mixture, job.data.sample, worth)) and found.mixture.state()
    )
    return state and job.snapshot(Mixture.from_state(state)).live


def _shrunk(job: Job, mixture: Mixture, rows: Rows, worth: float = 1) -> Validated | None:
    wanted, sample, d = job.settings.shrinkage, rows.as_counts(), mixture.n_features
    n_rows = sample.total_weight * job.data.rows_per_sample_row
    if wanted is None:  # too few distinct rows cannot vary in every direction, however often they are repeated
        wanted = is_scarce(mixture, worth * n_rows) or len(sample.subsample(64 * d, Random(0)).distinct()) <= d
    if job.interrupted or not wanted:
        return None
    rows = sample.to(job.device).distinct()
    floor = variance_floor(rows, job.settings.min_variance, is_settled=True)
    is_whole = bool(rows.all_sampling_weights().max() <= 1) and n_rows == sample.total_weight
    with full_precision(job.device):
        return shrunk(mixture.widened(job.device), rows, floor, job.seed, None if is_whole else n_rows)


def with_clusters_found(job: Job, snapshot: Snapshot) -> Snapshot:
    """From the rows that the job has kept. Rank 0 does the work, so that all agree."""
    state = job.ranks.from_first(lambda: find_clusters(snapshot.live, job.data.sample, Random(job.seed)).state())
    return replace(snapshot, clusters=Clusters.from_state(state))
