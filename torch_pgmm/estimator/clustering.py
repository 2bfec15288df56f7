"""The estimator that stands where HDBSCAN stands."""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any, Self

import numpy as np
from sklearn.base import ClusterMixin
from sklearn.utils.validation import check_is_fitted

from torch_pgmm.buffers import snapshot_of
from torch_pgmm.engines import AdaptiveEM
from torch_pgmm.estimator.base import MixtureEstimator
from torch_pgmm.estimator.continuation import Seen
from torch_pgmm.estimator.fitting import faded, sample_of, search, seed_from
from torch_pgmm.jobs.fit import fit
from torch_pgmm.jobs.settings import Settings
from torch_pgmm.model import PenalizedGMM, model_from
from torch_pgmm.runtime.checks import as_flag, check_count, check_number, plain

MAX_SORTED_ROWS = 4096  # in a small table the order of the rows could change the search's result


class MixtureClustering(ClusterMixin, MixtureEstimator):
    """Clusters of any shape, each made of a mixture's components, with nothing to tune.

    >>> from torch_pgmm.datasets import example_one
    >>> MixtureClustering(random_state=0).fit(example_one().sample(600, seed=0).numpy()).n_clusters_
    3

    Args:
        n_clusters: None finds the number of clusters, and a number cuts the tree of components there.
        noise: Whether rows of the background, which belong to no group, get the label -1.
        min_p_value: A row whose `p_value` is lower gets the label -1, as about that share of ordinary rows do.
        max_components: The most components that the search may find; None sets no limit.
        covariance_type: A structure as in `select`, which chooses one for None and "auto". On narrow rows a first
            `partial_fit` takes those two for "full".
        rank: The number of loadings of a "lowrank" covariance.
        shrinkage: Whether to shrink the covariances. The default is to do so where rows are scarce.
        missing: "error" refuses NaN, and "marginalize" treats it as an entry that was not observed.
        half_life: The number of later rows after which a row counts half. None forgets nothing.
        random_state: An integer, a `RandomState` or None, as in scikit-learn.
        device: Where to compute, such as "cuda". Results are NumPy arrays on any device.

    Attributes:
        labels_: (n,), the cluster of each row of the last `fit` or `partial_fit`. After `fit` the heaviest is 0.
        probabilities_: (n,), each of those rows' probability of its cluster, and 0 with the label -1.
        n_features_in_: The number of features, d.
        feature_names_in_: Their names, after a fit to a table that has names.
    """

    __module__ = "torch_pgmm.estimator"  # as pickles name it

    _per_row = ("labels_", "probabilities_")
    fit_predict = MixtureEstimator.fit_predict  # ClusterMixin's would hand out `labels_` itself

    def __init__(
        self,
        n_clusters: int | None = None,
        *,
        noise: bool = False,
        min_p_value: float = 0.0,
        max_components: int | None = None,
        covariance_type: str | None = None,
        rank: int | None = None,
        shrinkage: bool | None = None,
        missing: str = "error",
        half_life: float | None = None,
        random_state: Any = None,
        device: str = "cpu",
    ) -> None:
        self.n_clusters = n_clusters
        self.noise = noise
        self.min_p_value = min_p_value
        self.max_components = max_components
        self.covariance_type = covariance_type
        self.rank = rank
        self.shrinkage = shrinkage
        self.missing = missing
        self.half_life = half_life
        self.random_state = random_state
        self.device = device

    @property
    def n_clusters_(self) -> int:
        """The number of clusters, without the label -1."""
        return self._fitted().n_clusters

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Find the clusters, and return the estimator.

        Args:
            X: (n, d) rows, as an array, a data frame or a table.
            y: Ignored.
            sample_weight: (n,) numbers of times that each row counts, or the name of a column that holds them.
        """
        asked = self._parameters()
        X, weights = self._validated(X, sample_weight, reset=True)
        order = np.lexsort(X.T) if len(X) <= MAX_SORTED_ROWS and self.half_life is None else slice(None)
        rows, weights = X[order], None if weights is None else weights[order]
        options = {name: getattr(asked, name) for name in ("rank", "shrinkage", "missing", "device")}
        options |= {"sample_weight": weights, "seed": seed_from(self.random_state), "distributed": False}
        settings = Settings(covariance=self.covariance_type, **options)
        model = search(rows, settings, asked.max_components, "bic", asked.half_life).model
        if self.n_clusters and self.n_clusters > len((found := snapshot_of(model)).groups):  # too few leaves to cut
            given = weights = faded(weights, len(rows), self.half_life)
            if found.has_background:
                is_member = (model.predict_cluster(rows, noise=True) >= 0).cpu().numpy()
                weights = is_member * (1.0 if weights is None else weights)
            options |= {"rank": model.rank, "sample_weight": weights}
            refitted = snapshot_of(fit(rows, asked.n_clusters, covariance=model.covariance, **options))
            model = model_from(refitted.with_background(found.live[-1:] if found.has_background else None))
            model.find_clusters(rows, weights).calibrate(rows, given)
        self._model, self._engine = self._named(self._cut(model)), None
        self._seen = Seen.of(sample_of(rows, weights), len(X), None)
        self.labels_, self.probabilities_ = self._assigned(X)
        return self

    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """One step of `AdaptiveEM` on a batch, with the arguments of `fit`. A cluster keeps its number where it can."""
        asked = self._parameters()
        X, weights = self._validated(X, sample_weight, reset=self._model is None)
        limits = {name: getattr(asked, name) for name in ("max_components", "half_life", "shrinkage")}
        earlier = model_from(snapshot_of(self._fitted())) if self._model and self.n_clusters else None
        engine = self._step(X, weights, self._model or self._unfitted(X, 1), AdaptiveEM, **limits)
        if earlier and (cut := self._cut(engine.model)) is not engine.model:
            self._model = _labelled_like(cut, engine.model, earlier)
        self.labels_, self.probabilities_ = self._assigned(X)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The likeliest cluster of each row, or -1 as in `labels_`: (n, d) -> (n,)."""
        check_is_fitted(self)
        return self._assigned(self._rows(X))[0]

    def predict_proba(self, X: Any) -> np.ndarray:
        """The probability of each cluster: (n, d) -> (n, n_clusters_). It adds up to 1 even where the label is -1."""
        return self._fitted().predict_cluster_proba(self._rows(X)).cpu().numpy()

    def _parameters(self) -> SimpleNamespace:
        if self.n_clusters is not None:
            check_count("n_clusters", self.n_clusters)
            if self.max_components is not None:
                check_count("max_components", self.max_components, minimum=self.n_clusters)
        if self.noise not in (False, True):
            raise ValueError(f"noise is {self.noise!r}: give True or False, or a share as min_p_value.")
        check_number("min_p_value", self.min_p_value)
        if self.min_p_value >= 1:
            raise ValueError(f"min_p_value is {self.min_p_value}: give a share below 1, such as 0.01.")
        asked = super()._parameters()
        asked.shrinkage = as_flag("shrinkage", asked.shrinkage, optional=True)
        return asked

    def _fitted(self) -> PenalizedGMM:
        return self._cut(super()._fitted())  # an engine's model has the clusters that it found

    def _cut(self, model: PenalizedGMM) -> PenalizedGMM:
        wanted = min(plain(self.n_clusters) or model.n_clusters, len(snapshot_of(model).groups))
        return model if wanted == model.n_clusters else model.with_clusters(wanted)

    def _assigned(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        model = self._fitted()
        blocks = np.array_split(X, 1 + len(X) * model.n_clusters // 2**24)
        best = [model.predict_cluster_proba(block).max(1) for block in blocks]
        probabilities, labels = (
            np.concatenate([part.cpu().numpy() for part in parts]) for parts in zip(*best, strict=True)
        )
        if self.noise:
            labels[model.predict_cluster(X, noise=True).cpu().numpy() < 0] = -1
        if self.min_p_value:
            labels[(model.p_value(X) < self.min_p_value).cpu().numpy()] = -1
        return labels, probabilities * (labels >= 0)


def _labelled_like(cut: PenalizedGMM, uncut: PenalizedGMM, earlier: PenalizedGMM) -> PenalizedGMM:
    """A model that was cut at a given count, under the labels that an `earlier` one gives to its means.

    Noise often decides which groups the cut joins. So while the same number are found, the same ones share a label.
    """
    held, found = snapshot_of(cut), snapshot_of(uncut).clusters
    assert held.clusters
    weights, theirs = held.groups.weights.cpu().numpy(), earlier.predict_cluster(held.groups.means).cpu().numpy()
    clusters = held.clusters.numbered_like(held.clusters.labels, theirs, weights)
    if found and (before := snapshot_of(earlier).clusters) and found.levels[0] == before.levels[0]:
        votes = np.zeros((found.n_clusters, earlier.n_clusters))
        np.add.at(votes, (found.labels, theirs), weights)
        if set(votes.argmax(1)) == set(clusters.labels) and clusters.n_clusters > 1:
            clusters = found.regrouped(votes.argmax(1)[found.labels])
    return model_from(replace(held, clusters=clusters))
