"""A tied covariance that is held, and estimated, as one matrix."""

from typing import Any, Self

from torch import Tensor

from torch_pgmm.density.covariance.full import Full, Tied


class Pooled(Tied):
    """`Tied` in d^2 values whatever K, for many wide components. The factor is one matrix, expanded to (K, d, d).

    The scatter is the sum over the components, (1, d, d), so EM can update them but the search cannot split them.
    """

    def __init__(self, factor: Tensor) -> None:
        super().__init__(factor[:1].expand_as(factor))
        self._one = Full(factor[:1])

    @classmethod
    def of(cls, factor: Tensor, n_components: int) -> Self:
        """From a (1, d, d) Cholesky factor."""
        return cls(factor.expand(n_components, -1, -1))

    def __getitem__(self, components: Tensor | slice) -> Self:
        return self.of(self.stored, len(self.factor[:, 0, 0][components]))

    def to(self, *target: Any) -> Self:
        return self.of(self.stored.to(*target), len(self.factor))

    @property
    def stored(self) -> Tensor:
        return self._one.factor

    @property
    def whitener(self) -> Tensor:
        return self._one.whitener.expand_as(self.factor)

    def matrices(self) -> Tensor:
        return self._one.matrices().expand_as(self.factor)

    def variances(self) -> Tensor:
        return self._one.variances().expand(len(self.factor), -1)

    def whiten(self, centred: Tensor) -> Tensor:
        return self._one.whitener[0] @ centred

    def marginal(self, columns: Tensor) -> Self:
        return self.of(self._one.marginal(columns).factor, len(self.factor))

    def scatter(self, centred: Tensor, weights: Tensor) -> Tensor:
        rows = centred.transpose(0, 1).flatten(1)
        return ((rows * weights.flatten()) @ rows.T).unsqueeze(0)

    def scatter_of(self, matrices: Tensor) -> Tensor:
        return self.gathered(matrices)

    def gathered(self, scatter: Tensor) -> Tensor:
        return scatter.sum(0, keepdim=True)

    def implied_scatter(self, counts: Tensor) -> Tensor:
        return self._one.matrices() * counts.sum()

    def estimate(self, scatter: Tensor, counts: Tensor, floor: Tensor) -> Self:
        return self.of(Tied(self.stored).estimate(scatter, counts, floor).factor[:1], len(counts))
