"""Rows with many copies, such as stock answers and the zero vectors of empty texts."""

import numpy as np
import torch
from torch import Tensor

from torch_pgmm.clusters.graph.density import left_out_scores
from torch_pgmm.density.rows import Rows
from torch_pgmm.runtime.devices import median

MANY_COPIES = 8.0  # times those of the median row
MOST_COPIED_ROWS = 512  # that are tested, the most copied first
FENCE = 2.5  # interquartile ranges below the lower quartile, which is 4 standard deviations of a Gaussian
RAREST = 0.01  # the share of ordinary rows that may lie farther out, where the tails are heavier
SHORT_ROW = 0.1  # of the median length


def much_copied(rows: Rows) -> Tensor:
    """The indices of the distinct rows that have many more copies than most. Sampling weights are no copies."""
    copies = rows.all_weights() / rows.all_sampling_weights()
    top = copies.topk(min(MOST_COPIED_ROWS, len(rows)))
    return top.indices[top.values >= MANY_COPIES * median(copies, 0)]


def lie_far_out(rows: Rows, clusters: np.ndarray, is_copied: np.ndarray) -> np.ndarray:
    """(n,): whether each copied row, counted once, is an outlier of its cluster, by its density when it is left out.

    A row at the origin is one too. Where rows have one length it is nearer to every mean than the members are.
    """
    once = Rows(rows.values, incomplete=rows.incomplete)
    scores = left_out_scores(once, torch.from_numpy(clusters).to(rows.device)).cpu().numpy()
    lengths = rows.values.nan_to_num().norm(dim=1).cpu().numpy()
    if not len(ordinary := scores[~is_copied & np.isfinite(scores)]):
        return np.zeros_like(is_copied)
    rarest, low, high = np.quantile(ordinary, [RAREST, 0.25, 0.75])
    is_far = scores < min(rarest, low - FENCE * (high - low))
    return is_copied & (is_far | (lengths < SHORT_ROW * np.median(lengths)))
