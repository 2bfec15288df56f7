"""A tree over a mixture's components, and a cut through it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from scipy.cluster import hierarchy
from scipy.spatial.distance import pdist
from torch import Tensor

Merge = tuple[int, int, float]  # any component of each of two groups, and the height at which they join


@dataclass(frozen=True, eq=False)
class Clusters:
    """A value on the CPU. The cut lies between two rows of the tree, so each cluster is a whole branch."""

    labels: np.ndarray  # (K,), each component's cluster
    linkage: np.ndarray  # (K - 1, 4), in SciPy's format
    levels: tuple[int, ...]  # a few counts of clusters worth cutting at, the best supported first

    def __post_init__(self) -> None:
        # NumPy 1 on Windows makes int32 by default, and has saved it. torch indexes by int64.
        if self.labels.dtype == np.int32:
            object.__setattr__(self, "labels", self.labels.astype(np.int64))

    @property
    def n_clusters(self) -> int:
        return int(self.labels.max()) + 1

    @classmethod
    def from_merges(
        cls, merges: Sequence[Merge], n_clusters: int, weights: np.ndarray, others: Sequence[int] = ()
    ) -> Self:
        """Cut into `n_clusters`, with `others` as the next best levels.

        The heights are made to rise strictly, so that SciPy cuts where `cut` does.
        """
        size = len(weights)
        node_of, linkage, height = np.arange(size), np.zeros((size - 1, 4)), 0.0
        for step, (first, second, given) in enumerate(merges):
            nodes, height = sorted(node_of[[first, second]]), max(given, height + 1e-9)
            members = (node_of == nodes[0]) | (node_of == nodes[1])
            node_of[members], linkage[step] = size + step, (*nodes, height, members.sum())
        levels = tuple(dict.fromkeys(int(count) for count in (n_clusters, *others)))
        return cls(np.arange(size), linkage, levels).cut(n_clusters, weights)

    def cut(self, n_clusters: int, weights: np.ndarray) -> Self:
        """The same tree in `n_clusters` branches, the heaviest first. The levels belong to the tree, and stay."""
        size = len(self.labels)
        top = np.arange(2 * size - 1)
        for step in reversed(range(size - n_clusters)):
            top[self.linkage[step, :2].astype(int)] = top[size + step]
        branches = np.unique(top[:size], return_inverse=True)[1]
        ranks = np.argsort(np.argsort(-np.bincount(branches, weights), kind="stable"))
        return replace(self, labels=ranks[branches])

    def subset(self, kept: np.ndarray, weights: np.ndarray) -> Self:
        """Of the components at some indices, which now have `weights`. Clusters keep their numbers where they can."""
        member = np.full(len(self.labels), -1)  # one kept component of each node
        member[kept] = np.arange(len(kept))
        members, merges = member.tolist(), []
        for left, right, height, _ in self.linkage:
            pair = members[int(left)], members[int(right)]
            members.append(max(pair))
            if min(pair) >= 0:
                merges.append((*pair, height))
        before = self.labels[kept]
        others = [len(np.unique(self.cut(count, np.ones(len(member))).labels[kept])) for count in self.levels]
        after = self.from_merges(merges, len(np.unique(before)), weights, others)
        return after.numbered_like(after.labels, before, weights)

    def numbered_like(self, ours: np.ndarray, theirs: np.ndarray, weights: np.ndarray) -> Self:
        """Each cluster under the number of the earlier one that it shares most with, given both labels of some rows.

        The numbers stay 0 to n - 1: a new cluster, or one whose number is now too high, takes the lowest that is free.
        """
        n, size = self.n_clusters, int(theirs.max()) + 1
        pairs, pair_of = np.unique(ours.astype(np.int64) * size + theirs, return_inverse=True)
        (clusters, earlier), shared = np.divmod(pairs, size), np.bincount(pair_of, weights)
        # A few stray rows must not take a number from the cluster that owns it.
        totals = np.minimum(np.bincount(clusters, shared)[clusters], np.bincount(earlier, shared)[earlier])
        claims = np.flatnonzero((shared >= totals / 2) & (shared > 0) & (earlier < n))
        numbers, is_taken = np.full(n, -1), np.zeros(n, dtype=bool)
        for pair in claims[np.argsort(-shared[claims], kind="stable")]:
            if numbers[clusters[pair]] < 0 and not is_taken[earlier[pair]]:
                numbers[clusters[pair]], is_taken[earlier[pair]] = earlier[pair], True
        numbers[numbers < 0] = np.setdiff1d(np.arange(n), numbers)
        return replace(self, labels=numbers[self.labels])

    def regrouped(self, labels: np.ndarray) -> Self:
        """Under other (K,) labels, with the least change of the tree that makes each cluster a branch."""
        heights = (hierarchy.cophenet(self.linkage) + pdist(labels[:, None], "hamming")) / 2
        return replace(self, labels=labels, linkage=hierarchy.linkage(heights, "single"))

    def state(self) -> dict[str, Tensor]:
        labels, levels = (torch.tensor(part, dtype=torch.int64, device="cpu") for part in (self.labels, self.levels))
        return {"labels": labels, "linkage": torch.from_numpy(self.linkage), "levels": levels}

    @classmethod
    def from_state(cls, state: dict[str, Any] | None) -> Self | None:
        if state is None:
            return None
        labels = state["labels"].cpu().numpy()
        levels = state["levels"].tolist() if "levels" in state else [len(np.unique(labels))]
        return cls(labels, state["linkage"].cpu().numpy(), tuple(levels))

    def check(self, n_components: int) -> None:
        """For a state that was read from a file."""
        if self.labels.shape != (n_components,) or self.linkage.shape != (n_components - 1, 4):
            raise ValueError("its clusters are of other components")
        children, parents = self.linkage[:, :2], np.arange(n_components, 2 * n_components - 1)
        is_tree = np.array_equal(np.sort(children, None), np.arange(children.size)) and (parents > children.T).all()
        numbers = np.unique(self.labels)
        if not is_tree or self.labels.dtype != np.int64 or not np.array_equal(numbers, np.arange(len(numbers))):
            raise ValueError("its clusters do not form a tree")
        if not self.levels or not all(count in range(1, n_components + 1) for count in self.levels):
            raise ValueError("its cluster levels are not cuts of its tree")


def with_last_leaf(linkage: np.ndarray) -> np.ndarray:
    """The tree with one leaf more, which is joined to leaf 0 before all else."""
    size = len(linkage) + 2
    nodes = np.r_[size, 1 : size - 1, size + 1 : 2 * size - 1]  # the new number of each
    tree, counts = np.vstack([[0, size - 1, 0, 2], linkage]), np.ones(2 * size - 1)
    tree[1:, :2] = np.sort(nodes[linkage[:, :2].astype(int)])
    for step, children in enumerate(tree[:, :2].astype(int)):
        tree[step, 3] = counts[size + step] = counts[children].sum()
    return tree
