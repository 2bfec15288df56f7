"""A model's parameters, and what its methods share."""

from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from torch_pgmm.buffers import MixtureBuffers, Snapshot, restore
from torch_pgmm.density.covariance.base import identity_like
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.kernels import scoring
from torch_pgmm.model.inputs import as_input
from torch_pgmm.outliers.background import n_parameters


class Parameters(MixtureBuffers):
    """The parameters of the components that are alive, as copies without gradients."""

    @property
    def n_features(self) -> int:
        """The number of columns, d."""
        return self._means.shape[1]

    @property
    def n_components(self) -> int:
        """The number of components, K. Those that were pruned do not count."""
        return int(self._weights.count_nonzero())

    @property
    def n_parameters(self) -> int:
        """The number of free parameters, which is the p of `bic` and `aic`."""
        return n_parameters(self._read().mixture.live(), self._has_background)

    @property
    def covariance(self) -> str:
        """The name of the covariance structure, such as "full"."""
        return self._structure

    @property
    def rank(self) -> int | None:
        """The rank of the loadings, or None unless the structure is "lowrank"."""
        return self._read().mixture.covariance.rank

    @property
    def weights(self) -> Tensor:
        """The mixing weights, (K,), which sum to 1."""
        return self._weights[self._weights > 0]

    @property
    def means(self) -> Tensor:
        """The components' means, (K, d)."""
        return self._means[self._weights > 0]

    @property
    def variances(self) -> Tensor:
        """The diagonals of the covariances, (K, d)."""
        return self._read().live.covariance.variances().to(self._means.dtype)

    @property
    def covariances(self) -> Tensor:
        """The covariance matrices, (K, d, d), whatever the structure."""
        covariance = self._read().live.covariance
        matrices = covariance[: len(covariance.stored)].matrices()  # one, if all share it
        slack = torch.finfo(self._means.dtype).eps * self.n_features**0.5
        # Lift the diagonal of a matrix so near to singular that rounding could leave it indefinite.
        lift = 4 * slack * matrices * identity_like(matrices)
        fragile = torch.linalg.cholesky_ex(matrices - lift).info > 0
        lifted = (matrices + lift * fragile.view(-1, 1, 1)).to(self._means.dtype)
        return lifted.expand(len(covariance.factor), -1, -1)

    def _input(self, x: Any) -> Tensor:
        return as_input(x, self.columns, self._means)

    def _score(self, x: Tensor, answer: scoring.Answer, mixture: Mixture | None = None) -> Tensor:
        result = scoring.score(mixture or self._read().live, x.reshape(-1, self.n_features), self.missing, answer)
        return result.view(x.shape[:-1] + result.shape[1:])

    def _wants_gradients(self) -> bool:
        return self._given is not None and torch.is_grad_enabled()

    def _differentiable(self) -> Mixture:
        """The live components in the widest type, joined to the tensors that `from_parameters` was given, if any."""
        if self._given is None or not torch.is_grad_enabled():
            return self._read().live
        return self._given.mixture().widened(self._means.device)

    def _derived(self, snapshot: Snapshot) -> Self:
        return build(type(self), snapshot)


def build(kind: Any, snapshot: Snapshot) -> Any:
    """A new model of a class, on the device and of the type of the snapshot's mixture."""
    covariance, like = snapshot.mixture.covariance, snapshot.mixture.means
    reading: dict[str, Any] = {"missing": snapshot.missing, "columns": snapshot.columns}
    model = kind(
        like.shape[1], 1, covariance.name, rank=covariance.rank, device=like.device, dtype=like.dtype, **reading
    )
    restore(model, replace(snapshot, columns=model.columns))
    return model
