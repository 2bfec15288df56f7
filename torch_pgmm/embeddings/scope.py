"""Which rows the neighbour graph is for."""

import torch

from torch_pgmm.density.rows import Rows
from torch_pgmm.embeddings.projection import balanced, leading_subspace, local_moments
from torch_pgmm.runtime.devices import Random

HIGH_DIMENSION = 25.0  # tables of measurements stay below it, and 30 principal components of embeddings are above
FEWEST_ROWS, PROBED_ROWS = 32, 512
MANY_SCALES = 1.0  # the interquartile range of log distances to neighbours: embeddings have 0.1 to 0.4, patches 2
ROWS_FOR_SCALES = 10  # for each column, with which components can have covariances of their own
SCALE_NEIGHBOUR = 5  # far enough that near copies of a row do not count


def may_suit_graph(n_features: int) -> bool:
    return n_features > HIGH_DIMENSION


def suits_graph(rows: Rows, random: Random) -> bool:
    """Whether distinct rows are of high dimension, and differ in place more than in scale.

    The dimension is the geometric mean of the number of columns and (tr C)^2 / tr C^2, for the `local_moments` C.
    Rows of many scales, such as image patches, are what free covariances describe well.
    """
    if not may_suit_graph(rows.n_features) or len(rows) < FEWEST_ROWS:
        return False
    points = balanced(rows.values[random.subset(len(rows), min(len(rows), PROBED_ROWS), rows.device)])
    moments = local_moments(leading_subspace(points, random))
    if not rows.n_features * moments.trace() ** 2 > HIGH_DIMENSION**2 * moments.square().sum():
        return False
    norms = points.square().sum(1)
    squares = torch.addmm(norms + norms.unsqueeze(1), points, points.T, alpha=-2).clamp(min=1e-30)
    scales = (squares.topk(1 + SCALE_NEIGHBOUR, largest=False).values[:, -1].log() / 2).sort().values
    spread = scales[3 * len(scales) // 4] - scales[len(scales) // 4]
    return len(rows) < ROWS_FOR_SCALES * rows.n_features or bool(spread < MANY_SCALES)
