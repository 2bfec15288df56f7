"""Log-densities that autograd can differentiate, with nothing saved but the rows and the log-joints."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torch_pgmm.density.covariance import Full, LowRank, Pooled
from torch_pgmm.density.covariance.base import triangular_inverse
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.queries import marginal
from torch_pgmm.kernels import Kernel, choose_kernel, tied
from torch_pgmm.kernels.centred import CentredKernel
from torch_pgmm.kernels.scoring import is_traced
from torch_pgmm.runtime.checks import check_finite
from torch_pgmm.runtime.devices import full_precision

CPU_CHUNK_VALUES, DEVICE_CHUNK_VALUES = 2**20, 2**25  # in a temporary: to stay in cache, and to spare launches


def log_density(mixture: Mixture, rows: Tensor, missing: str = "error") -> Tensor:
    """log f(x) for (n, d) rows, as (n,)."""
    return log_joint(mixture, rows, missing).logsumexp(0).to(rows.dtype)


def log_joint(mixture: Mixture, rows: Tensor, missing: str = "error", kernel: Kernel | None = None) -> Tensor:
    """log weights[k] N(x_i; k) as (K, n), for a widened mixture and (n, d) rows. A caller may choose the kernel.

    Rows that are being compiled or transformed cannot be looked at, so they take plain operations and no check.
    """
    if is_traced(rows) or not rows.shape[0]:
        return _plain_log_joint(mixture, rows)
    if any(part.requires_grad for part in (mixture.weights, mixture.means, mixture.covariance.factor)):
        check_finite(rows.detach(), missing)
        return _with_parameter_gradients(mixture, rows)
    if missing == "marginalize":
        check_finite(rows.detach(), missing)
        if rows.isnan().any():
            kernel = choose_kernel(mixture, rows, incomplete=True)
            return _checkpointed(kernel.log_joint, [rows[chunk] for chunk in kernel.chunks(len(rows))])
    with full_precision(rows.device):
        plain = rows.detach()
        values = _evaluate(kernel or choose_kernel(mixture, plain), plain)
        if not (values.sum() + plain.sum()).isfinite():  # bad rows, or rows too far out for a fast kernel
            check_finite(plain, "error")
            values = _evaluate(CentredKernel(mixture), plain)
    return with_gradient(values, mixture, rows)


def with_gradient(log_joints: Tensor, mixture: Mixture, rows: Tensor) -> Tensor:
    """The (K, n) log-joints of (n, d) rows, however computed, joined to the rows' graph.

    Derivatives are computed in the type of `log_joints`.
    """
    return _LogJoint.apply(rows, log_joints, mixture) if rows.requires_grad else log_joints


def chunk_rows(values_per_row: int, device: torch.device) -> int:
    """How many rows to take at once, so that temporaries stay bounded."""
    return max((CPU_CHUNK_VALUES if device.type == "cpu" else DEVICE_CHUNK_VALUES) // values_per_row, 32)


def _plain_log_joint(mixture: Mixture, rows: Tensor) -> Tensor:
    with torch.autocast(rows.device.type, enabled=False):
        return mixture.log_joint(rows.T - mixture.means.unsqueeze(2))


def _with_parameter_gradients(mixture: Mixture, rows: Tensor) -> Tensor:
    """By plain operations. Rows with gaps take the marginal of their observed columns, a pattern at a time."""
    if not (gaps := rows.isnan()).any():
        parts = rows.split(chunk_rows(mixture.means.numel(), rows.device))
        # The slice drops the cached inverses, so that a chunk runs the same operations when it is computed again.
        return _checkpointed(lambda part: _plain_log_joint(mixture[:], part), parts)
    patterns, pattern_of = gaps.cpu().unique(dim=0, return_inverse=True)
    values = mixture.weights.log().unsqueeze(1).repeat(1, len(rows))  # for a row with nothing observed
    for index, pattern in enumerate(patterns):
        if observed := (~pattern).nonzero()[:, 0].tolist():
            members = (pattern_of == index).nonzero()[:, 0].to(rows.device)
            values[:, members] = _with_parameter_gradients(marginal(mixture, observed), rows[members][:, observed])
    return values


def _checkpointed(log_joints_of: Callable[[Tensor], Tensor], parts: Sequence[Tensor]) -> Tensor:
    """The (K, n) log-joints of chunks of rows. To save memory, the backward pass computes each chunk again."""

    def of_chunk(part: Tensor) -> Tensor:
        with torch.autocast(part.device.type, enabled=False):
            return log_joints_of(part)

    return torch.cat([checkpoint(of_chunk, part, use_reentrant=False, preserve_rng_state=False) for part in parts], 1)


def _evaluate(kernel: Kernel, rows: Tensor) -> Tensor:
    values = rows.new_empty(len(kernel.mixture), len(rows), dtype=torch.promote_types(kernel.dtype, rows.dtype))
    for chunk in kernel.chunks(len(rows)):
        values[:, chunk] = kernel.log_joint(rows[chunk])
    return values


class _LogJoint(torch.autograd.Function):
    """The gradient of log N(x; k) is P_k (mean_k - x), with P_k the precision matrix.

    The backward pass is made of differentiable operations, which gives the higher derivatives.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(rows: Tensor, log_joints: Tensor, mixture: Mixture) -> Tensor:
        return log_joints.view_as(log_joints)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor, Mixture], output: Tensor) -> None:
        rows, _, ctx.mixture = inputs
        ctx.save_for_backward(rows)

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor, None, None]:
        (rows,) = ctx.saved_tensors
        gradient = _full_gradient if isinstance(ctx.mixture.covariance, Full) else _factored_gradient
        is_recorded = torch.is_grad_enabled()
        with full_precision(rows.device), torch.set_grad_enabled(is_recorded):
            return gradient(ctx.mixture, rows.to(weights.dtype), weights).to(rows.dtype), None, None


