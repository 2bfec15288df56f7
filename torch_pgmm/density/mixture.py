"""The parameters of a mixture as a value, which EM and the search pass around."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_pgmm.density.covariance import STRUCTURES, Covariance, covariance_from
from torch_pgmm.runtime.devices import WITHOUT_FLOAT64, widest_dtype

LOG_2PI = math.log(2 * math.pi)
LOG_ZERO = -1e30  # finite, so that a dead component makes no NaN in a matrix product


@dataclass(frozen=True)
class Mixture:
    """f(x) = sum_k weights[k] N(x; means[k], covariance[k]). A weight of 0 marks a dead component."""

    weights: Tensor
    means: Tensor
    covariance: Covariance

    def __len__(self) -> int:
        return self.weights.shape[0]

    def __getitem__(self, components: Tensor | slice) -> "Mixture":
        return Mixture(self.weights[components], self.means[components], self.covariance[components])

    @property
    def n_features(self) -> int:
        return self.means.shape[1]

    @property
    def parameters_each(self) -> int:
        """The paper's D_f: the free parameters that one component adds."""
        return 1 + self.n_features + self.covariance.n_own_parameters

    @property
    def n_parameters(self) -> int:
        return len(self) * self.parameters_each - 1 + self.covariance.n_shared_parameters

    def to(self, *target: Any) -> "Mixture":
        return Mixture(self.weights.to(*target), self.means.to(*target), self.covariance.to(*target))

    def widened(self, device: torch.device | None = None) -> "Mixture":
        """In the most precise type of its device, or of the one given."""
        device = device or self.means.device
        on_its_way = self.to(device) if self.means.device.type in WITHOUT_FLOAT64 else self  # as in `moved`
        return on_its_way.to(device, widest_dtype(device))

    def with_weights(self, weights: Tensor) -> "Mixture":
        return Mixture(weights, self.means, self.covariance)

    def normalised(self) -> "Mixture":
        return self.with_weights(self.weights / self.weights.sum())

    def live(self) -> "Mixture":
        return self if self.weights.min() > 0 else self[self.weights > 0]

    def heaviest_first(self) -> "Mixture":
        return self[self.weights.argsort(descending=True, stable=True)]

    def joined(self, other: "Mixture") -> "Mixture":
        """The components of both, with their weights as they are."""
        factor = torch.cat([self.covariance.factor, other.covariance.factor])
        weights, means = torch.cat([self.weights, other.weights]), torch.cat([self.means, other.means])
        return Mixture(weights, means, STRUCTURES[self.covariance.name](factor))

    def replaced(self, components: Tensor, by: "Mixture") -> "Mixture":
        """Without the components at some indices, and with others at the end."""
        kept = torch.ones_like(self.weights, dtype=torch.bool).index_fill(0, components, False)
        return self[kept].joined(by).normalised()

    def log_peaks(self) -> Tensor:
        """log weights[k] N(means[k]; means[k], covariance[k]), (K,)."""
        log_weights = self.weights.log().clamp(min=LOG_ZERO)
        return torch.add(log_weights, self.covariance.log_det(), alpha=-0.5) - self.n_features * LOG_2PI / 2

    def log_joint(self, centred: Tensor) -> Tensor:
        """log weights[k] N(x_i; k) as (K, n), from x_i - means[k] as (K, d, n). Differentiable."""
        distances = self.covariance.whiten(centred).square().sum(1)
        return torch.add(self.log_peaks().unsqueeze(1), distances, alpha=-0.5)

    def state(self) -> dict[str, Any]:
        tensors = {"weights": self.weights, "means": self.means, "factor": self.covariance.stored}
        return {**tensors, "covariance": self.covariance.name}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Mixture":
        covariance = covariance_from(state["covariance"], state["factor"], len(state["weights"]))
        return cls(state["weights"], state["means"], covariance)
