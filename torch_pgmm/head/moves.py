"""The components that a split, a birth or a merge would make. Each function works on a batch of them."""

from dataclasses import replace

import torch
from torch import Tensor

from torch_pgmm.density.mixture import Mixture
from torch_pgmm.head.algebra import narrowed, uncorrelated
from torch_pgmm.head.pool import Pool
from torch_pgmm.head.prior import Prior
from torch_pgmm.head.probes import COUNT, FAR, ROW, SQUARE
from torch_pgmm.runtime.devices import Random

DRAWN_VALUES, LEAST_DRAWS, MOST_DRAWS = 2**13, 16, 1024


def aimed(pool: Pool, prior: Prior, random: Random, components: Tensor | None = None) -> Pool:
    """With the blank probes of a (K,) mask, or all, cut in random directions."""
    directions = random.normal(*pool.means.shape, like=pool.means) / prior.target.sqrt()
    components = torch.ones_like(pool.classes, dtype=torch.bool) if components is None else components
    return replace(pool, probes=pool.probes.restarted(components, directions))


def halves(parents: Pool, shares: Tensor, places: Tensor, widths: Tensor, spreads: Tensor) -> Pool:
    """A part of each parent: a share of its rows, with a place and a width in a histogram of some spread.

    A part counts only the rows of that histogram, so that it soon forgets what it took from its parent.
    """
    probes = parents.probes
    left, right, _ = probes.averages()[:, :, ROW:].unbind(1)
    directions = (right - left) / torch.linalg.vecdot(probes.axes, right - left).unsqueeze(1)
    means = torch.addcmul(parents.means, directions, (places - probes.shifts).unsqueeze(1))
    covariance = narrowed(parents.covariance, probes.axes, directions, spreads, widths)
    counts = shares * probes.histograms.sum(1).minimum(parents.counts)
    return Pool.of(Mixture(shares * parents.masses, means, covariance), parents.classes, counts)


def newborn(parents: Pool, prior: Prior) -> Pool:
    """A component for the rows that were far from each parent: of the usual width, or wider if they are scattered."""
    far = parents.probes.averages()[:, FAR]
    spreads = far[:, SQUARE] - (far[:, ROW:] - parents.means).square().sum(1)
    variances = (spreads / prior.target.sum()).clamp(min=1).unsqueeze(1) * prior.target
    covariance = uncorrelated(parents.covariance, variances)
    masses = parents.probes.sums[:, FAR, COUNT].minimum(parents.masses)
    return Pool.of(Mixture(masses, far[:, ROW:], covariance), parents.classes, masses.sqrt())


def separations(pool: Pool) -> Tensor:
    """[k, j] is the squared distance of mean j from component k, in the metric of k."""
    return pool.covariance.whiten(pool.means.T - pool.means.unsqueeze(2)).square().sum(1)


def merged(first: Pool, second: Pool) -> Pool:
    """One component with the moments of each pair. What components share is imposed by the next estimate."""
    masses = first.masses + second.masses
    share, gaps = second.masses / masses, second.means - first.means
    offsets = gaps * (share * (1 - share)).sqrt().unsqueeze(1)
    covariance = type(first.covariance)(first.covariance.untied().blend(second.covariance, share, offsets).factor)
    means = torch.addcmul(first.means, gaps, share.unsqueeze(1))
    return Pool.of(Mixture(masses, means, covariance), first.classes, first.counts + second.counts)


def merge_losses(first: Pool, second: Pool, whole: Pool) -> Tensor:
    """KL(pair || whole), the log-likelihood that each merge loses for a row. It is estimated from fixed draws."""
    m, d = whole.means.shape
    n_draws = min(max(DRAWN_VALUES // d, LEAST_DRAWS), MOST_DRAWS)
    noise = Random(0).normal(1, d + (whole.covariance.rank or 0), n_draws // 2, like=whole.means)
    noise = torch.cat([noise, -noise], dim=2)
    pair, single = (Mixture(pool.masses, pool.means, pool.covariance) for pool in (first, whole))
    pair = pair.joined(Mixture(second.masses, second.means, second.covariance))
    draws = torch.cat((pair.covariance.colour(noise) + pair.means.unsqueeze(2)).chunk(2), dim=2)  # (m, d, 2 n_draws)
    trio = pair.joined(single)
    log_joints = trio.log_joint(draws.repeat(3, 1, 1) - trio.means.unsqueeze(2)).view(3, m, 2, -1)
    losses = (log_joints[:2].logsumexp(0) - log_joints[2]).mean(2)
    return losses[:, 0].lerp(losses[:, 1], second.masses / whole.masses)