def _chunks(rows: Tensor, weights: Tensor, values_each: int) -> zip:
    size = chunk_rows(len(weights) * values_each, rows.device)
    return zip(rows.split(size), weights.split(size, 1), strict=True)


def _combined(axes: Tensor, coordinates: Tensor, weights: Tensor) -> Tensor:
    """sum_k weights[k, i] axes[k]^T coordinates[k, :, i] as (n, d), for (K, r, d) axes."""
    return (coordinates * weights.unsqueeze(1)).reshape(-1, weights.shape[1]).T @ axes.flatten(0, 1)


def _full_gradient(mixture: Mixture, rows: Tensor, weights: Tensor) -> Tensor:
    """sum_k weights[k, i] P_k (mean_k - x_i) as (n, d), where P = W^T W."""
    assert isinstance(mixture.covariance, Full)
    if isinstance(mixture.covariance, Pooled):
        factor, origin = mixture.covariance.factor[0].to(rows.dtype), (mixture.weights @ mixture.means).to(rows.dtype)
        gaps = (mixture.means - origin).to(rows.dtype).T @ weights - (rows - origin).T * weights.sum(0)
        return torch.linalg.solve_triangular(factor.T, tied.whitened(factor, gaps.T).T, upper=True).T
    whitener, means = mixture.covariance.whitener.to(rows.dtype), mixture.means.to(rows.dtype).unsqueeze(2)
    parts = [
        _combined(whitener, whitener @ (means - part.T.contiguous()), shares)
        for part, shares in _chunks(rows, weights, mixture.n_features)
    ]
    return torch.cat(parts)


def _factored_gradient(mixture: Mixture, rows: Tensor, weights: Tensor) -> Tensor:
    """The same where P = diag(s^-2) - U U^T, in matrix products alone. A diagonal covariance has no U."""
    covariance, origin = mixture.covariance, (mixture.weights @ mixture.means).to(rows.dtype)
    rows, means = rows - origin, (mixture.means - origin).to(rows.dtype)
    noise = covariance.noise.squeeze(2) if isinstance(covariance, LowRank) else covariance.factor
    precisions = noise.pow(-2).to(rows.dtype)
    gradient = weights.T @ (precisions * means) - rows * (weights.T @ precisions)
    if not isinstance(covariance, LowRank):
        return gradient
    axes = (triangular_inverse(covariance.capacitance) @ (covariance.loadings / covariance.noise**2).mT).to(rows.dtype)
    centres = axes @ means.unsqueeze(2)
    along_axes = [
        _combined(axes, axes @ part.T - centres, shares) for part, shares in _chunks(rows, weights, covariance.rank)
    ]
    return gradient + torch.cat(along_axes)
