"""The public face of a mixture."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Categorical, MixtureSameFamily

from torch_pgmm.buffers import MixtureBuffers, Snapshot, restore, snapshot_of
from torch_pgmm.clusters import Clusters, ClusterScores, find_clusters, own_clusters
from torch_pgmm.clusters.tree import with_last_leaf
from torch_pgmm.data.frames import in_blocks, split_weights, values_of, values_of_width
from torch_pgmm.data.inputs import is_file, open_source
from torch_pgmm.density import queries
from torch_pgmm.density.covariance.base import identity_like
from torch_pgmm.density.distributions import MixtureOfNormals
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.parameters import check_mixture, mixture_from, standard_normals, with_gradients
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.reservoir import default_reservoir_size
from torch_pgmm.kernels import autograd, scoring
from torch_pgmm.outliers import oddness, p_values
from torch_pgmm.runtime import checks, storage
from torch_pgmm.runtime.devices import Random, moved, widest_dtype


class PenalizedGMM(MixtureBuffers):
    """The density f(x) = sum_k weights[k] N(x; means[k], covariances[k]), with its parameters in buffers.

    Until it is fitted, every component is a standard normal. Methods take rows of shape (*, d) as a tensor,
    an array or a data frame, and answer on the model's device. Where `select` or `AdaptiveEM` has met rows that belong
    to no group, the last component is a broad background for them, and is no cluster.

    >>> model = PenalizedGMM.from_parameters([0.5, 0.5], [[-3.0], [3.0]], [[[1.0]], [[1.0]]])
    >>> model.predict([[-2.0], [4.0]])
    tensor([0, 1])

    Args:
        covariance: "full", "diag", "spherical", "tied", "lowrank" with a `rank`, or mclust's "EII" to "VVV".
        missing: "error" refuses NaN; "marginalize" treats it as an entry that was not observed.
        columns: the names of the columns, by which data frames and files are matched.
    """

    __module__ = "torch_pgmm"  # as pickles name it

    def __init__(
        self,
        n_features: int,
        n_components: int,
        covariance: str = "full",
        *,
        rank: int | None = None,
        missing: str = "error",
        columns: Sequence[str] | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        checks.check_count("n_features", n_features)
        checks.check_choice("missing", missing, checks.MISSING_MODES)
        if columns is not None and len(columns) != n_features:
            raise ValueError(f"There are {len(columns)} names for {n_features} columns: give one for each.")
        dtype = torch.promote_types(dtype or torch.get_default_dtype(), torch.float32)
        like = torch.empty(0, n_features, device=device, dtype=dtype)
        names = None if columns is None else [str(name) for name in columns]
        super().__init__(Snapshot(standard_normals(n_components, covariance, rank, like), False, missing, names))

    @classmethod
    def from_parameters(
        cls,
        weights: Any,
        means: Any,
        covariances: Any,
        covariance: str = "full",
        *,
        loadings: Any = None,
        missing: str = "error",
        columns: Sequence[str] | None = None,
    ) -> Self:
        """A model from (K,) weights, (K, d) means and (K, d, d) covariances.

        scikit-learn's short forms are taken too: (K, d) for "diag", (K,) for "spherical", (d, d) for "tied".
        With (K, d, rank) `loadings` the model is low-rank, and `covariances` holds the (K, d) noise variances.
        """
        mixture = mixture_from(weights, means, covariances, covariance, loadings)
        tied = with_gradients(mixture, weights, means, covariances, loadings)
        names = None if columns is None else list(columns)
        return model_from(Snapshot(mixture, True, missing, names, with_gradients=tied), cls)

    @property
    def n_features(self) -> int:
        return self._means.shape[1]

    @property
    def n_components(self) -> int:
        return int(self._weights.count_nonzero())

    @property
    def n_clusters(self) -> int:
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

    @property
    def n_parameters(self) -> int:
        """The p of the information criteria."""
        return self._read().mixture.live().n_parameters

    @property
    def covariance(self) -> str:
        """The structure's name."""
        return self._structure

    @property
    def rank(self) -> int | None:
        return self._read().mixture.covariance.rank

    @property
    def weights(self) -> Tensor:
        """(K,)."""
        return self._weights[self._weights > 0]

    @property
    def means(self) -> Tensor:
        """(K, d)."""
        return self._means[self._weights > 0]

    @property
    def variances(self) -> Tensor:
        """The diagonals of the covariances, (K, d)."""
        return self._read().live.covariance.variances().to(self._means.dtype)

    @property
    def covariances(self) -> Tensor:
        """(K, d, d), whatever the structure."""
        covariance = self._read().live.covariance
        matrices = covariance[: len(covariance.stored)].matrices()  # one, if all share it
        slack = torch.finfo(self._means.dtype).eps * self.n_features**0.5
        # Lift the diagonal of a matrix so near to singular that rounding could leave it indefinite.
        lift = 4 * slack * matrices * identity_like(matrices)
        fragile = torch.linalg.cholesky_ex(matrices - lift).info > 0
        lifted = (matrices + lift * fragile.view(-1, 1, 1)).to(self._means.dtype)
        return lifted.expand(len(covariance.factor), -1, -1)

    def forward(self, x: Any) -> Tensor:
        return self.log_prob(x)

    @in_blocks
    def log_prob(self, x: Any) -> Tensor:
        """log f(x): (*, d) -> (*), differentiable in x."""
        x = self._input(x)
        if not (scoring.is_traced(x) or (x.requires_grad and torch.is_grad_enabled())):
            return self._score(x, scoring.log_density)
        held, rows = self._read(), x.reshape(-1, self.n_features)
        mixture = held.mixture.widened() if scoring.is_traced(x) else held.live
        return autograd.log_density(mixture, rows, self.missing).view(x.shape[:-1])

    @in_blocks
    def p_value(self, x: Any) -> Tensor:
        """The share of ordinary rows whose density is lower than each row's: (*, d) -> (*).

        The ordinary rows are those given to `calibrate`, else those that `select` or `AdaptiveEM` saw, each scored by a
        fit without it, else draws from the model.
        """
        x, held = self._input(x), self._read()
        calibration = held.calibration or p_values.drawn_calibration(held.mixture)
        # Dead components add nothing to a density, and dropping them would wait on the device.
        return calibration.p_value(self._score(x, p_values.comparable_log_density, held.mixture.widened()))

    @in_blocks
    def outlier_score(self, x: Any) -> Tensor:
        """How odd each row is, also if the fit has seen it: (*, d) -> (*). Higher is odder."""
        x, held = self._input(x), self._read()
        return -self._score(x, p_values.comparable_log_density, oddness.smoothed(held.groups))

    def calibrate(self, held_out: Any, sample_weight: Any = None) -> Self:
        """Take the scale of `p_value` from ordinary rows that the fit has not seen. It lasts until the next update."""
        rows = batch_for(self, held_out, sample_weight)
        if rows.weights is not None:
            checks.check_weights(rows.weights)
        self._calibration = p_values.calibration_on(self._read().live, rows, self.missing)
        return self

    @in_blocks
    def predict(self, x: Any) -> Tensor:
        """The likeliest component: (*, d) -> (*)."""
        return self._score(self._input(x), scoring.labels)

    @in_blocks
    def predict_proba(self, x: Any) -> Tensor:
        """The posterior probability of each component: (*, d) -> (*, K)."""
        return self._score(self._input(x), scoring.probabilities)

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
        """Group the components into clusters, as `select` does. It reads any data that `select` takes, once."""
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
        return model_from(replace(held, clusters=tree.cut(n_clusters, held.groups.weights.cpu().numpy())), type(self))

    def bic(self, x: Any, sample_weight: Any = None) -> float:
        """-2 log L + p log n. Lower is better."""
        log_likelihood, n = self._log_likelihood(x, sample_weight)
        return -2 * log_likelihood + self.n_parameters * math.log(n)

    def aic(self, x: Any, sample_weight: Any = None) -> float:
        """-2 log L + 2 p. Lower is better."""
        return -2 * self._log_likelihood(x, sample_weight)[0] + 2 * self.n_parameters

    def sample(self, n: int, *, seed: int | None = None) -> Tensor:
        """(n, d) random rows. Without a seed they come from torch's global generator."""
        return queries.sample(self._read().mixture, n, seed)[0]

    def rsample(self, n: int, *, seed: int | None = None) -> Tensor:
        """(n, d) random rows, differentiable in the tensors that `from_parameters` was given."""
        mixture = self._differentiable() if self._with_gradients else self._read().mixture
        return queries.rsample(mixture, n, seed).to(self._means.dtype)

    def cdf(self, x: Any) -> Tensor:
        """P(X <= x) under a model of one column: (*, 1) or (*) -> (*)."""
        return queries.one_column(self._read().mixture).cdf(values_of_width(x, self.columns, 1))

    def icdf(self, q: Any) -> Tensor:
        """The quantiles of a model of one column: (*) -> (*)."""
        return queries.one_column(self._read().mixture).icdf(q)

    @in_blocks
    def impute(self, x: Any) -> Tensor:
        """A copy of x in which each NaN is its expectation given the rest of its row."""
        x = self._input(x)
        rows = x.reshape(-1, self.n_features)
        checks.check_finite(rows, "marginalize")
        return scoring.impute(self._read().live, rows).reshape(x.shape)

    def distribution(self) -> MixtureSameFamily:
        """The same density as a torch.distributions object."""
        mixture = self._read().mixture.live()
        return MixtureSameFamily(Categorical(mixture.weights), mixture.covariance.distribution(mixture.means))

    def marginal(self, columns: queries.Columns) -> Self:
        """The model of some columns, given by index or by name."""
        indices = queries.column_indices(columns, self.columns, self.n_features)
        names = self.columns and [self.columns[index] for index in indices]
        mixture = queries.marginal(self._read().live, indices).to(self._means.dtype)
        whole = self._with_gradients
        tied = None if whole is None else lambda: queries.marginal(whole(), indices)
        held = replace(self._read(), mixture=mixture, is_fitted=True, columns=names, calibration=None)
        return model_from(replace(held, with_gradients=tied), type(self))

    def condition(self, columns: queries.Columns, values: Any) -> MixtureOfNormals:
        """The distribution of the other columns, given that `columns` have (*, len(columns)) `values`.

        Its batch shape is (*), and it has `mean`, `variance`, `sample`, `rsample` and `log_prob`; and if one
        column is left, `cdf` and `icdf`. From a frame, `log_prob` and `cdf` take the other columns by name.
        """
        indices = queries.column_indices(columns, self.columns, self.n_features)
        names = self.columns and [self.columns[index] for index in indices]
        values = _as_input(values, names, self._means[:, : len(indices)])
        checks.check_finite(values.detach().reshape(-1, len(indices)), "error")
        conditional = queries.conditional(self._read().live, indices, values)
        others = self.columns and [name for index, name in enumerate(self.columns) if index not in indices]
        conditional.read_frame = partial(values_of_width, columns=others, width=self.n_features - len(indices))
        if self._with_gradients:
            conditional.with_gradients = queries.conditional(self._differentiable(), indices, values)
        return conditional

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a safetensors file, atomically."""
        snapshot = replace(self._read(), mixture=self._read().mixture.live())
        storage.write_atomically(Path(path), storage.pack("model", snapshot.state()))

    def extra_repr(self) -> str:
        size = len(self._weights) if self._weights.is_meta else self.n_components
        return f"n_features={self.n_features}, n_components={size}, covariance={self.covariance!r}"

    def _cluster_labels(self) -> np.ndarray:
        return self._clusters.labels if self._clusters else np.arange(self.n_components - self._has_background)

    def _tree(self) -> Clusters:
        return self._clusters or own_clusters(self._read().groups)

    def _differentiable(self) -> Mixture:
        assert self._with_gradients
        return self._with_gradients().live().widened(self._means.device)

    def _input(self, x: Any) -> Tensor:
        return _as_input(x, self.columns, self._means)

    def _score(self, x: Tensor, answer: scoring.Answer, mixture: Mixture | None = None) -> Tensor:
        result = scoring.score(mixture or self._read().live, x.reshape(-1, self.n_features), self.missing, answer)
        return result.view(x.shape[:-1] + result.shape[1:])

    def _log_likelihood(self, x: Any, sample_weight: Any) -> tuple[float, float]:
        x, sample_weight = split_weights(x, sample_weight, self.columns)
        log_density = self.log_prob(x).detach().reshape(-1, 1)
        if sample_weight is not None:
            sample_weight = checks.as_float_tensor(sample_weight, "sample_weight")
            checks.check_weights(sample_weight, len(log_density))
        rows = Rows(log_density, sample_weight).to(log_density.device)
        if not rows.total_weight:
            raise ValueError("There are no rows with a weight above 0: give at least one.")
        return float((rows.all_weights() * log_density[:, 0]).sum()), rows.total_weight


Model = TypeVar("Model", bound=PenalizedGMM)


def model_from(snapshot: Snapshot, kind: type[Model] = PenalizedGMM) -> Model:  # type: ignore[assignment]
    """A new model, on the device and of the type of the snapshot's mixture."""
    covariance, like = snapshot.mixture.covariance, snapshot.mixture.means
    reading: dict[str, Any] = {"missing": snapshot.missing, "columns": snapshot.columns}
    model = kind(
        like.shape[1], 1, covariance.name, rank=covariance.rank, device=like.device, dtype=like.dtype, **reading
    )
    restore(model, replace(snapshot, columns=model.columns))
    return model


