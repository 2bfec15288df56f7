"""The four covariance structures, for B sets of K components in d columns.

Covariances and their factors are whole matrices, (B, K, d, d), or only their diagonals, (B, K, d). The factor of a
whole matrix is its Cholesky factor, and that of a diagonal holds the standard deviations.
"""

import torch
from torch import Tensor

from torch_pgmm.density.covariance.base import triangular_inverse
from torch_pgmm.runtime.checks import check_choice

STRUCTURES = ("full", "diag", "spherical", "tied")


def structure_named(covariance: str) -> str:
    covariance = "diag" if covariance == "diagonal" else covariance
    check_choice("covariance", covariance, STRUCTURES)
    return covariance


def needs_matrices(covariance: str, d: int) -> bool:
    return covariance in ("full", "tied") and d > 1


def parameters_each(covariance: str, d: int) -> int:
    """The paper's D_f: the free parameters that one component adds."""
    return 1 + d + {"full": d * (d + 1) // 2, "diag": d, "spherical": 1, "tied": 0}[covariance]


def n_parameters(covariance: str, d: int, n_components: Tensor) -> Tensor:
    shared = d * (d + 1) // 2 if covariance == "tied" else 0
    return n_components * parameters_each(covariance, d) - 1 + shared


def per_component(values: Tensor, covariances: Tensor) -> Tensor:
    """(B, K) values, shaped to broadcast against covariances of either form."""
    return values[..., None, None] if covariances.ndim == 4 else values[..., None]


def outer_products(vectors: Tensor, like: Tensor) -> Tensor:
    """v v^T for (B, K, d) vectors, in the form of `like`."""
    return vectors[..., :, None] * vectors[..., None, :] if like.ndim == 4 else vectors.square()


def covariances_of(factors: Tensor) -> Tensor:
    return factors @ factors.mT if factors.ndim == 4 else factors.square()


def as_matrices(covariances: Tensor) -> Tensor:
    return covariances if covariances.ndim == 4 else covariances.diag_embed()


def diagonals(covariances: Tensor) -> Tensor:
    return covariances.diagonal(dim1=-2, dim2=-1) if covariances.ndim == 4 else covariances


def half_log_determinants(factors: Tensor) -> Tensor:
    return diagonals(factors).log().sum(-1)


def squared_lengths(vectors: Tensor) -> Tensor:
    """(B, K, d, n) -> (B, K, n). The vectors are overwritten."""
    return vectors.square_().sum(2) if vectors.shape[2] > 1 else vectors.square_().squeeze(2)


def squared_distances(centred: Tensor, factors: Tensor) -> Tensor:
    """Mahalanobis's, (B, K, n), from each row less each mean as (B, K, d, n), which is overwritten."""
    if factors.ndim == 4:
        return squared_lengths(triangular_inverse(factors) @ centred)
    return squared_lengths(centred.mul_(factors.reciprocal()[..., None]))


def constrained(covariances: Tensor, shares: Tensor, covariance: str) -> Tensor:
    """The likeliest covariances of a structure, for components with these covariances and (B, K) shares of the rows."""
    if covariance == "tied":
        return pooled(covariances, shares).expand_as(covariances)
    return as_spheres(covariances) if covariance == "spherical" else covariances


def as_spheres(variances: Tensor) -> Tensor:
    return variances.mean(-1, keepdim=True).expand_as(variances)


def pooled(covariances: Tensor, shares: Tensor) -> Tensor:
    return (covariances * per_component(shares / shares.sum(1, keepdim=True), covariances)).sum(1, keepdim=True)


def floored_factors(covariances: Tensor, floor: Tensor) -> Tensor:
    """Factors in which no column, given those before it, has a variance below the (B, d) floor."""
    floor = floor[:, None]
    if covariances.ndim == 3:
        return covariances.maximum(floor).sqrt()
    variances = diagonals(covariances).abs()
    ridge = 1e-4 * floor + 8 * floor.shape[-1] * torch.finfo(floor.dtype).eps * variances
    # Rounding in a long sum can leave a singular matrix indefinite. A trial finds those, so that no gradient meets one.
    failed = torch.linalg.cholesky_ex((covariances + ridge.diag_embed()).detach()).info > 0
    ridge = torch.where(failed[..., None], floor + 1e-3 * variances, ridge)
    factors = torch.linalg.cholesky_ex(covariances + ridge.diag_embed()).L
    return factors + (floor.sqrt() - diagonals(factors)).relu().diag_embed()
