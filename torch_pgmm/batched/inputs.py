"""A caller's sets, in any of their forms, as checked tensors with one batch dimension."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_pgmm.runtime.checks import as_float_tensor, check_number

Flaws = dict[str, Tensor]  # what may be wrong with a set, and where it is so: (B, n), or (B, 1) for a whole set


class Batch(NamedTuple):
    """B sets as the caller gave them, but for their shape."""

    x: Tensor  # (B, n, d); 0 for padding
    weights: Tensor  # (B, n); 0 for padding
    min_variance: Tensor | None  # (B, d)
    shape: tuple[int, ...]  # whose product is B
    lengths: list[int] | None  # of sets that came as a list
    flaws: Flaws


def read_batch(x: Any, mask: Any = None, sample_weight: Any = None, min_variance: Any = None) -> Batch:
    """Nothing here waits for the device: `checked` looks at the flaws."""
    x, is_real, lengths = read_rows(x, mask)
    *shape, n, d = x.shape
    n_sets = math.prod(shape)
    weights = x.new_ones(()) if sample_weight is None else for_each_row(sample_weight, "sample_weight", x, lengths)
    weights = weights.where(is_real, 0.0).reshape(n_sets, n)
    x = x.reshape(n_sets, n, d).masked_fill((weights == 0)[..., None], 0.0)
    flaws = {
        "has a sample_weight that is negative or not finite in row {row}: give weights from 0": is_not_weight(weights),
        "is empty: give each set at least one row that is not masked and has a weight above 0": no_rows(weights),
        "has NaN or an infinity in row {row} (counting from 0): drop the row, or mask it": ~x.isfinite().all(2),
    }
    if isinstance(min_variance, int | float):
        check_number("min_variance", min_variance, positive=True)
        min_variance = x.new_full((n_sets, d), min_variance)
    elif min_variance is not None:
        min_variance = _expanded(_like(min_variance, "min_variance", x), "min_variance", (*shape, d)).reshape(n_sets, d)
        is_bad = is_not_weight(min_variance) | (min_variance == 0)
        flaws["has a bad min_variance in column {row}: give finite numbers above 0"] = is_bad
    return Batch(x, weights, min_variance, tuple(shape), lengths, flaws)


def with_responsibilities(batch: Batch, responsibilities: Any) -> tuple[Batch, Tensor]:
    """The batch with their flaws added, and they as (B, n, K), with 0 for padding."""
    x = batch.x.view(*batch.shape, *batch.x.shape[1:])
    given = for_each_row(responsibilities, "responsibilities", x, batch.lengths, n_dims=2)
    given = given.reshape(*batch.weights.shape, given.shape[-1]).masked_fill((batch.weights == 0)[..., None], 0.0)
    is_bad = is_not_weight(given).any(2)
    flaws = {
        "has responsibilities that are negative or not finite in row {row}: give probabilities, not logits": is_bad,
        "has no responsibility above 0: give at least one row to a component": no_rows(given.sum(2)),
    }
    return batch._replace(flaws=batch.flaws | flaws), given


def checked(batch: Batch) -> Batch:
    """Raises for the first flaw. A compiled graph cannot, so there a flawed set becomes NaN, and its mixture too."""
    if not torch.compiler.is_compiling():
        refuse(batch.flaws, batch.shape)
        return batch
    is_flawed = torch.stack([where.any(1) for where in batch.flaws.values()]).any(0)
    return batch._replace(x=batch.x.masked_fill(is_flawed[:, None, None], torch.nan))


def refuse(flaws: Flaws, shape: Sequence[int], noun: str = "set") -> None:
    """An error that names the first flawed set. If there is none, this waits once."""
    if torch.compiler.is_compiling() or not torch.stack([where.any() for where in flaws.values()]).any():
        return
    for message, where in flaws.items():
        for index, row in where.cpu().nonzero()[:1].tolist():
            place = tuple(map(int, np.unravel_index(index, shape))) if shape else ()
            name = f"{noun.capitalize()} {place[0] if len(place) == 1 else place}" if place else f"The {noun}"
            raise ValueError(f"{name} {message.format(row=row)}.")


def is_not_weight(values: Tensor) -> Tensor:
    return ~((values >= 0) & (values < torch.inf))


def no_rows(weights: Tensor) -> Tensor:
    return ~(weights > 0).any(1, keepdim=True)


def read_rows(x: Any, mask: Any) -> tuple[Tensor, Tensor, list[int] | None]:
    """The (*batch, n, d) rows, which of them are real, and the lengths if they came as a list of sets."""
    if _is_list_of(x, n_dims=2):
        x, is_real, lengths = _padded([as_float_tensor(one, f"Set {index}") for index, one in enumerate(x)], "x", 2)
    else:
        x, lengths = as_float_tensor(x), None
        if x.ndim < 2 or not x.shape[-1]:
            raise ValueError(
                f"x has shape {tuple(x.shape)}: give (*batch, n, d), or a list of (n, d) sets. For one column, d is 1."
            )
        is_real = torch.ones(x.shape[:-1], dtype=torch.bool, device=x.device)
    return x, is_real if mask is None else is_real & (for_each_row(mask, "mask", x, lengths) != 0), lengths


def for_each_row(values: Any, name: str, x: Tensor, lengths: list[int] | None = None, n_dims: int = 1) -> Tensor:
    """(*batch, n) values, or (*batch, n, K) with two `n_dims`, from a tensor or a list with an item for each set."""
    if x.ndim == 3 and _is_list_of(values, n_dims):
        values, _, own_lengths = _padded([_like(one, name, x) for one in values], name, n_dims)
        for index, (own, wanted) in enumerate(zip(own_lengths, lengths or [x.shape[1]] * len(x), strict=False)):
            if own != wanted:
                raise ValueError(f"Set {index} has {wanted} rows, but its {name} has {own}: give one for each row.")
    values = _like(values, name, x)
    if values.ndim < n_dims or values.shape[-n_dims] != x.shape[-2]:
        sizes = ", ".join([*map(str, x.shape[:-1]), *["K"] * (n_dims - 1)])
        raise ValueError(f"{name} has shape {tuple(values.shape)}: give one for each row, in the shape ({sizes}).")
    return _expanded(values, name, (*x.shape[:-1], *values.shape[-1:] * (n_dims - 1)))


def _is_list_of(values: Any, n_dims: int) -> bool:
    """Whether this is a list of arrays, or of lists that are nested `n_dims` deep, as against one nested list."""
    if not isinstance(values, list | tuple) or not values:
        return False
    first = values[0]
    return getattr(first, "ndim", 0) > 0 or (
        isinstance(first, list | tuple) and (n_dims == 1 or not first or _is_list_of(first, n_dims - 1))
    )


def _padded(sets: list[Tensor], name: str, n_dims: int) -> tuple[Tensor, Tensor, list[int]]:
    """In a few operations, however many sets there are, and so in the backward pass too."""
    for index, one in enumerate(sets):
        if one.ndim != n_dims or one.shape[1:] != sets[0].shape[1:] or 0 in one.shape[1:]:
            wanted = "(n,)" if n_dims == 1 else "(n, columns), with the same columns in each"
            raise ValueError(f"In {name}, set {index} has shape {tuple(one.shape)}: give every set the shape {wanted}.")
    lengths = [len(one) for one in sets]
    rows = torch.cat([*sets, sets[0].new_zeros(1, *sets[0].shape[1:])])
    sizes, places = torch.tensor(lengths).to(rows.device)[:, None], torch.arange(max(lengths), device=rows.device)
    is_real = places < sizes
    return rows[(sizes.cumsum(0) - sizes + places).where(is_real, len(rows) - 1)], is_real, lengths


def _like(values: Any, name: str, x: Tensor) -> Tensor:
    return (values if isinstance(values, Tensor) else as_float_tensor(values, name)).to(x.dtype).to(x.device)


def _expanded(values: Tensor, name: str, shape: tuple[int, ...]) -> Tensor:
    if not broadcasts_to(values.shape, shape):
        raise ValueError(f"{name} has shape {tuple(values.shape)}: give the shape {shape}.")
    return values.expand(shape)


def broadcasts_to(shape: Sequence[int], target: Sequence[int]) -> bool:
    return len(shape) <= len(target) and all(a in (1, b) for a, b in zip(shape[::-1], target[::-1], strict=False))
