"""The E-step over all classes at once, with what the search wants to know of the same rows."""

import math

import torch
from torch import Tensor

from torch_pgmm.em.statistics import Statistics
from torch_pgmm.head.classes import UNLABELLED, Components
from torch_pgmm.head.pool import Pool
from torch_pgmm.head.prior import trait_sums
from torch_pgmm.kernels import Kernel, choose_kernel
from torch_pgmm.kernels.centred import CentredKernel

MATURE_ROWS = 16  # before a component may learn from unlabelled rows, lest its first few mislead it
CLASS_MARGIN = 2.5  # in log-density: about what a class's young component lacks; at 5 it swallows other groups
SHARE_STEP = 2**-8  # sums of such multiples are exact in any order, and none is denormal


def far_distance(d: int) -> float:
    """A squared distance well beyond a Gaussian's rows, whose own have the mean d and the variance 2 d."""
    return 2 * d + 6 * math.sqrt(2 * d) + 20


def kernel_for(components: Components, rows: Tensor) -> Kernel:
    """For one chunk of rows the centred kernel is the best: it is accurate in float32, and needs no wait."""
    kernel = CentredKernel(components.mixture)
    return kernel if len(rows) <= kernel.chunk_rows else choose_kernel(components.widened, rows)


def expect(
    pool: Pool, rows: Tensor, labels: Tensor | None, n_groups: int, traits: bool, overlaps: bool, forgets: bool
) -> tuple[Tensor, Statistics, dict[str, Tensor]]:
    """The (K, n) log-joints of (n, d) rows, their statistics, and other sums, two of which are made on request.

    A row at a squared distance D counts for min(1, far / D) in the statistics, so that no outlier can wreck them. Only
    the rows of the first `n_groups` components bear on the prior. A label that no component has makes the result NaN.
    """
    kernel = kernel_for(pool.components, rows)
    parts, peaks, far = [], pool.mixture.log_peaks(), far_distance(rows.shape[1])
    for chunk in kernel.chunks(max(len(rows), 1)):
        log_joints = eligible = kernel.log_joint(rows[chunk]).to(rows.dtype, copy=True)
        if labels is not None:
            eligible = log_joints.where(_is_eligible(pool, log_joints, labels[chunk], peaks - far / 2), -math.inf)
        best, nearest = eligible.max(0)
        distances = 2 * (peaks[nearest] - best)
        shares = eligible.softmax(0).div_(SHARE_STEP).round_().mul_(SHARE_STEP)
        robust_weights = (distances / far).clamp_(min=1).reciprocal_()
        robust_weights = robust_weights if forgets else robust_weights**3  # a new task must leave no lasting mark
        kernel.accumulate((shares * robust_weights).to(kernel.dtype))
        parts.append((log_joints, shares, nearest, distances, robust_weights))
    columns = zip(*parts, strict=True)
    log_joints, shares, nearest, distances, robust_weights = (
        parts[0] if len(parts) == 1 else (torch.cat(c, -1) for c in columns)
    )
    residuals = rows - pool.means[nearest]
    squares = residuals.square()
    is_far, spreads = robust_weights < 1, squares.sum(1)
    if labels is not None:  # only a class is tested for heavy tails
        spreads = spreads.where(is_far, distances.clamp(min=1e-3).log())
    figures = torch.stack([torch.ones_like(distances), distances, spreads], dim=1)
    has_mean = pool.counts >= 0.5  # a class's first row has no mean to differ from
    if n_groups < len(pool):
        has_mean[n_groups:] = False
    for_prior = robust_weights * has_mean[nearest]
    sums = {"masses": shares.sum(1), "squares": for_prior @ squares, "residual_rows": for_prior.sum()}
    sums["histograms"], sums["sides"] = pool.windows.observe(pool.means, rows, shares, is_far, figures)
    if traits:
        sums["traits"] = trait_sums(rows, residuals, for_prior)
    if overlaps:
        sums["squared_shares"] = torch.linalg.vecdot(shares, shares)
    found = Statistics.from_sums(kernel.sums(), peaks[0], kernel.mixture.covariance)
    counts, means, scatter = (part.to(rows.dtype) for part in (found.counts, found.means, found.scatter))
    return log_joints, Statistics(counts, means, scatter, found.log_likelihood, pool.covariance), sums


def _is_eligible(pool: Pool, log_joints: Tensor, labels: Tensor, lowest: Tensor) -> Tensor:
    """(K, n): which components may take each row.

    An unlabelled row goes to the classes if a component that is well known explains it, and none of no class does
    clearly better, whatever their weights. So one of no class that lies on a class loses its rows, and dies.
    """
    has_class, log_weights = (pool.classes != UNLABELLED).unsqueeze(1), pool.mixture.weights.log().clamp(min=-1e3)
    best, nearest = log_joints.where(has_class, -math.inf).max(0)
    rival = (log_joints - log_weights.unsqueeze(1)).masked_fill(has_class, -math.inf).amax(0)
    is_known = best > lowest.where(pool.counts >= MATURE_ROWS, math.inf)[nearest]
    is_adopted = (labels == UNLABELLED) & is_known & (best - log_weights[nearest] > rival - CLASS_MARGIN)
    return torch.where(is_adopted, has_class, pool.classes.unsqueeze(1) == labels)
