"""Distributions that follow from a mixture in closed form."""

import numbers
import operator
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Categorical, MultivariateNormal

from torch_pgmm.density import quantiles
from torch_pgmm.density.covariance import Covariance, Full
from torch_pgmm.density.distributions import MixtureOfNormals, check_one_column
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.runtime.checks import check_count
from torch_pgmm.runtime.devices import Random, full_precision

Columns = Any  # an index or a name, or a sequence of them


def column_indices(columns: Columns, names: list[str] | None, n_features: int) -> list[int]:
    indices = []
    for column in [columns] if isinstance(columns, numbers.Integral | str) else columns:
        if isinstance(column, bool | np.bool_) or getattr(column, "dtype", None) == torch.bool:
            raise ValueError("The columns are a mask: give their indices or names.")
        if isinstance(column, str):
            indices += _indices_named(column, names or [])
        elif -n_features <= operator.index(column) < n_features:
            indices.append(operator.index(column) % n_features)
        else:
            raise ValueError(f"There is no column {column}: give an index from 0 to {n_features - 1}.")
    if not indices or len(set(indices)) < len(indices):
        raise ValueError(f"The columns are {columns!r}: name at least one, and none twice.")
    return indices


def _indices_named(column: str, names: list[str]) -> list[int]:
    """The name of a column of vectors stands for all of its elements."""
    if column in names:
        return [names.index(column)]
    if elements := [i for i, name in enumerate(names) if re.fullmatch(re.escape(column) + r"\[\d+\]", name)]:
        return elements
    raise ValueError(f"There is no column {column!r}: give an index, or a name from {names}.")


def marginal(mixture: Mixture, columns: list[int]) -> Mixture:
    index = torch.tensor(columns, device=mixture.means.device)
    return Mixture(mixture.weights, mixture.means[:, index], mixture.covariance.marginal(index))


def conditional(mixture: Mixture, observed: list[int], values: Tensor) -> MixtureOfNormals:
    """The other columns given (*, len(observed)) values, as a batch of shape (*).

    With the observed columns first, the Cholesky factor holds the regression and what is left of the spread.
    """
    n_observed, batch_shape = len(observed), values.shape[:-1]
    rest = [column for column in range(mixture.n_features) if column not in observed]
    if not rest:
        raise ValueError("Every column is observed, so none is left to predict: leave one out.")
    reordered = marginal(mixture, observed + rest)
    factor = (full := _as_full(reordered.covariance)).factor
    seen = Mixture(mixture.weights, reordered.means[:, :n_observed], type(full)(factor[:, :n_observed, :n_observed]))
    centred = values.reshape(-1, n_observed).T.to(factor.dtype) - seen.means.unsqueeze(2)
    shifts = factor[:, n_observed:, :n_observed] @ seen.covariance.whiten(centred)
    means = (shifts.permute(2, 0, 1) + reordered.means[:, n_observed:]).to(values.dtype)
    logits = seen.log_joint(centred).log_softmax(0).T.to(values.dtype)
    return MixtureOfNormals(
        Categorical(logits=logits.reshape(*batch_shape, len(mixture))),
        MultivariateNormal(
            means.reshape(*batch_shape, len(mixture), len(rest)),
            scale_tril=factor[:, n_observed:, n_observed:].to(values.dtype),
        ),
    )


def one_column(stored: Mixture) -> MixtureOfNormals:
    check_one_column(stored.n_features)
    mixture = stored.live()
    normals = MultivariateNormal(mixture.means, scale_tril=mixture.covariance.variances().sqrt().unsqueeze(2))
    return MixtureOfNormals(Categorical(logits=mixture.weights.log()), normals)


