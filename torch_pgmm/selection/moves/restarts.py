"""Ways out of two local optima that no estimate from a component's own rows can see."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torch_pgmm.density.mixture import Mixture
from torch_pgmm.runtime.devices import eigh, median

STRETCHABLE = 12  # rows for each parameter, below which one stray row can hold a component in a local optimum
OVERSIZED = 1.6  # times the median length and weight: between what one cluster has and what two have
FEWEST_FOR_MEDIAN, MOST_HALVED_FEATURES = 6, 64  # components; and columns, beyond which finding the axes is dear


def restarts(mixture: Mixture, n_rows: float, may_grow: bool) -> Iterator[Mixture]:
    """Starts for EM that are worth a trial."""
    typical = median(mixture.covariance.variances(), 0)
    if may_grow and len(mixture) >= FEWEST_FOR_MEDIAN and mixture.n_features <= MOST_HALVED_FEATURES:
        yield from _halved(mixture, typical)
    if len(mixture) > 1 and (is_small := mixture.weights * n_rows < STRETCHABLE * mixture.parameters_each).any():
        yield _rounded(mixture, typical, is_small)


def _halved(mixture: Mixture, typical: Tensor) -> Iterator[Mixture]:
    """A component over two clusters of a row can borrow tails from the next ones, and so look Gaussian."""
    lengths, axes = eigh(mixture.covariance.matrices() / torch.outer(typical, typical).sqrt())
    lengths, axes = lengths[:, -1].sqrt(), axes[:, :, -1] * typical.sqrt()
    excess, index = (lengths / lengths.median()).minimum(mixture.weights / mixture.weights.median()).max(0)
    if excess > OVERSIZED:
        twice = index.expand(2)
        pair, shift = _rounded(mixture[twice], typical, torch.ones_like(twice)), 0.7 * lengths[index] * axes[index]
        yield mixture.replaced(
            twice, Mixture(pair.weights / 2, pair.means + torch.stack([shift, -shift]), pair.covariance)
        )


def _rounded(mixture: Mixture, typical: Tensor, which: Tensor) -> Mixture:
    """With the components of a (K,) mask moved most of the way to the typical variances, and rid of their tilt."""
    covariance, variances = mixture.covariance, typical.expand_as(mixture.means)
    target = covariance.from_variances(variances, covariance.rank)
    return Mixture(mixture.weights, mixture.means, covariance.blend(target, 0.9 * which.to(typical), 0 * variances))
