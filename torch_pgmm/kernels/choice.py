"""Picks the fastest kernel that is accurate for given parameters."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_pgmm.density.covariance import Diagonal, Full, LowRank
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.kernels import fused, sphered, tied
from torch_pgmm.kernels.base import Kernel
from torch_pgmm.kernels.blocked import BlockedKernel
from torch_pgmm.kernels.centred import CentredKernel
from torch_pgmm.kernels.dense import DenseWhitenedKernel
from torch_pgmm.kernels.diagonal import GROUP_WIDTH, DiagonalKernel
from torch_pgmm.kernels.incomplete import IncompleteDiagonalKernel, IncompleteKernel
from torch_pgmm.kernels.mixed import MixedPrecisionKernel
from torch_pgmm.kernels.quadratic import FullQuadraticKernel, GroupedQuadraticKernel, LowRankKernel
from torch_pgmm.kernels.rounding import (
    DOT_PRODUCT_LIMIT,
    FITTING_WHITENED_LIMIT,
    FLOAT64_LIMIT,
    WHITENED_LIMIT,
    cancellation_of,
    cancellations_about_median,
)
from torch_pgmm.kernels.whitened import WhitenedKernel

SMALL_JOB = 40_000  # rows x components x columns, below which setting up a fast kernel does not pay
MAX_QUADRATIC_FEATURES = 32  # columns. Beyond this, a row's d^2 / 2 products no longer stay in cache.
# On an accelerator, writing those products moves fewer bytes than whitening against this many components, or d / 2.
MIN_GROUPED_COMPONENTS, MAX_GROUPED_FEATURES = 20, 128

FastKernel = Callable[[Mixture, torch.dtype, Tensor | None], Kernel]  # the last argument is the origin


class Option(NamedTuple):
    kernel: FastKernel
    dtype: torch.dtype
    limit: float  # of the `cancellation` at which it is accurate


def is_small_job(mixture: Mixture, n_rows: int) -> bool:
    return n_rows * mixture.means.numel() < SMALL_JOB


def choose_kernel(
    mixture: Mixture,
    rows: Tensor,
    *,
    incomplete: bool = False,
    known_cancellation: float | None = None,
    for_fitting: bool = False,
) -> Kernel:
    """A kernel for (n, d) rows. One that is `for_fitting` keeps the promised accuracy for all but far rows.

    A large job waits on the device once for want of `known_cancellation`, and once if some components need more digits.
    """
    if incomplete:
        is_diagonal = isinstance(mixture.covariance, Diagonal)
        return IncompleteDiagonalKernel(mixture) if is_diagonal else IncompleteKernel(mixture, rows)
    is_small = is_small_job(mixture, len(rows))
    if fused.suits(mixture, rows):
        kernel = sphered.SpheredKernel if sphered.suits(mixture, rows) else fused.FusedKernel
        return kernel(mixture, torch.float64 if is_small or rows.dtype == torch.float64 else torch.float32)
    if is_small:
        return CentredKernel(mixture)
    terms = cancellation_of(mixture) if known_cancellation is None else known_cancellation
    options = _options(mixture, rows.dtype, for_fitting)
    best = _first_accurate(options, terms)
    # Most GPUs are far slower in float64, and a CPU only twice, which does not pay for two kernels.
    is_fast = best is not None and (best.dtype == options[0].dtype or rows.is_cpu)
    if is_fast or not options or options[0].kernel is tied.TiedKernel:
        return _made(best, mixture, None)
    return _by_component(mixture, options)


def choose_truncated_kernel(
    mixture: Mixture, rows: Tensor, known_cancellation: float | None = None
) -> Kernel | BlockedKernel:
    """A kernel for fitting that makes use of shortlists, for complete (n, d) rows."""
    dense = choose_kernel(mixture, rows, known_cancellation=known_cancellation, for_fitting=True)
    if isinstance(dense, fused.FusedKernel | tied.TiedKernel):
        return dense
    if rows.dtype != torch.float32 or (dense.dtype == torch.float32 and not isinstance(dense, MixedPrecisionKernel)):
        return BlockedKernel(dense, dense.dtype)
    # A block is centred near its components, so only their own shapes can make terms cancel.
    terms = cancellation_of(Mixture(mixture.weights, torch.zeros_like(mixture.means), mixture.covariance))
    limit = FITTING_WHITENED_LIMIT if isinstance(mixture.covariance, Full) else WHITENED_LIMIT
    return BlockedKernel(dense, torch.float32 if terms < limit else mixture.means.dtype)


def _fast_kernels(mixture: Mixture, for_fitting: bool) -> dict[FastKernel, float]:
    """Those that suit the structure, the fastest first, each with the `cancellation` that it bears in float32."""
    d = mixture.n_features
    if isinstance(mixture.covariance, Diagonal):
        n_groups = d / GROUP_WIDTH  # whose errors partly cancel
        return {DiagonalKernel: _dot_product_limit(2 * min(d, GROUP_WIDTH)) * min(max(n_groups, 1), 4) ** 0.5}
    if isinstance(mixture.covariance, LowRank):
        return {LowRankKernel: _dot_product_limit(2 * d)}
    if tied.is_shared(mixture):
        return {tied.TiedKernel: WHITENED_LIMIT}
    kernels: dict[FastKernel, float] = {}
    if d <= MAX_QUADRATIC_FEATURES:
        kernels[FullQuadraticKernel] = _dot_product_limit(d * (d + 3) // 2)
    if mixture.means.is_cpu:
        return kernels or {WhitenedKernel: WHITENED_LIMIT}
    if for_fitting and d <= MAX_GROUPED_FEATURES and len(mixture) >= min(d // 2, MIN_GROUPED_COMPONENTS):
        kernels[GroupedQuadraticKernel] = _dot_product_limit(0) * min(1 + d / 64, 2)
    return kernels | {DenseWhitenedKernel: FITTING_WHITENED_LIMIT if for_fitting else WHITENED_LIMIT}


def _options(mixture: Mixture, dtype: torch.dtype, for_fitting: bool) -> list[Option]:
    """For rows of a type, the fastest first."""
    kernels = _fast_kernels(mixture, for_fitting)
    options = [Option(kernel, torch.float32, limit) for kernel, limit in kernels.items() if dtype == torch.float32]
    if mixture.means.dtype == torch.float64:
        options.append(Option(next(iter(kernels)), torch.float64, FLOAT64_LIMIT))
    return options


def _first_accurate(options: list[Option], terms: float) -> Option | None:
    return next((option for option in options if terms < option.limit), None)


def _made(option: Option | None, mixture: Mixture, origin: Tensor | None) -> Kernel:
    return CentredKernel(mixture) if option is None else option.kernel(mixture, option.dtype, origin)


def _by_component(mixture: Mixture, options: list[Option]) -> Kernel:
    """Up to three parts: the components that bear float32, those that bear float64, and those that must be centred."""
    origin, terms = cancellations_about_median(mixture)
    if not math.isfinite(sum(terms)):
        return CentredKernel(mixture)
    parts: dict[torch.dtype | None, list[int]] = {}
    least = min((own for own in terms if own), default=0.0)  # the dead have 0, and need no part of their own
    for k, own in enumerate(terms):
        option = _first_accurate(options, own or least)
        parts.setdefault(option and option.dtype, []).append(k)
    chosen = [_first_accurate(options, max(terms[k] for k in part)) for part in parts.values()]
    if len(parts) == 1:
        return _made(chosen[0], mixture, origin)
    order = torch.tensor([k for part in parts.values() for k in part], device=origin.device)
    members = order.split([len(part) for part in parts.values()])
    kernels = [_made(option, mixture[own], origin) for option, own in zip(chosen, members, strict=True)]
    return MixedPrecisionKernel(mixture, options[0].dtype, members, kernels)


def _dot_product_limit(n_terms: int) -> float:
    """The error of a dot product grows with the root of its length."""
    return DOT_PRODUCT_LIMIT / math.sqrt(n_terms + 100)
