"""Picks the fastest kernel that is accurate for given parameters."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torch_pgmm.density.covariance import Diagonal, Full, LowRank
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.kernels import fused, tied
from torch_pgmm.kernels.base import Kernel
from torch_pgmm.kernels.centred import CentredKernel
from torch_pgmm.kernels.diagonal import GROUP_WIDTH, DiagonalKernel
from torch_pgmm.kernels.incomplete import IncompleteDiagonalKernel, IncompleteKernel
from torch_pgmm.kernels.quadratic import FullQuadraticKernel, LowRankKernel
from torch_pgmm.kernels.whitened import WhitenedKernel
from torch_pgmm.runtime.devices import Random

SMALL_JOB = 40_000  # rows x components x columns, below which setting up a fast kernel does not pay
MAX_QUADRATIC_FEATURES = 32  # columns. Beyond this, a row's d^2 / 2 products no longer stay in cache.
# The largest `cancellation` that keeps a log-density within 1e-3 in float32, found by experiment. Whitening subtracts
# before it squares, so it bears more. float64 is held to about 1e-5.
DOT_PRODUCT_LIMIT, WHITENED_LIMIT, FLOAT64_LIMIT = 3.4e4, 3e5, 5e9

_cancellations = WeakIdKeyDictionary()  # a mixture never changes


def cancellation(mixture: Mixture) -> Tensor:
    """How large the terms get that must cancel when x^T P x is expanded about the mixture's mean.

    That is sum_j P_jj (variance_j + offset_j^2), and the rounding error of a fast kernel is about this times the
    machine epsilon. A `stretch` allows for rows some way out along a component's longest axis; beyond them the error
    is small relative to the log-density itself.
    """
    covariance, offsets = mixture.covariance, mixture.means - mixture.weights @ mixture.means
    if tied.is_shared(mixture):
        return _tied_cancellation(covariance.factor[0], offsets * (mixture.weights > 0).unsqueeze(1))
    variances = covariance.variances()
    if isinstance(covariance, Full):
        precisions = covariance.whitener.square().sum(1)
        scaled = covariance.factor * precisions.sqrt().unsqueeze(2)
        stretch = (scaled @ scaled.mT).square().sum((1, 2)).sqrt()
    elif isinstance(covariance, LowRank):
        precisions = covariance.noise.squeeze(2) ** -2
        stretch = 2 * covariance.capacitance.square().sum((1, 2))
    else:
        precisions = variances.reciprocal()
        stretch = torch.ones_like(mixture.weights)
    terms = (precisions * torch.addcmul(variances, offsets, offsets)).sum(1).add(stretch, alpha=100)
    near_float32_range = (variances + precisions).amax(1) > 1e24
    return ((terms + WHITENED_LIMIT * near_float32_range) * (mixture.weights > 0)).max()


def _tied_cancellation(factor: Tensor, offsets: Tensor) -> Tensor:
    """The same without an inverse: the sum is a trace, which a few random probes estimate (Hutchinson, 1990).

    Here it is the squared distances of the means that cancel, so they are the stretch.
    """
    variances = factor.square().sum(1)
    probes = Random(0).normal(8, len(factor), like=factor) * (variances + offsets.square().amax(0)).sqrt()
    squares = tied.whitened(factor, torch.cat([probes, offsets])).square().sum(1)
    near_float32_range = (variances + factor.diagonal() ** -2).max() > 1e24
    return squares[: len(probes)].mean() + 200 * squares[len(probes) :].max() + WHITENED_LIMIT * near_float32_range


def cancellation_of(mixture: Mixture, on_host: Mixture | None = None) -> float:
    """`cancellation` as a number, worked out once. Given a copy of the mixture `on_host`, it costs no wait."""
    if mixture not in _cancellations:
        _cancellations[mixture] = cancellation(on_host or mixture).item()
    return _cancellations[mixture]


def is_small_job(mixture: Mixture, n_rows: int) -> bool:
    return n_rows * mixture.means.numel() < SMALL_JOB


def choose_kernel(
    mixture: Mixture, rows: Tensor, *, incomplete: bool = False, known_cancellation: float | None = None
) -> Kernel:
    """A kernel for (n, d) rows. Without `known_cancellation`, a large job waits on the device once."""
    if incomplete:
        is_diagonal = isinstance(mixture.covariance, Diagonal)
        return IncompleteDiagonalKernel(mixture) if is_diagonal else IncompleteKernel(mixture, rows)
    is_small = is_small_job(mixture, len(rows))
    if fused.suits(mixture, rows):
        return fused.FusedKernel(mixture, torch.float64 if is_small or rows.dtype == torch.float64 else torch.float32)
    if is_small:
        return CentredKernel(mixture)
    terms = cancellation_of(mixture) if known_cancellation is None else known_cancellation
    kernel, float32_limit = _fast_kernel(mixture)
    if rows.dtype == torch.float32 and terms < float32_limit:
        return kernel(mixture, torch.float32)
    may_whiten = rows.dtype == torch.float32 and isinstance(mixture.covariance, Full) and not rows.is_cpu
    if may_whiten and terms < WHITENED_LIMIT:
        return WhitenedKernel(mixture, torch.float32)  # more flops, but most GPUs are far slower in float64
    if mixture.means.dtype == torch.float64 and terms < FLOAT64_LIMIT:
        return kernel(mixture, torch.float64)
    return CentredKernel(mixture)


def _fast_kernel(mixture: Mixture) -> tuple[Callable[[Mixture, torch.dtype], Kernel], float]:
    """The kernel's class, and the `cancellation` that it bears in float32."""
    d = mixture.n_features
    if isinstance(mixture.covariance, Diagonal):
        n_groups = d / GROUP_WIDTH  # whose errors partly cancel
        return DiagonalKernel, _dot_product_limit(2 * min(d, GROUP_WIDTH)) * min(max(n_groups, 1), 4) ** 0.5
    if isinstance(mixture.covariance, LowRank):
        return LowRankKernel, _dot_product_limit(2 * d)
    if tied.is_shared(mixture):
        return tied.TiedKernel, WHITENED_LIMIT
    if d <= MAX_QUADRATIC_FEATURES:
        return FullQuadraticKernel, _dot_product_limit(d * (d + 3) // 2)
    return WhitenedKernel, WHITENED_LIMIT


def _dot_product_limit(n_terms: int) -> float:
    """The error of a dot product grows with the root of its length."""
    return DOT_PRODUCT_LIMIT / math.sqrt(n_terms + 100)
