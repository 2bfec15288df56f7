"""From a mixture and its rows to its clusters. docs/internals/clusters.md states the method."""

from functools import partial

import numpy as np
import torch

from torch_pgmm.clusters.graph.grouping import OTHER_LEVELS, group_components
from torch_pgmm.clusters.necks.joins import widest_first
from torch_pgmm.clusters.necks.patches import joins_within_clusters
from torch_pgmm.clusters.necks.sample import draw_sample
from torch_pgmm.clusters.necks.skew import squared_skews
from torch_pgmm.clusters.tree import Clusters, Merge
from torch_pgmm.density import queries
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.reservoir import default_reservoir_size
from torch_pgmm.kernels import scoring
from torch_pgmm.runtime.devices import Random
from torch_pgmm.runtime.transfers import CPU, transferred


def find_clusters(mixture: Mixture, rows: Rows, random: Random, tries_graph: bool = True) -> Clusters:
    """Of a mixture without dead components, from rows that stand for its data.

    Components are one cluster if no valley runs between them and there is evidence that they are patches.
    """
    weights = mixture.weights.cpu().double().numpy()
    if len(mixture) == 1:
        return Clusters.from_merges([], 1, weights)
    if tries_graph and (wide := group_components(mixture, rows, random)):
        return Clusters.from_merges(wide.merges, wide.levels[0], weights, wide.levels[1:])
    rows = rows.subsample(default_reservoir_size(rows.n_features), random)
    if not rows.values.is_cpu:  # the rest is many small steps, and on an accelerator each would be a wait
        rows = Rows(**transferred(vars(rows), CPU))
    if not mixture.means.is_cpu:
        mixture = Mixture.from_state(transferred(mixture.state(), CPU))
    sample = draw_sample(mixture := mixture.widened(), rows)
    joins = list(widest_first(sample, mixture.covariance.variances().sqrt().numpy()))
    # A height is 1 / (1 + neck). The joins within clusters come first, and only those lie below a half.
    within: list[Merge] = [(host, stray, 0.0) for host, stray in sample.strays()]
    between: list[Merge] = []
    are_within = joins_within_clusters(sample, joins, partial(squared_skews, mixture, rows))
    for (first, second, neck), is_within in zip(joins, are_within, strict=True):
        if is_within:
            within.append((first, second, 1 / (1 + neck)))
        else:
            between.append((first, second, max(1 / (1 + neck), 0.501)))
    gaps = np.diff(np.maximum.accumulate([0, *(height for *_, height in within + between)]))  # below K, ..., 2 clusters
    others = [len(mixture) - step for step in np.argsort(-gaps) if gaps[step] > 0 and step != len(within)]
    return Clusters.from_merges(within + between, len(between) + 1, weights, others[:OTHER_LEVELS])


def own_clusters(mixture: Mixture) -> Clusters:
    """Each component alone, under a tree that is found on the mixture's own draws, since no real rows are at hand."""
    draws = Rows(queries.sample(mixture, min(500 * len(mixture), 2**14), 0)[0])
    tree = find_clusters(mixture, draws, Random(0))
    return Clusters(np.arange(len(mixture)), tree.linkage, tuple(dict.fromkeys([len(mixture), *tree.levels])))


def follow_clusters(
    mixture: Mixture,
    rows: Rows,
    random: Random,
    earlier: Mixture,
    before: Clusters | None,
    found: Clusters | None = None,
) -> Clusters:
    """Those `found`, or else found now, under the numbers that an `earlier` mixture's give to the same rows."""
    found = found or find_clusters(mixture, rows, random)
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
