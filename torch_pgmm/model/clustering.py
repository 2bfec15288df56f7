"""Which of a model's components belong together."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torch_pgmm.clusters import Clusters, ClusterScores, find_clusters, own_clusters
from torch_pgmm.clusters.tree import with_last_leaf
from torch_pgmm.data.frames import in_blocks
from torch_pgmm.data.inputs import is_file, open_source
from torch_pgmm.em.reservoir import default_reservoir_size
from torch_pgmm.model.parameters import Parameters
from torch_pgmm.outliers import p_values
from torch_pgmm.runtime import checks
from torch_pgmm.runtime.devices import Random


class Clustering(Parameters):
    """The clusters, their tree, and each row's cluster."""

    @property
    def n_clusters(self) -> int:
        """The number of clusters, C. A cluster is one component or several, and a background is none."""
        return int(self._cluster_labels().max()) + 1

    @property
    def cluster_of(self) -> Tensor:
        """Each component's cluster, (K,). Until the clusters are found, each component is its own.

        A background is listed with the first component.
        """
        labels = self._cluster_labels()
        return torch.tensor(np.append(labels, labels[: int(self._has_background)]), device=self._means.device)

    @property
    def cluster_levels(self) -> list[int]:
        """A few counts for `with_clusters`: `n_clusters`, then the others that the data supports best."""
        return list(dict.fromkeys([self.n_clusters, *map(int, self._tree().levels)]))

    @property
    def linkage(self) -> np.ndarray:
        """The tree over the components, (K - 1, 4) in SciPy's format. The clusters found are its branches below 0.5."""
        linkage = self._tree().linkage
        return with_last_leaf(linkage) if self._has_background else linkage.copy()

    @in_blocks
    def predict_cluster(self, x: Any, noise: bool = False) -> Tensor:
        """The likeliest cluster: (*, d) -> (*). With `noise`, a row that is probably of the background gets -1."""
        x, held = self._input(x), self._read()
        labels = self._score(x, ClusterScores(self._cluster_labels(), x.device).labels, held.groups)
        if not (noise and held.has_background):
            return labels
        chance = p_values.background_probability(held.live, x.reshape(-1, self.n_features), self.missing)
        return labels.masked_fill(chance.view_as(labels) > 0.5, -1)

    @in_blocks
    def predict_cluster_proba(self, x: Any) -> Tensor:
        """The posterior probability of each cluster, given that the row is in one: (*, d) -> (*, C)."""
        scores = ClusterScores(self._cluster_labels(), self._means.device)
        return self._score(self._input(x), scores.probabilities, self._read().groups)

    def find_clusters(self, data: Any, sample_weight: Any = None, *, seed: int = 0) -> Self:
        """Group the components into clusters, as `select` does. It reads any data that `select` takes, once.

        Args:
            data: rows, a file or a loader.
            sample_weight: a weight for each row, or the name of a column of them.
            seed: fixes the sample of the rows that is looked at.

        Returns:
            The model itself.
        """
        if not self._fitted:
            raise ValueError("The model is not fitted, so it has no clusters: use select, or fit it first.")
        source = open_source(data, sample_weight, "marginalize" if is_file(data) else self.missing, seed, self.columns)
        if (
            not (rows := source.sample_of_all(default_reservoir_size(self.n_features), Random(seed, 1)))
            or not rows.total_weight
        ):
            raise ValueError("There are no rows with a weight above 0: give at least one.")
        held, rows = self._read(), replace(rows, values=self._input(rows.values)).to(self._means.device)
        rows = p_values.members(held.live, rows) if held.has_background else rows
        self._clusters = find_clusters(held.groups, rows, Random(seed))
        return self

    def with_clusters(self, n_clusters: int) -> Self:
        """A copy whose tree is cut into `n_clusters`, the heaviest first. At `n_components` a background is one too."""
        checks.check_count("n_clusters", n_clusters)
        held, tree = self._read(), self._tree()
        if n_clusters > self.n_components:
            raise ValueError(
                f"{n_clusters} clusters cannot be made of {self.n_components} components: ask for at most "
                f"{self.n_components}, or fit more components."
            )
        if n_clusters > len(tree.labels):
            held, tree = replace(held, has_background=False), Clusters(np.arange(n_clusters), self.linkage, tree.levels)
        clusters = tree.cut(n_clusters, held.groups.weights.cpu().numpy())
        return self._derived(replace(held, clusters=clusters, given=self._given))

    def _cluster_labels(self) -> np.ndarray:
        return self._clusters.labels if self._clusters else np.arange(self.n_components - self._has_background)

    def _tree(self) -> Clusters:
        return self._clusters or own_clusters(self._read().groups)
