"""How unusual a row is under a mixture."""

import torch
from torch import Tensor

from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.steps import kernel_for
from torch_pgmm.kernels.fused import FusedKernel


def rarity(mixture: Mixture, rows: Rows, known_cancellation: float | None = None) -> Tensor:
    """About -log of the chance that a row belongs to this one's component and lies as far out in it, (n,).

    Unlike a low density, this is high for every row of a small cluster, however tight the cluster is.
    """
    result, kernel = mixture.means.new_empty(len(rows)), kernel_for(mixture, rows, known_cancellation)
    peaks, log_weights = mixture.log_peaks(), mixture.weights.log()
    for chunk in kernel.spans(len(rows)):
        if isinstance(kernel, FusedKernel):  # which can skip the components that are far
            labels, shares, log_density = kernel.assignments(rows.values[chunk])
            top = log_density + shares.log()
        else:
            top, labels = kernel.log_joint(rows.values[chunk]).max(0)
        result[chunk] = tail_surprise(2 * (peaks[labels] - top), mixture.n_features) - log_weights[labels]
    return result


def tail_surprise(squared_distances: Tensor, n_features: int) -> Tensor:
    """Chernoff's bound on -log P(chi-squared > the distance)."""
    ratio = (squared_distances / n_features).clamp(min=1)
    return n_features / 2 * (ratio - 1 - torch.log(ratio))
