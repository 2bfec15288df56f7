"""Kernels in which a log-density is a linear function of the features [1, x, products of x].

With those features as F, all log-densities are W F and all statistics R F^T: two matrix products, with no
loop over components and no K x d x n tensor.
"""

from abc import abstractmethod
from functools import lru_cache

import torch
from torch import Tensor

from torch_pgmm.density.covariance import Full, LowRank
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.kernels.base import SharedOriginKernel


class QuadraticKernel(SharedOriginKernel):
    def __init__(
        self, mixture: Mixture, dtype: torch.dtype, origin: Tensor | None, n_products: int, extra_per_row: int = 0
    ) -> None:
        self._n_features = 1 + mixture.n_features + n_products
        super().__init__(mixture, dtype, self._n_features + len(mixture) + extra_per_row, origin)
        # A thinner product runs far below the peak, unless its other side is long.
        self.chunk_rows = max(self.chunk_rows, 2064 if len(mixture) + extra_per_row < 512 else 272)
        linear, quadratic = self._precision_terms()
        constant = torch.add(mixture.log_peaks(), (linear * self.offsets).sum(1), alpha=-0.5)
        self._coefficients = torch.cat([constant.unsqueeze(1), linear, quadratic], dim=1).to(dtype)

    @abstractmethod
    def _precision_terms(self) -> tuple[Tensor, Tensor]:
        """The coefficients of x and of the products."""

    @abstractmethod
    def _multiply(self, x: Tensor, out: Tensor) -> None:
        """Write the products of (d, n) rows."""

    @abstractmethod
    def _as_scatter(self, product_sums: Tensor) -> Tensor: ...

    def log_joint(self, rows: Tensor) -> Tensor:
        d = self.mixture.n_features
        self._features = self._linear_features(rows, self._n_features)
        self._multiply(self._features[1 : 1 + d], self._features[1 + d :])
        out = self._buffer("log_joint", len(self.mixture), len(rows))
        return torch.mm(self._coefficients, self._features, out=out)

    def accumulate(self, responsibilities: Tensor) -> None:
        self._add(responsibilities @ self._features.T)

    def sums(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        sums, d = self._sums[0], self.mixture.n_features
        return self.origin, sums[:, 0], sums[:, 1 : 1 + d], self._as_scatter(sums[:, 1 + d :])


class FullQuadraticKernel(QuadraticKernel):
    """The products are x_i x_(i+s) for shifts s up to d / 2, round the circle: each pair, in one call."""

    def __init__(self, mixture: Mixture, dtype: torch.dtype, origin: Tensor | None = None) -> None:
        d = mixture.n_features
        self._n_shifts = d // 2 + 1
        self._entries, self._factors, self._places = _circular_pairs(d, mixture.means.device)
        super().__init__(mixture, dtype, origin, d * self._n_shifts)

    def _precision_terms(self) -> tuple[Tensor, Tensor]:
        assert isinstance(self.mixture.covariance, Full)
        whitener = self.mixture.covariance.whitener
        precision = whitener.mT @ whitener
        linear = (precision * self.offsets.unsqueeze(1)).sum(2)
        return linear, precision.flatten(1).index_select(1, self._entries) * self._factors

    def _multiply(self, x: Tensor, out: Tensor) -> None:
        d, n = x.shape
        circle = torch.cat([x, x[: d // 2]], out=self._buffer("circle", d + d // 2, n))
        torch.mul(circle.as_strided((self._n_shifts, d, n), (n, n, 1)), x, out=out.view(-1, d, n))

    def _as_scatter(self, product_sums: Tensor) -> Tensor:
        return product_sums.index_select(1, self._places).unflatten(1, (self.mixture.n_features, -1))


class GroupedQuadraticKernel(SharedOriginKernel):
    """The same products, column by column: F is [1, x_i, x_i x_(i+s) for each shift s] for each column i.

    Each group has a constant of its own, which makes it 0 at the component's mean. So a dot product's running sum stays
    small for the rows that matter, and keeps its digits over thousands of terms.
    """

    device_values = 2**27  # nearly all in the features

    def __init__(self, mixture: Mixture, dtype: torch.dtype, origin: Tensor | None = None) -> None:
        assert isinstance(mixture.covariance, Full)
        d, whitener = mixture.n_features, mixture.covariance.whitener
        self._n_shifts = d // 2 + 1
        super().__init__(mixture, dtype, d * (2 + self._n_shifts) + len(mixture), origin)
        entries, factors, self._places = _circular_pairs(d, self.device)
        precision, offsets = whitener.mT @ whitener, self.offsets
        quadratic = (precision.flatten(1).index_select(1, entries) * factors).unflatten(1, (-1, d)).mT
        linear, partners = precision @ offsets.unsqueeze(2), offsets.repeat(1, 2).unfold(1, self._n_shifts, 1)[:, :d]
        constants = (linear + (quadratic * partners).sum(2, keepdim=True)) * -offsets.unsqueeze(2)
        constants[:, -1, 0].add_(mixture.log_peaks())
        self._coefficients = torch.cat([constants, linear, quadratic], dim=2).flatten(1).to(dtype)

    def log_joint(self, rows: Tensor) -> Tensor:
        n_rows, d = rows.shape
        groups, circle = self._buffer("features", d, 2 + self._n_shifts, n_rows), self._buffer("circle", 2, d, n_rows)
        x = torch.sub(rows.T.expand_as(circle), self._origin.unsqueeze(1), out=circle)[0]
        groups[:, 0], groups[:, 1] = 1, x
        torch.mul(circle.as_strided((d, self._n_shifts, n_rows), (n_rows, n_rows, 1)), x[:, None], out=groups[:, 2:])
        self._features = groups.flatten(0, 1)
        return torch.mm(self._coefficients, self._features, out=self._buffer("log_joint", len(self.mixture), n_rows))

    def accumulate(self, responsibilities: Tensor) -> None:
        self._add(responsibilities @ self._features.T)

    def sums(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        d = self.mixture.n_features
        sums = self._sums[0].unflatten(1, (d, -1))
        scatter = sums[:, :, 2:].mT.flatten(1).index_select(1, self._places).unflatten(1, (d, d))
        return self.origin, sums[:, 0, 0], sums[:, :, 1], scatter


@lru_cache(maxsize=32)
def _circular_pairs(d: int, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Each product's entry in a flat d x d matrix, its factor in -x^T P x / 2, and each entry's product."""
    pairs = [(i, (i + shift) % d) for shift in range(d // 2 + 1) for i in range(d)]
    place = {frozenset(pair): index for index, pair in enumerate(pairs)}
    factors = [-0.5 if 2 * (j - i) % d == 0 else -1.0 for i, j in pairs]  # opposite pairs occur twice
    return (
        torch.tensor([i * d + j for i, j in pairs], device=device),
        torch.tensor(factors, dtype=torch.float32, device=device),
        torch.tensor([place[frozenset((i, j))] for i in range(d) for j in range(d)], device=device),
    )


class LowRankKernel(QuadraticKernel):
    """The products are the squares, for the noise. By the Woodbury identity, |C^T B^T (x - mean)|^2 / 2 is added."""

    cache_values = 2**21

    def __init__(self, mixture: Mixture, dtype: torch.dtype, origin: Tensor | None = None) -> None:
        assert isinstance(mixture.covariance, LowRank)
        self._covariance = mixture.covariance
        super().__init__(mixture, dtype, origin, mixture.n_features, len(mixture) * self._covariance.rank)
        self._directions = (self._covariance.latent_map @ self._covariance.capacitance).mT
        self._shifts = self._directions @ self.offsets.unsqueeze(2)
        self._projection = torch.cat([-self._shifts, self._directions], dim=2).flatten(0, 1).to(dtype)

    def _precision_terms(self) -> tuple[Tensor, Tensor]:
        precision = self._covariance.noise.squeeze(2) ** -2
        return precision * self.offsets, -0.5 * precision

    def _multiply(self, x: Tensor, out: Tensor) -> None:
        torch.mul(x, x, out=out)

    def log_joint(self, rows: Tensor) -> Tensor:
        log_joint = super().log_joint(rows)
        self._linear = self._features[: 1 + self.mixture.n_features]
        shape = (len(self.mixture), self._covariance.rank, len(rows))
        self._latent, squares = self._buffer("latent", *shape), self._buffer("squares", *shape)
        torch.mm(self._projection, self._linear, out=self._latent.flatten(0, 1))
        return log_joint.add_(torch.mul(self._latent, self._latent, out=squares).sum(1), alpha=0.5)

    def accumulate(self, responsibilities: Tensor) -> None:
        weighted = self._latent.mul_(responsibilities.unsqueeze(1)).flatten(0, 1)
        self._add(responsibilities @ self._features.T, weighted @ self._linear.T)

    def _as_scatter(self, product_sums: Tensor) -> Tensor:
        first = self._sums[0][:, None, 1 : 1 + self.mixture.n_features]
        cross = self._sums[1].unflatten(0, (len(self.mixture), -1))[:, :, 1:] + self._shifts * first
        cross = torch.linalg.solve_triangular(self._covariance.capacitance.mT, cross, upper=True)
        return torch.cat([product_sums.unsqueeze(2), cross.mT], dim=2)
