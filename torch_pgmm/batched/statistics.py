"""All that the M-step needs to know of the rows."""

from typing import NamedTuple

from torch import Tensor

from torch_pgmm.batched import covariances as cov
from torch_pgmm.batched.sets import Sets

TINY_SHARE = 1e-15  # a component with less is pruned, so its mean and covariance only have to stay finite
PRODUCT_ROWS = 4096  # beyond so many, a matrix product adds up with more rounding than one correction can undo


class Statistics(NamedTuple):
    """For each component: its share of the set's rows, and their mean and covariance."""

    shares: Tensor  # (B, K)
    means: Tensor  # (B, K, d)
    covariances: Tensor  # (B, K, d, d), or (B, K, d) for the diagonals

    def joined(self, other: "Statistics") -> "Statistics":
        """Those of the rows of both, component by component."""
        shares, gaps = self.shares + other.shares, other.means - self.means
        mine, theirs = (part.shares / shares.clamp(min=TINY_SHARE) for part in (self, other))
        means = self.means.lerp(other.means, theirs[..., None])
        mine, theirs = (cov.per_component(part, self.covariances) for part in (mine, theirs))
        between = mine * theirs * cov.outer_products(gaps, like=self.covariances)
        return Statistics(shares, means, mine * self.covariances + theirs * other.covariances + between)


def statistics_of(sets: Sets, responsibilities: Tensor) -> Statistics:
    """From (B, K, n) responsibilities h: the shares mean_i h_ik, and the moments of the rows weighted by h_ik."""
    weights = responsibilities * sets.row_shares[:, None]
    shares = weights.sum(2)
    divisors = shares.clamp(min=TINY_SHARE)[..., None]
    # Raw moments would lose a tight component far from 0, so the rows are centred on a first, rough mean.
    rough = _weighted_sums(sets.values.detach(), weights.detach()) / divisors.detach()
    centred = sets.values[:, None] - rough[..., None]
    weighted = centred * weights[:, :, None]
    corrections = weighted.sum(3) / divisors
    if cov.needs_matrices(sets.covariance, sets.n_features):
        moments = weighted @ centred.mT / divisors[..., None]
    else:
        moments = weighted.mul_(centred).sum(3) / divisors
    return Statistics(shares, rough + corrections, moments - cov.outer_products(corrections, like=moments))


def _weighted_sums(values: Tensor, weights: Tensor) -> Tensor:
    """(B, d, n) and (B, K, n) -> (B, K, d)."""
    if values.shape[2] > PRODUCT_ROWS:
        return (values[:, None] * weights[:, :, None]).sum(3)
    return (values @ weights.mT).mT.contiguous()
