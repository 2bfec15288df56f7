"""From a mixture and its rows to its clusters. docs/method.md states the method."""

from functools import cache

import numpy as np
import torch
from threadpoolctl import ThreadpoolController

from torch_pgmm.clusters.gaussians import are_distinct
from torch_pgmm.clusters.graph import neighbour_graph
from torch_pgmm.clusters.necks import widest_first
from torch_pgmm.clusters.sample import draw_sample
from torch_pgmm.clusters.tree import Clusters
from torch_pgmm.density import queries
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.reservoir import default_reservoir_size
from torch_pgmm.kernels import scoring
from torch_pgmm.runtime.devices import Random

CUT = 0.5  # the height of a neck of 1


def find_clusters(mixture: Mixture, rows: Rows, random: Random) -> Clusters:
    """Of a mixture without dead components, from rows that stand for its data."""
    with _thread_pools().limit(limits=1, user_api="blas"):  # NumPy's products are small, and its threads fight torch's
        return _grouped(mixture, rows, random)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _grouped(mixture: Mixture, rows: Rows, random: Random) -> Clusters:
    weights, device = mixture.weights.cpu().double().numpy(), mixture.means.device
    if len(mixture) == 1:
        return Clusters.from_merges([], 1, weights)
    sample = draw_sample(mixture, rows.subsample(default_reservoir_size(rows.n_features), random).to(device), random)
    necks = list(widest_first(sample, neighbour_graph(sample)))
    n_wide = next((step for step, (_, _, neck) in enumerate(necks) if neck < 1), len(necks))
    merges = [(first, second, 1 / (1 + neck)) for first, second, neck in necks]
    shapes = Clusters.from_merges(merges, len(mixture) - n_wide, weights).labels
    is_undone = np.zeros(len(mixture), dtype=bool)
    for shape in np.flatnonzero(np.bincount(shapes) > 1):
        is_undone[shapes == shape] = are_distinct(sample, np.flatnonzero(shapes == shape))
    kept = [merge for merge in merges[:n_wide] if not is_undone[merge[0]]]
    undone = [(first, second, CUT + 1e-3) for first, second, _ in merges[:n_wide] if is_undone[first]]
    return Clusters.from_merges(kept + undone + merges[n_wide:], len(mixture) - len(kept), weights)


def own_clusters(mixture: Mixture) -> Clusters:
    """Each component alone, under a tree found on the mixture's own draws: for want of real rows."""
    draws = Rows(queries.sample(mixture, min(500 * len(mixture), 2**14), 0)[0])
    tree = find_clusters(mixture, draws, Random(0))
    return Clusters(np.arange(len(mixture)), tree.linkage, tuple(dict.fromkeys([len(mixture), *tree.levels])))


def follow_clusters(
    mixture: Mixture, rows: Rows, random: Random, earlier: Mixture, before: Clusters | None
) -> Clusters:
    """As `find_clusters`, under the numbers that the clusters of an `earlier` mixture give to the same rows."""
    found = find_clusters(mixture, rows, random)
    if before is None or found.n_clusters == 1:
        return found
    rows = rows.subsample(2**13, random).to(mixture.means.device)
    ours, theirs = (
        scoring.score(components, rows.values, "marginalize", scoring.assignments).cpu().numpy().T
        for components in (mixture, earlier)
    )
    # Rows that the earlier mixture did not explain have no claim on the number of its nearest cluster.
    claims = rows.all_weights().cpu().numpy() * np.exp(np.minimum(theirs[2] - ours[2], 0))
    return found.numbered_like(found.labels[ours[0].astype(int)], before.labels[theirs[0].astype(int)], claims)


def surviving_clusters(mixture: Mixture, earlier: Mixture, before: Clusters) -> Clusters | None:
    """After an update in which some of the `earlier` components died. None if the others cannot be recognised."""
    ours, theirs = mixture.covariance.variances(), earlier.covariance.variances()
    distances = (
        ((mean - earlier.means).square() / theirs + (variances / theirs).log().square()).sum(1)
        for mean, variances in zip(mixture.means, ours, strict=True)
    )
    kept = torch.stack([row.argmin() for row in distances]).cpu().numpy()
    return before.subset(kept, mixture.weights.cpu().numpy()) if (np.diff(kept) > 0).all() else None
