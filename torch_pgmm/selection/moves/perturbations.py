"""Last resorts: ways out of local optima that no estimate from a component's own rows can see."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torch_pgmm.density.mixture import Mixture
from torch_pgmm.runtime.devices import eigh, median

CROWD, OVERSIZED, MOST_HALVED, MAX_HALVED_FEATURES = 6, 1.6, 3, 64


def perturbations(mixture: Mixture, n_rows: float, may_grow: bool) -> Iterator[Mixture]:
    """Starts for EM that are worth a trial."""
    typical = median(mixture.covariance.variances(), 0)
    if may_grow and len(mixture) >= CROWD and mixture.n_features <= MAX_HALVED_FEATURES:
        yield from _halved(mixture, typical)
    # A small component stretches to hold on to a stray row that another would explain better.
    is_small = mixture.weights * n_rows < 12 * mixture.parameters_each
    if len(mixture) > 1 and is_small.any():
        yield _rounded(mixture, typical, is_small)


def _halved(mixture: Mixture, typical: Tensor) -> Iterator[Mixture]:
    """A component over two clusters of a row can borrow tails from the next ones, and so look Gaussian."""
    lengths, axes = eigh(mixture.covariance.matrices() / torch.outer(typical, typical).sqrt())
    lengths, axes = lengths[:, -1].sqrt(), axes[:, :, -1] * typical.sqrt()
    excess = (lengths / lengths.median()).minimum(mixture.weights / mixture.weights.median())
    largest = excess.topk(MOST_HALVED)
    for index in largest.indices.where(largest.values > OVERSIZED, -1).tolist():
        if index >= 0:
            twice = torch.full((2,), index, device=excess.device)
            pair, shift = _rounded(mixture[twice], typical, torch.ones_like(twice)), 0.7 * lengths[index] * axes[index]
            halves = Mixture(pair.weights / 2, pair.means + torch.stack([shift, -shift]), pair.covariance)
            yield mixture.replaced(twice, halves)


def _rounded(mixture: Mixture, typical: Tensor, which: Tensor) -> Mixture:
    """Some components moved most of the way to the typical variances."""
    covariance, variances = mixture.covariance, typical.expand_as(mixture.means)
    target = covariance.from_variances(variances, covariance.rank)
    return Mixture(mixture.weights, mixture.means, covariance.blend(target, 0.9 * which.to(typical), 0 * variances))
