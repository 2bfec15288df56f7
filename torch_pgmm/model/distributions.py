"""A model as a probability distribution: draws, quantiles, marginals and conditionals."""

from dataclasses import replace
from functools import partial
from typing import Any, Self

from torch import Tensor
from torch.distributions import Categorical, MixtureSameFamily

from torch_pgmm.data.frames import in_blocks, values_of_width
from torch_pgmm.density import queries
from torch_pgmm.density.distributions import MixtureOfNormals
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.kernels import scoring
from torch_pgmm.model.inputs import as_input
from torch_pgmm.model.parameters import Parameters
from torch_pgmm.runtime import checks
from torch_pgmm.runtime.checks import plain_arguments


class Distributions(Parameters):
    """All but `sample` and `impute` are differentiable in the tensors that `from_parameters` was given."""

    @plain_arguments
    def sample(self, n: int, *, seed: int | None = None) -> Tensor:
        """(n, d) random rows. Without a seed they come from torch's global generator."""
        return queries.sample(self._read().mixture, n, seed)[0]

    @plain_arguments
    def rsample(self, n: int, *, seed: int | None = None) -> Tensor:
        """(n, d) random rows, differentiable in the tensors that `from_parameters` was given.

        If the weights ask for a gradient, each column is drawn as a quantile. That is slower, and its gradient is
        unbiased; but the weights' part of it is noisy if the components lie far apart.
        """
        mixture = self._differentiable() if self._wants_gradients() else self._read().mixture
        return queries.rsample(mixture, n, seed).to(self._means.dtype)

    def cdf(self, x: Any) -> Tensor:
        """P(X <= x) under a model of one column: (*, 1) or (*) -> (*)."""
        return queries.one_column(self._in_own_type()).cdf(values_of_width(x, self.columns, 1))

    def icdf(self, q: Any) -> Tensor:
        """The quantiles of a model of one column: (*) -> (*)."""
        return queries.one_column(self._in_own_type()).icdf(q)

    @in_blocks
    def impute(self, x: Any) -> Tensor:
        """A copy of x in which each NaN is its expectation given the rest of its row."""
        x = self._input(x)
        rows = x.reshape(-1, self.n_features)
        checks.check_finite(rows, "marginalize")
        return scoring.impute(self._read().live, rows).reshape(x.shape)

    def distribution(self) -> MixtureSameFamily:
        """The same density as a `torch.distributions` object, differentiable as `log_prob` is."""
        mixture = self._in_own_type()
        return MixtureSameFamily(Categorical(mixture.weights), mixture.covariance.distribution(mixture.means))

    def marginal(self, columns: queries.Columns) -> Self:
        """The model of some columns, given by index or by name."""
        indices = queries.column_indices(columns, self.columns, self.n_features)
        names = self.columns and [self.columns[index] for index in indices]
        mixture = queries.marginal(self._read().live, indices).to(self._means.dtype)
        given = self._given and self._given.marginal(indices)
        held = replace(self._read(), mixture=mixture, is_fitted=True, columns=names, calibration=None, given=given)
        return self._derived(held)

    def condition(self, columns: queries.Columns, values: Any) -> MixtureOfNormals:
        """The distribution of the other columns, given that `columns` have (*, len(columns)) `values`.

        Its batch shape is (*), and it has `mean`, `variance`, `sample`, `rsample` and `log_prob`; and if one
        column is left, `cdf` and `icdf`. From a frame, `log_prob` and `cdf` take the other columns by name.
        """
        indices = queries.column_indices(columns, self.columns, self.n_features)
        names = self.columns and [self.columns[index] for index in indices]
        values = as_input(values, names, self._means[:, : len(indices)])
        checks.check_finite(values.detach().reshape(-1, len(indices)), "error")
        conditional = queries.conditional(self._differentiable(), indices, values)
        others = self.columns and [name for index, name in enumerate(self.columns) if index not in indices]
        conditional.read_frame = partial(values_of_width, columns=others, width=self.n_features - len(indices))
        return conditional

    def _in_own_type(self) -> Mixture:
        return self._differentiable().to(self._means.dtype)
