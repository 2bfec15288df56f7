"""A caller's weights, means and covariances as checked mixtures."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_pgmm.batched import covariances as cov
from torch_pgmm.batched.inputs import broadcasts_to, is_not_weight, no_rows, refuse
from torch_pgmm.batched.mixtures import Mixtures
from torch_pgmm.runtime.checks import as_float_tensor

TOLERANCE = 1e-4  # on an entry of a covariance, in units of the two standard deviations


def read_mixtures(weights: Any, means: Any, covariances: Any, covariance: str) -> tuple[Mixtures, tuple[int, ...]]:
    """The mixtures, on the device and of the type of `means`, and the shape of their batch."""
    means = as_float_tensor(means, "means")
    weights, covariances = (as_float_tensor(part, "A parameter").to(means) for part in (weights, covariances))
    if means.ndim < 2 or 0 in means.shape[-2:] or weights.shape[-1:] != means.shape[-2:-1]:
        raise ValueError(
            f"weights has shape {tuple(weights.shape)} and means {tuple(means.shape)}: "
            "give (*batch, K) and (*batch, K, d)."
        )
    k, d = means.shape[-2:]
    covariances, own = _for_each_component(covariances, covariance, means)
    shape = common_shape(weights.shape[:-1], means.shape[:-2], covariances.shape[: -len(own)])
    weights, means, given = (
        part.expand(*shape, *end).reshape(math.prod(shape), *end)
        for part, end in ((weights, (k,)), (means, (k, d)), (covariances, own))
    )

    is_diagonal = covariance in ("diag", "spherical")
    symmetric = cov.diagonals(given) if is_diagonal else (given + given.mT) / 2
    covariances = cov.constrained(symmetric, torch.ones_like(weights), covariance)
    factors, failures = (covariances.sqrt(), False) if is_diagonal else torch.linalg.cholesky_ex(covariances)
    is_sound = cov.half_log_determinants(factors.detach()).isfinite() & (failures == 0)
    is_far = _is_far(given.detach(), covariances.detach())
    flaws = {
        "has a weight that is negative or not finite: give the weights, not their logs": is_not_weight(weights),
        "has no weight above 0: give at least one": no_rows(weights),
        "has a mean that is not finite in component {row}": ~means.isfinite().all(2),
        "has a covariance that is not positive definite in component {row}: add a little to its diagonal": ~is_sound,
        f'has a covariance that is not symmetric, or not of the structure "{covariance}", in component {{row}}': is_far,
    }
    refuse(flaws, shape, "mixture")
    return Mixtures(weights / weights.sum(1, keepdim=True), means, factors), shape


def common_shape(*shapes: tuple[int, ...]) -> tuple[int, ...]:
    """That to which batch shapes broadcast."""
    longest = max(len(shape) for shape in shapes)
    aligned = [(1,) * (longest - len(shape)) + tuple(shape) for shape in shapes]
    common = tuple(min(sizes) and max(sizes) for sizes in zip(*aligned, strict=True))
    if not all(broadcasts_to(shape, common) for shape in shapes):
        listed = " and ".join(str(tuple(shape)) for shape in shapes)
        raise ValueError(f"The batch shapes {listed} do not agree: give the same leading dimensions, or 1.")
    return common


def _for_each_component(covariances: Tensor, covariance: str, means: Tensor) -> tuple[Tensor, tuple[int, ...]]:
    """Matrices, or scikit-learn's short forms, as what broadcasts to (..., K, d, d) or (..., K, d); and that ending."""
    k, d = means.shape[-2:]

    def ends_in(*short: int) -> bool:
        return covariances.shape[-len(short) :] == short and covariances.ndim - len(short) <= means.ndim - 2

    if covariance == "diag" and ends_in(k, d):
        return covariances, (k, d)
    if covariance == "spherical" and ends_in(k):
        return covariances[..., None], (k, d)
    if covariance == "tied" and ends_in(d, d):
        return covariances[..., None, :, :], (k, d, d)
    if covariances.shape[-3:] == (k, d, d):
        return covariances, (k, d, d)
    raise ValueError(
        f"covariances has shape {tuple(covariances.shape)}: give {(*means.shape, d)}, or name its `covariance`."
    )


def _is_far(given: Tensor, covariances: Tensor) -> Tensor:
    """Whether the nearest covariances of the structure differ from those given, (B, K)."""
    nearest = cov.as_matrices(covariances) if given.ndim == 4 else covariances
    tolerance = TOLERANCE * cov.outer_products(cov.diagonals(given).abs().sqrt(), like=given)
    return ((nearest - given).abs() > tolerance).flatten(2).any(2)
