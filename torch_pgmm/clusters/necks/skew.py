"""Each component's skew on all the rows at hand, for mixtures so large that the sample shows no component's shape."""

import numpy as np
import torch

from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.steps import kernel_for
from torch_pgmm.runtime.devices import Random

MOST_SQUARE = 9.0  # of a z-score, so that a few components cannot speak for all


def squared_skews(mixture: Mixture, rows: Rows) -> np.ndarray:
    """(K,): the mean over the columns of a squared z-score, which is about 1 for a Gaussian. Rows are on the CPU.

    Each row is drawn to a component by its posterior. With D its squared distance there, the z-score is that of the
    mean of (D - d - 2) (x - mean), which is 0 for any symmetric shape, and insensitive to an error in the mean.
    """
    rows = rows[~rows.values.isnan().any(1)] if rows.incomplete else rows
    if not len(rows):
        return np.ones(len(mixture))
    weights, kernel = rows.all_weights(), kernel_for(mixture, Rows(rows.values))
    uniforms = Random(0).lottery(len(rows), like=weights)
    parts = [kernel.draw(rows.values[span], uniforms[span]) for span in kernel.spans(len(rows))]
    labels, log_joint = (torch.cat(part) for part in zip(*parts, strict=True))
    distances = 2 * (mixture.log_peaks()[labels] - log_joint)
    terms = (rows.values - mixture.means[labels]) * (distances - mixture.n_features - 2).unsqueeze(1)
    sums, variances = (
        torch.zeros_like(mixture.means).index_add_(0, labels, part * factors.unsqueeze(1))
        for part, factors in ((terms, weights), (terms.square(), weights * rows.all_sampling_weights()))
    )
    return (sums.square() / variances).nan_to_num(1).clamp(max=MOST_SQUARE).mean(1).numpy()