def rsample(stored: Mixture, n: int, seed: int | None) -> Tensor:
    """Rows that are differentiable in the mixture's tensors."""
    if not (stored.weights.requires_grad and torch.is_grad_enabled()):
        return sample(stored, n, seed, with_gradients=torch.is_grad_enabled())[0]
    check_count("n", n, minimum=0)
    mixture = stored.live().widened()
    uniform = _drawer(mixture.means, seed)(torch.rand, n, mixture.n_features)
    factor = _as_full(mixture.covariance).factor
    return quantiles.from_uniform(mixture.weights.log(), mixture.means, factor, uniform).to(stored.means.dtype)


def sample(stored: Mixture, n: int, seed: int | None, with_gradients: bool = False) -> tuple[Tensor, Tensor]:
    """(n, d) rows in the mixture's type, and the live component of each. It waits on the device once.

    Without a seed, they come from torch's global generator.
    """
    check_count("n", n, minimum=0)
    mixture, is_live = stored.widened(), stored.weights > 0
    draw = _drawer(mixture.means, seed)
    with full_precision(stored.means.device), torch.set_grad_enabled(with_gradients):
        places = is_live.cumsum(0) - 1  # among the live components
        labels = torch.searchsorted(mixture.weights.cumsum(0)[:-1], draw(torch.rand, n), right=True)
        labels = labels.minimum(places.argmax())  # the weights may add up to a little less than 1
        return _rows_of(mixture, labels, draw).to(stored.means.dtype), places[labels]


def sample_by_class(stored: Mixture, classes: Tensor, labels: Tensor, seed: int | None) -> Tensor:
    """(n, d) rows, each from those components whose (K,) class is its (n,) label. Some of them must have weight."""
    mixture = stored.widened()
    draw = _drawer(mixture.means, seed)
    with full_precision(stored.means.device):
        totals = (mixture.weights * (classes == labels.unsqueeze(1))).cumsum(1)
        chosen = (totals < (1 - draw(torch.rand, len(labels), 1)) * totals[:, -1:]).sum(1)
        return _rows_of(mixture, chosen, draw).to(stored.means.dtype)


def _rows_of(mixture: Mixture, components: Tensor, draw: Callable[..., Tensor]) -> Tensor:
    """A row of each of (n,) components."""
    noise = draw(torch.randn, len(components), mixture.n_features + (mixture.covariance.rank or 0))
    rows = mixture.means[components]
    counts = components.new_zeros(len(mixture)).index_add_(0, components, torch.ones_like(components))
    for k, members in enumerate(components.argsort(stable=True).split(counts.tolist())):
        if len(members):
            rows.index_add_(0, members, mixture.covariance[k : k + 1].colour(noise[members].T[None])[0].T)
    return rows


def stand_ins(mixture: Mixture, n: int, random: Random) -> Tensor:
    """(n, d) rows in which each component has just its share and, as far as its rows allow, its mean and covariance."""
    ends = (mixture.weights.cpu().cumsum(0) * n).round().long().tolist()
    parts, width = [], mixture.n_features + (mixture.covariance.rank or 0)
    for k, size in enumerate(np.diff(ends, prepend=0).tolist()):
        noise = random.normal(width, size, like=mixture.means)
        if size > 1:
            noise = noise - noise.mean(1, keepdim=True)
            noise = noise / noise.square().mean(1, keepdim=True).sqrt()
        if size > 2 * width:
            noise = Full.from_matrices((noise @ noise.T / size)[None]).whiten(noise[None])[0]
        parts.append(mixture.means[k] + mixture.covariance[k : k + 1].colour(noise[None])[0].T)
    return torch.cat(parts)


def _as_full(covariance: Covariance) -> Full:
    return covariance if isinstance(covariance, Full) else Full.from_matrices(covariance.matrices())


def _drawer(like: Tensor, seed: int | None) -> Callable[..., Tensor]:
    """Calls torch.rand or torch.randn. Seeded draws are made on the CPU, as not every device has generators."""
    generator = None if seed is None else torch.Generator("cpu").manual_seed(seed)
    options = {"generator": generator, "dtype": like.dtype, "device": like.device if seed is None else "cpu"}
    return lambda function, *shape: function(*shape, **options).to(like.device)
