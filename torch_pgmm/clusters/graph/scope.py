"""Which rows the neighbour graph is for."""

import torch
from torch import Tensor

from torch_pgmm.clusters.graph.projection import balanced, centred, leading_subspace, local_moments
from torch_pgmm.density.rows import Rows
from torch_pgmm.runtime.devices import Random

HIGH_DIMENSION = 20.0  # on public tables of 20 to 27 the graph and the criterion's search do alike
FEWEST_GRAPH_ROWS, PROBED_ROWS = 32, 512
MANY_SCALES = 0.8  # see `_scale_spread`: embeddings and single cells have 0.2 to 0.5, word counts 1, image patches 2
ROWS_FOR_SCALES = 10  # for each column, with which components can have covariances of their own
SCALE_NEIGHBOUR = 5  # far enough that near copies of a row do not count


def may_suit_graph(n_features: int) -> bool:
    return n_features > HIGH_DIMENSION


def suits_graph(rows: Rows, random: Random) -> bool:
    """Whether distinct rows are of high dimension, and differ in place more than in scale.

    The dimension is the geometric mean of the number of columns and (tr C)^2 / tr C^2, for the `local_moments` C.
    Rows of many scales, such as image patches, are what free covariances describe well. Their spread of scales is
    taken both in the columns' own units and in balanced ones, so that one wide column does not decide.
    """
    if not may_suit_graph(rows.n_features) or len(rows) < FEWEST_GRAPH_ROWS:
        return False
    values = rows.values[random.subset(len(rows), min(len(rows), PROBED_ROWS), rows.device)]
    moments = local_moments(leading_subspace(points := balanced(values), random))
    if not rows.n_features * moments.trace() ** 2 > HIGH_DIMENSION**2 * moments.square().sum():
        return False
    if len(rows) < ROWS_FOR_SCALES * rows.n_features:
        return True
    return _scale_spread(points) * _scale_spread(centred(values)) < MANY_SCALES**2


def _scale_spread(points: Tensor) -> float:
    """The interquartile range of the log distance to a near neighbour."""
    norms = points.square().sum(1)
    squares = torch.addmm(norms + norms.unsqueeze(1), points, points.T, alpha=-2).clamp(min=1e-30)
    scales = (squares.topk(1 + SCALE_NEIGHBOUR, largest=False).values[:, -1].log() / 2).sort().values
    return float(scales[3 * len(scales) // 4] - scales[len(scales) // 4])