def rows_for(model: PenalizedGMM, x: Any) -> Tensor:
    """A caller's (*, d) rows as the model's methods take them, with their gradients."""
    return _as_input(x, model.columns, snapshot_of(model).mixture.means)


def batch_for(model: PenalizedGMM, batch: Any, sample_weight: Any = None) -> Rows:
    """A caller's (*, d) batch as rows on the model's device. Only its shape is checked."""
    like = snapshot_of(model).mixture.means
    if isinstance(batch, Rows):
        return batch.to(like.device)
    batch, sample_weight = split_weights(batch, sample_weight, model.columns)
    values = checks.as_float_tensor(batch) if isinstance(batch, list) else batch
    if isinstance(values, Tensor) and values.shape == (0,):
        values = values.view(0, model.n_features)
    values = _as_input(values, model.columns, like).detach().reshape(-1, model.n_features)
    if sample_weight is not None:
        sample_weight = checks.as_float_tensor(sample_weight, "sample_weight").detach().flatten()
        if len(sample_weight) != len(values):
            checks.check_weights(sample_weight, len(values))
    incomplete = model.missing == "marginalize" and bool(values.isnan().any())
    return Rows(values, sample_weight, incomplete=incomplete).to(like.device)


def _as_input(x: Any, columns: list[str] | None, like: Tensor) -> Tensor:
    """Rows of the width of `like`, on its device, in the wider of the two types."""
    x = checks.as_float_tensor(x if isinstance(x, Tensor) else values_of(x, columns))
    if like.shape[1] == 1 and x.ndim < 2:
        x = x.unsqueeze(-1)
    checks.check_width(x, like.shape[1])
    return moved(x, like.device, widest_dtype(like.device) if torch.float64 in (x.dtype, like.dtype) else torch.float32)


def load(path: str | os.PathLike[str], device: torch.device | str = "cpu") -> PenalizedGMM:
    """Read a file that `PenalizedGMM.save` wrote. It holds only numbers and names, so no code is run."""
    state = storage.unpack("model", Path(path).read_bytes(), str(path))
    try:
        snapshot = Snapshot.from_state(state)
        check_mixture(snapshot.mixture)
        check_mixture(snapshot.without_background().mixture)
        if snapshot.clusters:
            snapshot.clusters.check(len(snapshot.groups))
        model: PenalizedGMM = model_from(snapshot)
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"{path} is damaged ({error}): copy or save it again.") from None
    return model.to(device) if widest_dtype(torch.device(device)) == torch.float64 else model.float().to(device)
