"""Picks the fastest kernel that is accurate for given parameters."""

import torch
from torch import Tensor

from torch_pgmm.covariance import Diagonal, Full, LowRank
from torch_pgmm.kernels.base import Kernel
from torch_pgmm.kernels.centred import CentredKernel
from torch_pgmm.kernels.incomplete import IncompleteDiagonalKernel, IncompleteKernel
from torch_pgmm.kernels.quadratic import DiagonalKernel, FullQuadraticKernel, LowRankKernel
from torch_pgmm.kernels.whitened import WhitenedKernel
from torch_pgmm.mixture import Mixture

SMALL_JOB = 40_000  # rows x components x columns, below which setting up a fast kernel does not pay
MAX_QUADRATIC_FEATURES = 40
# The largest `cancellation` that keeps a log-density within 1e-3 in float32. Whitening subtracts before
# it squares, so it bears more. float64 is held to 1e-6.
QUADRATIC_LIMIT, WHITENED_LIMIT, FLOAT64_LIMIT = 6e3, 3e5, 5e9


def cancellation(mixture: Mixture) -> Tensor:
    """How large the terms get that must cancel when x^T P x is expanded about the mixture's mean.

    The rounding error of a fast kernel is about this times the machine epsilon. It covers rows out to a
    squared distance of 200, beyond which the error is small relative to the log-density itself.
    """
    covariance = mixture.covariance
    variances = covariance.variances()
    if isinstance(covariance, Full):
        precisions = covariance.whitener.square().sum(1)
        scaled = covariance.factor * precisions.sqrt().unsqueeze(2)
        stretch = (scaled @ scaled.mT).square().sum((1, 2)).sqrt()
    elif isinstance(covariance, LowRank):
        precisions = covariance.noise.squeeze(2) ** -2
        stretch = covariance.capacitance.square().sum((1, 2))
    else:
        precisions = variances.reciprocal()
        stretch = torch.ones_like(mixture.weights)
    offsets = mixture.means - mixture.weights @ mixture.means
    terms = (precisions * torch.addcmul(variances, offsets, offsets)).sum(1).add(stretch, alpha=200)
    near_float32_range = (variances + precisions).amax(1) > 1e24
    return ((terms + WHITENED_LIMIT * near_float32_range) * (mixture.weights > 0)).max()


def is_small_job(mixture: Mixture, n_rows: int) -> bool:
    return n_rows * mixture.means.numel() < SMALL_JOB


def choose_kernel(
    mixture: Mixture, rows: Tensor, *, incomplete: bool = False, known_cancellation: float | None = None
) -> Kernel:
    """A kernel for (n, d) rows. Without `known_cancellation`, a large job waits on the device once."""
    covariance = mixture.covariance
    if incomplete:
        return (IncompleteDiagonalKernel if isinstance(covariance, Diagonal) else IncompleteKernel)(mixture)
    if is_small_job(mixture, len(rows)):
        return CentredKernel(mixture)
    terms = cancellation(mixture).item() if known_cancellation is None else known_cancellation
    kernel: type[DiagonalKernel | LowRankKernel | FullQuadraticKernel | WhitenedKernel]
    if not isinstance(covariance, Full):
        kernel = LowRankKernel if isinstance(covariance, LowRank) else DiagonalKernel
    else:
        kernel = FullQuadraticKernel if mixture.n_features <= MAX_QUADRATIC_FEATURES else WhitenedKernel
    if rows.dtype == torch.float32 and terms < (WHITENED_LIMIT if kernel is WhitenedKernel else QUADRATIC_LIMIT):
        return kernel(mixture, torch.float32)
    if mixture.means.dtype == torch.float64 and terms < FLOAT64_LIMIT:
        return kernel(mixture, torch.float64)
    return CentredKernel(mixture)
