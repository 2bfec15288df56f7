"""How many digits a fast kernel loses, estimated from a mixture's parameters."""

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torch_pgmm.density.covariance import Full, LowRank
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.kernels import tied
from torch_pgmm.runtime.devices import Random, median

# The largest `cancellation` that keeps a log-density within 1e-3 in float32, found by experiment. Whitening subtracts
# before it squares, so it bears more. float64 is held to about 1e-5.
DOT_PRODUCT_LIMIT, WHITENED_LIMIT, FLOAT64_LIMIT = 3.4e4, 3e5, 5e9
# Those hold for any row, and the hardest are 14 standard deviations out, where 1e-3 is also 1e-5 of the log-density.
# For fitting it is enough that a component's own rows hold it, which lie a quarter as far. Whitening errs by the root.
FITTING_WHITENED_LIMIT = 16 * WHITENED_LIMIT
FLOAT32_RANGE = 1e24  # of variances and precisions, beyond which a distance may not fit in float32

_known, _host_copies = WeakIdKeyDictionary(), WeakIdKeyDictionary()  # by mixture, which never changes


def cancellation(mixture: Mixture) -> Tensor:
    """How large the terms get that must cancel when x^T P x is expanded about the mixture's mean, at worst.

    That is sum_j P_jj (variance_j + offset_j^2), and the rounding error of a fast kernel is about this times the
    machine epsilon. A `stretch` allows for rows some way out along a component's longest axis; beyond them the error
    is small relative to the log-density itself.
    """
    offsets = mixture.means - mixture.weights @ mixture.means
    if tied.is_shared(mixture):
        return _of_shared(mixture.covariance.factor[0], offsets * (mixture.weights > 0).unsqueeze(1))
    return _of_each(mixture, offsets).max()


def cancellation_of(mixture: Mixture, on_host: Mixture | None = None) -> float:
    """`cancellation` as a number, worked out once. Given a copy of the mixture `on_host`, choosing costs no wait."""
    if on_host is not None and on_host is not mixture:
        _host_copies[mixture] = on_host
    if mixture not in _known:
        _known[mixture] = cancellation(on_host or mixture).item()
    return _known[mixture]


def cancellations_about_median(mixture: Mixture) -> tuple[Tensor, list[float]]:
    """The median of the means, which no far component can drag off, and each component's cancellation about it."""
    nearest = _host_copies.get(mixture, mixture)
    origin = median(nearest.means, 0)
    return origin.to(mixture.means.device), _of_each(nearest, nearest.means - origin).tolist()


def _of_each(mixture: Mixture, offsets: Tensor) -> Tensor:
    """(K,), for means at (K, d) offsets from the origin. A dead component has 0."""
    covariance = mixture.covariance
    variances = covariance.variances()
    if isinstance(covariance, Full):
        precisions = covariance.whitener.square().sum(1)
        scaled = covariance.factor * precisions.sqrt().unsqueeze(2)
        stretch = torch.linalg.vector_norm(scaled @ scaled.mT, dim=(1, 2))
    elif isinstance(covariance, LowRank):
        precisions = covariance.noise.squeeze(2) ** -2
        stretch = 2 * covariance.capacitance.square().sum((1, 2))
    else:
        precisions = variances.reciprocal()
        stretch = torch.ones_like(mixture.weights)
    terms = (precisions * torch.addcmul(variances, offsets, offsets)).sum(1).add(stretch, alpha=100)
    is_out_of_range = (variances + precisions).amax(1) > FLOAT32_RANGE
    return terms.add(is_out_of_range, alpha=FITTING_WHITENED_LIMIT) * (mixture.weights > 0)


def _of_shared(factor: Tensor, offsets: Tensor) -> Tensor:
    """The same without an inverse: the sum is a trace, which a few random probes estimate (Hutchinson, 1990).

    Here it is the squared distances of the means that cancel, so they are the stretch.
    """
    variances = factor.square().sum(1)
    probes = Random(0).normal(8, len(factor), like=factor) * (variances + offsets.square().amax(0)).sqrt()
    squares = tied.whitened(factor, torch.cat([probes, offsets])).square().sum(1)
    is_out_of_range = (variances + factor.diagonal() ** -2).max() > FLOAT32_RANGE
    return squares[: len(probes)].mean() + 200 * squares[len(probes) :].max() + WHITENED_LIMIT * is_out_of_range
