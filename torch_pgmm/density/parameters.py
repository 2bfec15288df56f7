"""Mixtures from what comes from outside, checked: a caller's sizes or parameters, or a file's."""

from typing import Any

import torch
from torch import Tensor

from torch_pgmm.density.covariance import Covariance, Diagonal, LowRank, Tied, structure_named
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.runtime.checks import as_float_tensor, check_count, check_memory
from torch_pgmm.runtime.devices import moved, widest_dtype


def standard_normals(n_components: int, covariance: str, rank: int | None, like: Tensor) -> Mixture:
    """A mixture that is yet to be fitted, of the width, device and type of (n, d) rows."""
    check_count("n_components", n_components)
    d = like.shape[1]
    structure = structure_named(covariance, rank, d)
    check_memory(n_components, d, structure.values_each(d, rank), like.device)
    ones = like.new_ones(n_components, d)
    return Mixture(ones[:, 0] / n_components, 0 * ones, structure.from_variances(ones, rank))


def mixture_from(weights: Any, means: Any, covariances: Any, covariance: str, loadings: Any) -> Mixture:
    """A mixture on the device and of the type of `means`."""
    given = as_float_tensor(means, "means").detach()
    weights, means, covariances = (
        moved(as_float_tensor(part, "A parameter").detach(), given.device, widest_dtype(given.device))
        for part in (weights, given, covariances)
    )
    _check_weights_and_means(weights, means)
    if loadings is None:
        structure = structure_named(covariance, 1 if covariance == "lowrank" else None, means.shape[1])
        spread = _covariance_from(covariances, structure, *means.shape)
    else:
        loadings = moved(as_float_tensor(loadings, "loadings").detach(), means.device, means.dtype)
        spread = _low_rank_from(covariances, loadings, means)
    mixture = Mixture(weights / weights.sum(), means.clone(), spread).to(given.dtype)
    check_mixture(mixture)
    return mixture


def check_mixture(mixture: Mixture) -> None:
    _check_weights_and_means(mixture.weights, mixture.means)
    covariance, d = mixture.covariance, mixture.n_features
    expected = covariance.from_variances(mixture.means.new_ones(1, d), covariance.rank).factor.shape[1:]
    if covariance.factor.shape != (len(mixture), *expected):
        raise ValueError(f"The covariances do not belong to {len(mixture)} components in {d} dimensions.")
    if not (covariance.factor.isfinite().all() and covariance.log_det().isfinite().all()):
        raise ValueError("A covariance is not finite and positive definite: give variances above 0.")


def _check_weights_and_means(weights: Tensor, means: Tensor) -> None:
    if means.ndim != 2 or not means.numel() or weights.shape != means.shape[:1]:
        raise ValueError(
            f"weights has shape {tuple(weights.shape)} and means {tuple(means.shape)}: give (K,) and (K, d)."
        )
    if not (weights.isfinite().all() and (weights >= 0).all() and weights.sum() > 0):
        raise ValueError("The weights must be finite, not negative and not all zero.")
    if not means.isfinite().all():
        raise ValueError("The means must be finite.")


def _covariance_from(values: Tensor, structure: type[Covariance], k: int, d: int) -> Covariance:
    """From (K, d, d) matrices, or from the short form that scikit-learn has for the structure."""
    shape, name = tuple(values.shape), structure.name
    if issubclass(structure, Diagonal) and shape == ((k,) if structure.is_isotropic else (k, d)):
        values = values.view(k, -1).expand(k, d)
        return _within_structure(structure.from_variances(values), values)
    if issubclass(structure, Tied) and shape == (d, d):
        values = values.expand(k, d, d)
    if values.shape != (k, d, d):
        raise ValueError(f"covariances has shape {shape}: give ({k}, {d}, {d}), or name its `covariance`.")
    scale = values.diagonal(dim1=1, dim2=2).abs().sqrt()
    tolerance = 1e-4 * scale.unsqueeze(1) * scale.unsqueeze(2)
    unsound = (torch.linalg.cholesky_ex(values).info > 0) | ((values - values.mT).abs() > tolerance).any((1, 2))
    for (index,) in unsound.nonzero()[:1].tolist():
        raise ValueError(f"Covariance {index} is not symmetric and positive definite: add a little to its diagonal.")
    covariance = structure.from_matrices(values)
    if ((covariance.matrices() - values).abs() > tolerance).any():
        raise ValueError(f'The matrices are not of the structure "{name}": use covariance="full".')
    return _within_structure(covariance, scale.square())


def _within_structure(covariance: Covariance, variances: Tensor) -> Covariance:
    """Covariances that share what their structure says are left as they are by its M-step."""
    if covariance.n_shared_parameters and (variances > 0).all():
        given = covariance.unit_scatter()
        nearest = covariance.estimate(given, torch.ones_like(variances[:, 0]), 1e-12 * variances.amin(0))
        scale = variances if given.ndim == 2 else (variances.unsqueeze(1) * variances.unsqueeze(2)).sqrt()
        if ((nearest.unit_scatter() - given).abs() > 1e-3 * scale).any():
            raise ValueError(f'The matrices are not of the structure "{covariance.name}": use covariance="full".')
    return covariance


def _low_rank_from(variances: Tensor, loadings: Tensor, means: Tensor) -> LowRank:
    if variances.shape != means.shape or loadings.ndim != 3 or loadings.shape[:2] != means.shape:
        raise ValueError("With `loadings` of shape (K, d, rank), give the (K, d) noise variances as covariances.")
    structure_named("lowrank", loadings.shape[2], means.shape[1])
    return LowRank.from_parts(variances, loadings)
