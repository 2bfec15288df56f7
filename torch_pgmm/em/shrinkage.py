"""A prior for the covariances: each component gets some imaginary rows with the spread that all have in common."""

from dataclasses import dataclass

from torch import Tensor

from torch_pgmm.density.covariance import Covariance, Full
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.em.statistics import Statistics

AMPLE_ROWS = 100  # for each column: enough for ten full covariances
AMPLE_VALUES = 20  # for each parameter of the covariances; with more, held-out rows choose next to no shrinkage


def is_scarce(mixture: Mixture, n_rows: float) -> bool:
    return ampleness(mixture, n_rows) < 1


def ampleness(mixture: Mixture, n_rows: float) -> float:
    """The rows, over those that it takes for these covariances, and to see how the columns vary together."""
    covariance, d = mixture.covariance, mixture.n_features
    n_parameters = len(mixture) * covariance.n_own_parameters + covariance.n_shared_parameters
    return n_rows * d / (AMPLE_VALUES * max(n_parameters, d * d / 2))


@dataclass(frozen=True)
class Shrinkage:
    """Sigma_k = (scatter_k + rows T) / (count_k + rows), which fades as a component's own rows grow.

    T = (1 - diagonal) P + diagonal (diag P + spherical v I), for the pooled covariance P and its median variance v.
    Structures that do not keep whole matrices take `diagonal` for 1.
    """

    rows: float | Tensor
    diagonal: float | Tensor = 1.0
    spherical: float = 0.0

    def covariances(self, statistics: Statistics, floor: Tensor) -> Covariance:
        """The M-step. The counts must be numbers of rows."""
        structure, scatter, counts = statistics.covariance, statistics.scatter, statistics.counts
        variances = structure.diagonal_of(scatter).sum(0) / counts.sum()
        target = self.target(statistics, variances + self.spherical * variances.maximum(floor).median())
        return structure.improve(scatter + self.rows * target, counts + self.rows, floor)

    def target(self, statistics: Statistics, variances: Tensor) -> Tensor:
        """T as the scatter of one row, with (d,) `variances` as its diagonal part."""
        target = statistics.covariance.scatter_of_diagonal(variances)
        if isinstance(statistics.covariance, Full):
            return target.lerp(statistics.scatter.sum(0) / statistics.counts.sum(), 1 - self.diagonal)
        return target
