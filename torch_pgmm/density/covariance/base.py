"""What every covariance structure provides."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Self

import torch
from torch import Tensor
from torch.distributions import Distribution


class Covariance(ABC):
    """The covariances of K components, held as one `factor` tensor of shape (K, d, ...).

    Instances are values: nothing changes one in place, so derived tensors are computed once.
    Rows lie along the last axis: `centred` is (K, d, n), each row minus each component's mean.
    A `scatter` is whatever part of sum_i w_i (x_i - mean)(x_i - mean)^T the structure needs.
    """

    name: ClassVar[str]
    is_isotropic: ClassVar[bool] = False
    estimate_rounds: ClassVar[int] = 1  # of `scatter` and `estimate`, to fit fixed rows from scratch

    def __init__(self, factor: Tensor) -> None:
        self.factor = factor

    def __getitem__(self, components: Tensor | slice) -> Self:
        return type(self)(self.factor[components])

    def to(self, *target: Any) -> Self:
        return type(self)(self.factor.to(*target))

    @property
    def stored(self) -> Tensor:
        """What is saved of the factor; `covariance_from` reads it."""
        return self.factor

    @property
    def n_features(self) -> int:
        return self.factor.shape[1]

    @property
    def rank(self) -> int | None:
        return None

    @property
    def n_shared_parameters(self) -> int:
        return 0

    @property
    @abstractmethod
    def n_own_parameters(self) -> int:
        """Free covariance parameters that each component adds."""

    @property
    @abstractmethod
    def min_rows(self) -> int:
        """Distinct rows below which a component's own covariance is an accident of the sample."""

    def max_components(self, n_rows: int) -> int:
        """The most components that `n_rows` distinct rows can support."""
        return max(1, n_rows // self.min_rows)

    def untied(self) -> "Covariance":
        """The same matrices in a structure whose components are estimated apart."""
        return self

    @classmethod
    def values_each(cls, n_features: int, rank: int | None) -> int:
        """The size of one component's factor."""
        return n_features * (1 + (rank or 0))

    @classmethod
    @abstractmethod
    def from_variances(cls, variances: Tensor, rank: int | None = None) -> Self:
        """Axis-aligned covariances, from (K, d) variances."""

    @classmethod
    @abstractmethod
    def from_matrices(cls, matrices: Tensor, rank: int | None = None) -> Self:
        """The nearest member of the structure to (K, d, d) positive definite matrices."""

    @abstractmethod
    def matrices(self) -> Tensor:
        """(K, d, d)."""

    @abstractmethod
    def variances(self) -> Tensor:
        """The matrices' diagonals, (K, d)."""

    @abstractmethod
    def log_det(self) -> Tensor:
        """(K,)."""

    @abstractmethod
    def whiten(self, centred: Tensor) -> Tensor:
        """W x, where W^T W is the precision matrix."""

    @abstractmethod
    def colour(self, noise: Tensor) -> Tensor:
        """Rows of this covariance from standard normal `noise` of shape (K, d + rank, n)."""

    @abstractmethod
    def marginal(self, columns: Tensor) -> "Covariance":
        """The covariances of some columns."""

    @abstractmethod
    def distribution(self, means: Tensor) -> Distribution:
        """The K Gaussians as one batch."""

    @abstractmethod
    def scatter(self, centred: Tensor, weights: Tensor) -> Tensor:
        """The scatter of rows with (K, n) weights."""

    @abstractmethod
    def scatter_of(self, matrices: Tensor) -> Tensor:
        """The scatter that belongs to whole (K, d, d) scatter matrices."""

    @abstractmethod
    def diagonal_of(self, scatter: Tensor) -> Tensor:
        """The (K, d) sums of squares in a scatter."""

    @abstractmethod
    def scatter_of_diagonal(self, variances: Tensor) -> Tensor:
        """The scatter that belongs to the matrix diag(variances), for all components or for each."""

    @abstractmethod
    def unit_scatter(self) -> Tensor:
        """The expected scatter of one row drawn from each component."""

    @abstractmethod
    def estimate(self, scatter: Tensor, counts: Tensor, floor: Tensor) -> Self:
        """The M-step. Given the other columns, none varies by less than its (d,) `floor`."""

    def improve(self, scatter: Tensor, counts: Tensor, floor: Tensor) -> Self:
        """The M-step of generalised EM: where `estimate` has to iterate, this only moves towards its result."""
        return self.estimate(scatter, counts, floor)

    @abstractmethod
    def blend(self, other: Self, share: Tensor, offset: Tensor) -> Self:
        """(1 - share) self + share other + offset offset^T, for a (K,) share and a (K, d) offset."""

    def gathered(self, scatter: Tensor) -> Tensor:
        """The components' scatters as the structure keeps them."""
        return scatter

    def implied_scatter(self, counts: Tensor) -> Tensor:
        """The expected scatter of (K,) counts of rows."""
        unit = self.unit_scatter()
        return unit * per_component(counts, unit)

    def carry(self, scatter: Tensor, counts: Tensor) -> Tensor:
        """The scatter that this instance was estimated from, in terms that it can add to."""
        return scatter

    def point_scatter(self, offsets: Tensor, counts: Tensor) -> Tensor:
        """The scatter of `counts` rows that all lie at (K, d) `offsets`."""
        return self.scatter(offsets.unsqueeze(2), counts.unsqueeze(1))


def per_component(values: Tensor, like: Tensor) -> Tensor:
    """(K,) values, shaped to broadcast against a (K, ...) tensor."""
    return values.view(-1, *[1] * (like.ndim - 1))


def identity_like(matrices: Tensor) -> Tensor:
    return torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)


def cholesky(matrices: Tensor) -> Tensor:
    """The factor of matrices that are positive definite up to rounding. It never waits on the device."""
    slack = 8 * matrices.shape[-1] * torch.finfo(matrices.dtype).eps
    return torch.linalg.cholesky_ex(matrices * (1 + slack * identity_like(matrices))).L


def triangular_inverse(factor: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, identity_like(factor), upper=False)
