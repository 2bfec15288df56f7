"""What the online search needs of a covariance, without forming a d x d matrix that the structure lacks."""

from torch import Tensor

from torch_pgmm.density.covariance import Covariance, Full, LowRank
from torch_pgmm.runtime.devices import Random

LEAST_LEFT = 0.02  # of a variance, after a split


def solve(covariance: Covariance, vectors: Tensor) -> Tensor:
    """Sigma_k^-1 vectors[k], (K, d)."""
    columns = vectors.unsqueeze(2)
    if isinstance(covariance, Full):
        return (covariance.whitener.mT @ covariance.whiten(columns)).squeeze(2)
    if isinstance(covariance, LowRank):
        return ((columns - covariance.loadings @ (covariance.latent_map.mT @ columns)) / covariance.noise**2).squeeze(2)
    return vectors / covariance.variances()


def uncorrelated(like: Covariance, variances: Tensor) -> Covariance:
    """Covariances of about the (K, d) `variances`. Loadings start large enough to grow within a few estimates."""
    if not isinstance(like, LowRank):
        return like.from_variances(variances)
    d = variances.shape[1]
    directions = Random(0).normal(d, like.rank, like=variances) / d**0.5
    return LowRank.from_parts(variances, variances.sqrt().unsqueeze(2) * directions)


def narrowed(covariance: Covariance, axes: Tensor, directions: Tensor, spreads: Tensor, widths: Tensor) -> Covariance:
    """The covariances of rows moved along (K, d) `directions`, so that axes[k] . x goes from `spreads` to `widths`.

    Those are (K,) standard deviations. Each axis has a dot product of 1 with its direction.
    """
    excess = (spreads**2 - widths**2).unsqueeze(1)
    if not isinstance(covariance, Full | LowRank):
        return covariance.from_variances(_lessened(covariance.variances(), directions, excess))
    root = covariance.factor if isinstance(covariance, Full) else covariance.loadings
    along = axes.unsqueeze(1) @ root
    lengths = along.norm(dim=2, keepdim=True)
    root = root - directions.unsqueeze(2) * ((1 - widths.view(-1, 1, 1) / lengths).clamp(min=0) * along)
    if isinstance(covariance, Full):
        return covariance.from_matrices(root @ root.mT)
    noise = covariance.noise.squeeze(2).square()  # it has the part that the loadings had not learnt
    return LowRank.from_parts(_lessened(noise, directions, excess - lengths.squeeze(2) ** 2), root)


def _lessened(variances: Tensor, directions: Tensor, excess: Tensor) -> Tensor:
    return (variances - directions.square() * excess.clamp(min=0)).maximum(LEAST_LEFT * variances)
