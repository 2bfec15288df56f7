"""The E-step over all classes at once, with what the search wants to know of the same rows."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_pgmm.em.statistics import Statistics
from torch_pgmm.head.classes import UNLABELLED
from torch_pgmm.head.pool import Pool
from torch_pgmm.head.prior import trait_sums
from torch_pgmm.kernels import Kernel, choose_kernel
from torch_pgmm.kernels.centred import CentredKernel

MATURE_ROWS = 16  # before a component may learn from unlabelled rows
SHARE_STEP = 2**-8  # sums of such multiples are exact in any order, and none is denormal


@dataclass(frozen=True)
class Expectation:
    log_joints: Tensor  # (K, n)
    statistics: Statistics
    sums: list[Tensor]  # the masses, the features' squared residuals and their rows, the probes' histograms and sums
    extras: dict[str, Tensor]  # the sums that were asked for


def expect(pool: Pool, rows: Tensor, labels: Tensor | None, traits: bool, overlaps: bool) -> Expectation:
    """For (n, d) rows and (n,) labels. A label that no component has makes the result NaN.

    The extras are the sums of the features' `traits`, and for `overlaps` those of the squared shares.
    A row far from its component counts for less in the statistics, so that no outlier can wreck them.
    """
    kernel, peaks, d = _kernel(pool, rows), pool.mixture.log_peaks(), rows.shape[1]
    far = 2 * d + 6 * math.sqrt(2 * d) + 20  # a squared distance, well beyond a Gaussian's rows
    parts = []
    for chunk in kernel.chunks(max(len(rows), 1)):
        log_joints = eligible = kernel.log_joint(rows[chunk]).to(rows.dtype, copy=True)
        if labels is not None:
            eligible = log_joints.where(_is_eligible(pool, log_joints, labels[chunk], peaks - far / 2), -math.inf)
        best, nearest = eligible.max(0)
        distances = 2 * (peaks[nearest] - best)
        shares = eligible.softmax(0).div_(SHARE_STEP).round_().mul_(SHARE_STEP)
        trust = (distances / far).clamp_(min=1).reciprocal_()
        kernel.accumulate((shares * trust).to(kernel.dtype))
        parts.append((log_joints, shares, nearest, distances, trust))
    columns = zip(*parts, strict=True)
    log_joints, shares, nearest, distances, trust = parts[0] if len(parts) == 1 else (torch.cat(c, -1) for c in columns)
    residuals = rows - pool.means[nearest]
    squares = residuals.square()
    figures = torch.stack([torch.ones_like(trust), distances, squares.sum(1)], dim=1)
    telling = trust * (pool.counts >= 0.5)[nearest]  # a class's first row has no mean to differ from
    sums = [
        shares.sum(1),
        telling @ squares,
        telling.sum(),
        *pool.probes.observe(pool.means, rows, shares, trust < 1, figures),
    ]
    extras = {"traits": trait_sums(rows, residuals, telling)} if traits else {}
    if overlaps:
        extras["squared_shares"] = torch.linalg.vecdot(shares, shares)
    found = Statistics.from_sums(kernel.sums(), peaks[0], kernel.mixture.covariance)
    counts, means, scatter = (part.to(rows.dtype) for part in (found.counts, found.means, found.scatter))
    statistics = Statistics(counts, means, scatter, found.log_likelihood, pool.covariance)
    return Expectation(log_joints, statistics, sums, extras)


def _kernel(pool: Pool, rows: Tensor) -> Kernel:
    """The centred kernel is accurate in float32 and needs no wait, so it takes whatever fits in one chunk."""
    centred = CentredKernel(pool.mixture)
    return centred if len(rows) <= centred.chunk_rows else choose_kernel(pool.mixture.widened(), rows, whole=True)


def _is_eligible(pool: Pool, log_joints: Tensor, labels: Tensor, lowest: Tensor) -> Tensor:
    """(K, n): which components may take each row.

    An unlabelled row goes to the classes if a component that is well known explains it, and no worse than one of no
    class does, whatever their weights. Otherwise it goes to the components of no class.
    """
    has_class, log_weights = (pool.classes != UNLABELLED).unsqueeze(1), pool.mixture.weights.log().clamp(min=-1e3)
    best, nearest = log_joints.where(has_class, -math.inf).max(0)
    rival = (log_joints - log_weights.unsqueeze(1)).masked_fill(has_class, -math.inf).amax(0)
    is_known = best > lowest.where(pool.counts >= MATURE_ROWS, math.inf)[nearest]
    is_adopted = (labels == UNLABELLED) & is_known & (best - log_weights[nearest] > rival)
    return torch.where(is_adopted, has_class, pool.classes.unsqueeze(1) == labels)
