"""A mixture as plain arrays, and the matching of its components to another's."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.optimize import linear_sum_assignment

from torch_pgmm import PenalizedGMM


@dataclass(frozen=True)
class Components:
    weights: np.ndarray  # (K,)
    means: np.ndarray  # (K, d)
    covariances: np.ndarray  # (K, d, d)

    @classmethod
    def of(cls, model: PenalizedGMM) -> Self:
        return cls(*(part.double().numpy().copy() for part in (model.weights, model.means, model.covariances)))

    def __len__(self) -> int:
        return len(self.weights)

    def to_model(self) -> PenalizedGMM:
        return PenalizedGMM.from_parameters(self.weights, self.means, self.covariances)

    def ordered_like(self, reference: Self) -> Self:
        """The partners of the reference's components, in its order, then any that are left over."""
        _, partners = linear_sum_assignment(_bhattacharyya(reference, self))
        order = [*partners, *(index for index in range(len(self)) if index not in partners)]
        return type(self)(self.weights[order], self.means[order], self.covariances[order])


def _bhattacharyya(first: Components, second: Components) -> np.ndarray:
    """The distance of every pair. Means alone would not do: two components of Example II share theirs."""
    gaps = (first.means[:, None] - second.means)[..., None]
    pooled = (first.covariances[:, None] + second.covariances) / 2
    of_means = (gaps * np.linalg.solve(pooled, gaps)).sum((-2, -1)) / 8
    own_volumes = (np.linalg.slogdet(first.covariances)[1][:, None] + np.linalg.slogdet(second.covariances)[1]) / 2
    return of_means + (np.linalg.slogdet(pooled)[1] - own_volumes) / 2
