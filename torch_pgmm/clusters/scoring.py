"""Per-row answers about clusters, for `kernels.scoring.score`."""

import numpy as np
import torch
from torch import Tensor

from torch_pgmm.kernels import Kernel, normalise_


class ClusterScores:
    """A cluster's probability is the sum of its components'."""

    def __init__(self, cluster_of: np.ndarray, device: torch.device) -> None:
        self._cluster_of, self._n_clusters = torch.from_numpy(cluster_of).to(device), int(cluster_of.max()) + 1

    def probabilities(self, kernel: Kernel, rows: Tensor) -> Tensor:
        normalise_(posterior := kernel.logits(rows))
        sums = posterior.new_zeros(self._n_clusters, len(rows)).index_add_(0, self._cluster_of, posterior)
        return sums.clamp_(max=1).T

    def labels(self, kernel: Kernel, rows: Tensor) -> Tensor:
        if len(self._cluster_of) == self._n_clusters:  # which needs no posterior
            return self._cluster_of[kernel.labels(rows)]
        return self.probabilities(kernel, rows).T.max(0).indices

    def assignments(self, kernel: Kernel, rows: Tensor) -> Tensor:
        """Each row's likeliest cluster, and the probability of it."""
        top = self.probabilities(kernel, rows).T.max(0)
        return torch.stack([top.indices.to(top.values.dtype), top.values], dim=1)
