"""From a fitted mixture to all that a model holds: shrunk covariances, the scale of its p-values, and its clusters."""

from dataclasses import replace
from typing import Any

from torch_pgmm.buffers import Snapshot
from torch_pgmm.clusters import Clusters, find_clusters
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.em.floor import variance_floor
from torch_pgmm.em.shrinkage import is_scarce
from torch_pgmm.jobs.job import Job
from torch_pgmm.kernels.p_values import own_calibration
from torch_pgmm.runtime.devices import Random, full_precision
from torch_pgmm.selection.validation import shrunk


def shrunk_if_scarce(job: Job, mixture: Mixture, worth: float = 1) -> Mixture | None:
    """The mixture with shrunk covariances, or None if the rows are ample. Each row counts for `worth` observations."""
    wanted, sample, d = job.settings.shrinkage, job.data.sample.as_counts(), mixture.n_features
    n_rows = sample.total_weight * job.data.rows_per_sample_row
    if wanted is None:  # too few distinct rows cannot vary in every direction, however often they are repeated
        wanted = is_scarce(mixture, worth * n_rows) or len(sample.subsample(64 * d, Random(0)).distinct()) <= d
    if job.interrupted or not wanted:
        return None

    def shrink() -> dict[str, Any]:
        rows = sample.to(job.device).distinct()
        floor = variance_floor(rows, job.settings.min_variance, is_settled=True)
        is_whole = bool(rows.all_stands_for().max() <= 1) and n_rows == sample.total_weight
        with full_precision(job.device):
            return shrunk(
                mixture.widened(job.device), rows, floor, job.seed, None if is_whole else n_rows
            ).mixture.state()

    return job.snapshot(Mixture.from_state(job.ranks.from_first(shrink))).live


def completed(job: Job, mixture: Mixture, clusters: Clusters | None) -> Snapshot:
    """Heaviest first, with its calibration, and with clusters unless it has them."""
    snapshot = job.snapshot(mixture if clusters else mixture.heaviest_first())
    snapshot = replace(snapshot, calibration=own_calibration(snapshot.live, job.data.sample, snapshot.missing))
    return replace(snapshot, clusters=clusters) if clusters else with_clusters_found(job, snapshot)


def with_clusters_found(job: Job, snapshot: Snapshot) -> Snapshot:
    """From the rows that the job has kept. Rank 0 does the work, so that all agree."""
    state = job.ranks.from_first(lambda: find_clusters(snapshot.live, job.data.sample, Random(job.seed)).state())
    return replace(snapshot, clusters=Clusters.from_state(state))
