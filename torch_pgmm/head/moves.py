"""The components that a seed, a split, a birth or a merge would make. Each function works on a batch of them."""

import numpy as np
import torch
from torch import Tensor

from torch_pgmm.density.covariance import Full, LowRank
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.head.histograms import COUNT, FAR, ROW, SPREAD
from torch_pgmm.head.host import Host
from torch_pgmm.head.pool import Pool
from torch_pgmm.head.prior import Prior
from torch_pgmm.runtime.devices import Random
from torch_pgmm.selection.moves.merges import merge

SEED_ROWS = 3.0  # the row and two at the centre: in embeddings, about a third of a row's offset is its group's
LEAST_LEFT = 0.02  # of a variance after a split, lest the noise of a difference leave nothing
DRAWN_VALUES, LEAST_DRAWS, MOST_DRAWS = 2**13, 16, 1024  # for a merge's loss: about as dear as a batch


def seeds(centre: Pool, prior: Prior, rows: Tensor) -> Pool:
    """A component between each row and a centre, of which there is one for all or one for each.

    All have one covariance, so that they divide the first rows as K-means would.
    """
    ones = rows.new_ones(len(rows))
    mixture = Mixture(
        SEED_ROWS * ones, centre.means.lerp(rows, 1 / SEED_ROWS), prior.covariances(centre.covariance, ones)
    )
    return Pool.of(mixture, centre.classes.expand(len(rows)), mixture.weights)


def halves(parents: Pool, shares: Tensor, places: Tensor, widths: Tensor, spreads: Tensor, forgets: bool) -> Pool:
    """A part of each parent: a share of its rows, with a place and a width in a histogram of some spread.

    With a the histogram's axis, and u the gap of its sides scaled to a . u = 1, rows move along u until a . x has that
    place and width. A part counts only the histogram's rows, so that it soon forgets what it took from its parent.
    Unless the head `forgets`, the window may be unlike the earlier rows, so a pair keeps its parent's mean and count.
    """
    windows, covariance, excess = parents.windows, parents.covariance, (spreads**2 - widths**2).unsqueeze(1)
    left, right, _ = windows.averages()[:, :, ROW:].unbind(1)
    directions = (right - left) / torch.linalg.vecdot(windows.axes, right - left).unsqueeze(1)
    centres = windows.shifts if forgets else (shares * places).view(-1, 2).sum(1, keepdim=True).expand(-1, 2).flatten()
    means = torch.addcmul(parents.means, directions, (places - centres).unsqueeze(1))

    def lessened(variances: Tensor, excess: Tensor) -> Tensor:
        return (variances - directions.square() * excess.clamp(min=0)).maximum(LEAST_LEFT * variances)

    if isinstance(covariance, Full | LowRank):
        root = covariance.factor if isinstance(covariance, Full) else covariance.loadings
        lengths = (along := windows.axes.unsqueeze(1) @ root).norm(dim=2, keepdim=True)
        root = root - directions.unsqueeze(2) * ((1 - widths.view(-1, 1, 1) / lengths).clamp(min=0) * along)
    if isinstance(covariance, Full):
        covariance = covariance.from_matrices(root @ root.mT)
    elif isinstance(covariance, LowRank):  # the noise has the part that the loadings had not learnt
        covariance = covariance.from_parts(lessened(covariance.noise[:, :, 0] ** 2, excess - lengths[:, 0] ** 2), root)
    else:
        covariance = covariance.from_variances(lessened(covariance.variances(), excess))
    counts = shares * (windows.histograms.sum(1).minimum(parents.counts) if forgets else parents.counts)
    return Pool.of(Mixture(shares * parents.masses, means, covariance), parents.classes, counts)


def newborn(parents: Pool, prior: Prior) -> Pool:
    """A component for the rows that were far from each parent: of the usual width, or wider if they are scattered."""
    far = parents.windows.averages()[:, FAR]
    spreads = far[:, SPREAD] - (far[:, ROW:] - parents.means).square().sum(1)
    covariance = prior.covariances(parents.covariance, (spreads / prior.target.sum()).clamp(min=1))
    masses = parents.windows.sums[:, FAR, COUNT].minimum(parents.masses)
    return Pool.of(Mixture(masses, far[:, ROW:], covariance), parents.classes, masses.sqrt())


def pair_distances(mixture: Mixture, host: Host) -> np.ndarray:
    """(K, K) squared distances between the means: the harmonic mean of those under either one's covariance."""
    squares = host.read(mixture.covariance.whiten(mixture.means.T - mixture.means.unsqueeze(2)).square().sum(1)) + 1e-9
    return 2 / (1 / squares + 1 / squares.T)


def merged(first: Pool, second: Pool) -> tuple[Pool, Tensor]:
    """One component with the moments of each pair, and mass x KL(pair || it), the log-likelihood that it loses.

    The loss is estimated from fixed draws. What components share is imposed by the next estimate.
    """
    left, right = (Mixture(pool.masses, pool.means, pool.covariance.untied()) for pool in (first, second))
    whole, pair, (m, d) = merge(left, right), left.joined(right), left.means.shape
    n_draws = min(max(DRAWN_VALUES // d, LEAST_DRAWS), MOST_DRAWS)
    noise = Random(0).normal(1, d + (whole.covariance.rank or 0), n_draws // 2, like=whole.means)
    draws = pair.covariance.colour(torch.cat([noise, -noise], dim=2)) + pair.means.unsqueeze(2)
    trio, draws = pair.joined(whole), torch.cat(draws.chunk(2), dim=2)  # (m, d, 2 n_draws)
    log_joints = trio.log_joint(draws.repeat(3, 1, 1) - trio.means.unsqueeze(2)).view(3, m, 2, -1)
    losses = (log_joints[:2].logsumexp(0) - log_joints[2]).mean(2) * pair.weights.view(2, m).T
    whole = Mixture(whole.weights, whole.means, type(first.covariance)(whole.covariance.factor))
    return Pool.of(whole, first.classes, first.counts + second.counts), losses.sum(1)
