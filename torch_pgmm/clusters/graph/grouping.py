"""The tree over a mixture's components, with the counts at which it is best cut."""

from typing import NamedTuple

import numpy as np

from torch_pgmm.clusters.graph.communities import majorities, renumbered
from torch_pgmm.clusters.graph.levels import supports
from torch_pgmm.clusters.graph.partition import Partition, find_partition
from torch_pgmm.clusters.graph.scope import may_suit_graph
from torch_pgmm.clusters.graph.tree import Join, branches, joins
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.rows import Rows
from torch_pgmm.kernels import scoring
from torch_pgmm.runtime.devices import Random, full_precision

OTHER_LEVELS = 3


class Grouping(NamedTuple):
    merges: list[Join]  # with heights from 0 to 1, of which those below 0.5 make the clusters
    levels: list[int]  # the number of clusters, then the next best counts


def grouping(found: Partition, components: np.ndarray) -> Grouping:
    """Of (m,) components, none empty. Each goes to the cluster that has most of its rows.

    A join at resolution g has the height 1 / (1 + (g / g*)^(1/3)), where g* is the resolution of the clusters.
    """
    parents = renumbered(majorities(components, found.clusters))
    tree, n_clusters = joins(found.near.points, found.graph, components, parents), int(parents.max()) + 1
    heights = 1 / (1 + np.cbrt([resolution / found.resolution for *_, resolution in tree]))
    n_within = len(parents) - n_clusters
    heights = np.r_[heights[:n_within].clip(max=0.499), heights[n_within:].clip(min=0.501)]
    merges = [(first, second, height) for (first, second, _), height in zip(tree, heights.tolist(), strict=True)]
    levels = [n_clusters, *_other_levels(found, components, merges, n_clusters)]
    return Grouping(merges, [*levels, 1] if found.may_be_one_group and n_clusters > 1 else levels)


def group_components(mixture: Mixture, rows: Rows, random: Random) -> Grouping | None:
    """For any mixture, from rows that stand for its data. None unless they suit the neighbour graph."""
    with full_precision(mixture.means.device):
        if not may_suit_graph(rows.n_features):
            return None
        if not (found := find_partition(rows := rows.to(mixture.means.device).distinct(), random)):
            return None
        labels = scoring.score(mixture, rows.values[found.near.drawn], "marginalize", scoring.labels).cpu().numpy()
        merges, levels = grouping(found, renumbered(labels))
        used = np.unique(labels)
        # A component without rows joins the one that is nearest to it.
        strays = np.setdiff1d(np.arange(len(mixture)), used)
        means = mixture.means.cpu().numpy()
        nearest = [int(used[np.square(means[used] - means[stray]).sum(1).argmin()]) for stray in strays]
    first = [(int(stray), host, 0.0) for stray, host in zip(strays, nearest, strict=True)]
    return Grouping(first + [(int(used[a]), int(used[b]), height) for a, b, height in merges], levels)


def _other_levels(found: Partition, components: np.ndarray, merges: list[Join], n_clusters: int) -> list[int]:
    """Those with the highest support x lifetime, the span of log resolution over which the cut stays the same."""
    heights, size = np.array([height for *_, height in merges]), len(merges) + 1
    lifetimes, counts = np.diff(np.log(heights / (1 - heights)))[::-1], np.arange(2, size)
    bands = np.round(2 * np.log2(counts / n_clusters))  # only the longest lived of each half octave is tried
    tried = np.array([counts[bands == band][lifetimes[bands == band].argmax()] for band in np.unique(bands)], int)
    cuts = [branches(merges[: size - count], size)[components] for count in tried]
    scores, levels = supports(found.near.points, found.graph, cuts) * lifetimes[tried - 2], [n_clusters]
    for place in np.argsort(-scores, kind="stable"):
        if scores[place] > 0 and np.abs(np.log2(tried[place] / np.array(levels))).min() >= 0.5:
            levels.append(int(tried[place]))
    return levels[1 : 1 + OTHER_LEVELS]
