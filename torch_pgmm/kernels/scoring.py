"""Per-row answers of a mixture, computed a chunk at a time."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_pgmm.density.mixture import Mixture
from torch_pgmm.kernels import Kernel, cancellation, choose_kernel, is_small_job, normalise_
from torch_pgmm.kernels.centred import CentredKernel
from torch_pgmm.runtime.checks import check_finite, check_magnitude
from torch_pgmm.runtime.devices import full_precision
from torch_pgmm.runtime.threads import threads_for

Answer = Callable[[Kernel, Tensor], Tensor]  # from a chunk of n rows to (n, ...)


def log_density(kernel: Kernel, rows: Tensor) -> Tensor:
    return kernel.log_density(rows)


def probabilities(kernel: Kernel, rows: Tensor) -> Tensor:
    normalise_(posterior := kernel.logits(rows))
    return posterior.T


def labels(kernel: Kernel, rows: Tensor) -> Tensor:
    return kernel.labels(rows)


def assignments(kernel: Kernel, rows: Tensor) -> Tensor:
    """Each row's likeliest component, the probability of it, and the row's log-density."""
    components, shares, densities = kernel.assignments(rows)
    return torch.stack([components.to(densities.dtype), shares, densities], dim=1)


def score(mixture: Mixture, rows: Tensor, missing: str, answer: Answer) -> Tensor:
    """`answer` for (n, d) rows, without gradients."""
    with full_precision(rows.device), threads_for(rows, len(mixture)):
        narrowest = mixture.covariance.variances().min().sqrt()
        figures = [narrowest, torch.stack(rows.aminmax()).abs().max() if len(rows) else 0 * narrowest]
        if not (rows.is_cpu or is_small_job(mixture, len(rows))):  # so that one wait brings all three
            figures.append(cancellation(mixture))
        deviation, extent, *known = torch.stack(figures).tolist()
        if extent < 1e15 and extent < 1e12 * deviation:  # so they are finite, and distances fit in float32
            return _collect(choose_kernel(mixture, rows, known_cancellation=known[0] if known else None), rows, answer)
        check_finite(rows, missing)
        check_magnitude(rows, rows.dtype)
        if not (has_gap := rows.isnan().any(1)).any():
            return _collect(CentredKernel(mixture), rows, answer)
        # Complete rows can take a fast kernel.
        gappy = rows[has_gap]
        part = _collect(choose_kernel(mixture, gappy, incomplete=True), gappy, answer)
        result = part.new_empty(len(rows), *part.shape[1:])
        result[has_gap], result[~has_gap] = part, score(mixture, rows[~has_gap], missing, answer)
        return result


def _collect(kernel: Kernel, rows: Tensor, answer: Answer) -> Tensor:
    result = None
    cut = kernel.spans if answer in (log_density, labels, assignments) else kernel.chunks
    for chunk in cut(max(len(rows), 1)):
        part = answer(kernel, rows[chunk])
        if result is None:
            dtype = rows.dtype if part.is_floating_point() else part.dtype
            result = rows.new_empty(len(rows), *part.shape[1:], dtype=dtype)
        result[chunk] = part
    assert result is not None
    return result


def is_traced(x: Tensor) -> bool:
    """Whether x is being compiled, traced or transformed, so that its values cannot be looked at."""
    return (
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or torch.func.debug_unwrap(x, recurse=False) is not x
        or torch.autograd.forward_ad.unpack_dual(x).tangent is not None
    )


def impute(mixture: Mixture, rows: Tensor) -> Tensor:
    """The rows with each NaN replaced by its expectation given the rest of its row."""
    with full_precision(rows.device):
        result, incomplete = rows.clone(), rows.isnan().any(1).nonzero().squeeze(1)
        kernel = choose_kernel(mixture, rows[incomplete], incomplete=True)
        assert isinstance(kernel, CentredKernel)
        for index in (incomplete[chunk] for chunk in kernel.chunks(len(incomplete))):
            part = rows[index]
            posterior = kernel.log_joint(part).softmax(0).unsqueeze(1)
            expected = (posterior * (kernel.centred + mixture.means.unsqueeze(2))).sum(0).T
            result[index] = torch.where(part.isnan(), expected.to(rows.dtype), part)
        return result
