"""The way back from a model to the tensors that it was made from."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torch_pgmm.density import queries
from torch_pgmm.density.covariance import Covariance, Diagonal, Full, LowRank
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.runtime.checks import as_float_tensor
from torch_pgmm.runtime.devices import moved, widest_dtype


@dataclass(frozen=True)
class GivenParameters:
    """A caller's weights, means, covariances and any loadings, of which some ask for gradients."""

    originals: list[Tensor]
    copies: list[Tensor]  # in the widest type, with the values that the model was made from
    live: Tensor  # the indices of the components with a weight
    is_diagonal: bool
    columns: list[int] | None = None  # those that a marginal has kept

    @classmethod
    def of(cls, checked: Mixture, *given: Any) -> Self | None:
        """For the parameters that `checked` was made from. It is None if no gradient is wanted."""
        if not (torch.is_grad_enabled() and any(isinstance(part, Tensor) and part.requires_grad for part in given)):
            return None
        device, originals = checked.means.device, [as_float_tensor(part) for part in given if part is not None]
        copies = [moved(part, device, widest_dtype(device)).clone() for part in originals]
        return cls(originals, copies, checked.weights.nonzero()[:, 0], isinstance(checked.covariance, Diagonal))

    def marginal(self, columns: list[int]) -> Self:
        return replace(self, columns=[self.columns[index] for index in columns] if self.columns else columns)

    def mixture(self) -> Mixture:
        """The live components. Each call makes a graph of its own, so that each result can have a backward pass."""
        if not torch.compiler.is_compiling():
            self._warn_if_changed()
        weights, means, spread, *loadings = self.copies
        k, d = means.shape
        covariance: Covariance
        if loadings:
            covariance = LowRank.from_parts(spread, *loadings)
        elif spread.ndim < 3 and self.is_diagonal:
            covariance = Diagonal.from_variances(spread.reshape(k, -1).expand(k, d))
        else:
            covariance = Full.from_matrices((spread + spread.mT).expand(k, d, d) / 2)
        mixture = Mixture(weights, means, covariance)[self.live].normalised()
        return queries.marginal(mixture, self.columns) if self.columns else mixture

    def _warn_if_changed(self) -> None:
        pairs = zip(self.originals, self.copies, strict=True)
        if not all(torch.equal(moved(now, then.device, then.dtype), then) for now, then in pairs if now.requires_grad):
            warnings.warn(
                "The tensors given to from_parameters have changed since, and the model still has their old values: "
                "make it anew after each step of the optimiser.",
                stacklevel=2,
            )
