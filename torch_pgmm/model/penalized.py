"""The model: how one is made, saved and loaded."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self, TypeVar

import torch

from torch_pgmm.buffers import Snapshot
from torch_pgmm.density.gradients import GivenParameters
from torch_pgmm.density.parameters import check_mixture, mixture_from, standard_normals
from torch_pgmm.model.clustering import Clustering
from torch_pgmm.model.distributions import Distributions
from torch_pgmm.model.parameters import build
from torch_pgmm.model.scores import Scores
from torch_pgmm.runtime import checks, storage
from torch_pgmm.runtime.checks import plain_arguments
from torch_pgmm.runtime.devices import widest_dtype


class PenalizedGMM(Scores, Clustering, Distributions):
    """The density f(x) = sum_k weights[k] N(x; means[k], covariances[k]), with its parameters in buffers.

    Until it is fitted, every component is a standard normal. Methods take rows of shape (*, d) as a tensor,
    an array or a data frame, and answer on the model's device. Where `select` or `AdaptiveEM` has met rows that belong
    to no group, the last component is a broad background for them, and is no cluster.

    >>> model = PenalizedGMM.from_parameters([0.5, 0.5], [[-3.0], [3.0]], [[[1.0]], [[1.0]]])
    >>> model.predict([[-2.0], [4.0]])
    tensor([0, 1])

    Args:
        n_features: the number of columns, d.
        n_components: the number of components to start from, K.
        covariance: "full", "diag", "spherical", "tied", "lowrank" with a `rank`, or mclust's "EII" to "VVV".
        rank: the number of loadings of each low-rank component.
        missing: "error" refuses NaN; "marginalize" treats it as an entry that was not observed.
        columns: the names of the columns, by which data frames and files are matched.
        device: where the parameters are kept.
        dtype: float32 or float64. A narrower type gives float32.
    """

    __module__ = "torch_pgmm"  # as pickles name it

    @plain_arguments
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

        Gradients reach the tensors that ask for them, through `log_prob`, `predict_log_proba`, `distribution`,
        `rsample`, `cdf`, `icdf`, `marginal` and `condition`. The model keeps the values that it was made from, so make
        it anew after each step of an optimiser; it warns if you forget.

        Returns:
            A fitted model, on the device and of the type of `means`.
        """
        mixture = mixture_from(weights, means, covariances, covariance, loadings)
        given = GivenParameters.of(mixture, weights, means, covariances, loadings)
        names = None if columns is None else list(columns)
        return model_from(Snapshot(mixture, True, missing, names, given=given), cls)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a safetensors file that `load` reads. It replaces any file at `path` whole, or not at all."""
        snapshot = replace(self._read(), mixture=self._read().mixture.live())
        storage.write_atomically(Path(path), storage.pack("model", snapshot.state()))

    def extra_repr(self) -> str:
        size = len(self._weights) if self._weights.is_meta else self.n_components
        return f"n_features={self.n_features}, n_components={size}, covariance={self.covariance!r}"


Model = TypeVar("Model", bound=PenalizedGMM)


def model_from(snapshot: Snapshot, kind: type[Model] = PenalizedGMM) -> Model:  # type: ignore[assignment]
    """A new model, on the device and of the type of the snapshot's mixture."""
    return build(kind, snapshot)


def load(path: str | os.PathLike[str], device: torch.device | str = "cpu") -> PenalizedGMM:
    """Read a file that `PenalizedGMM.save` wrote. It holds only numbers and names, so no code is run.

    Args:
        path: a model file of this release or of an earlier one.
        device: where to put the model. One that has no float64 gets it in float32.
    """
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
