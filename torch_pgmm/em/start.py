"""Starting points for EM: a component for each group of K-means, or of Ward's hierarchy."""

import numpy as np
import torch
from torch import Tensor

from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.penalties import LogPenalty
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.seeding import LEAST_LEVEL_ROWS, MOST_SEEDS, ROWS_PER_CENTRE, k_means
from torch_pgmm.em.steps import m_step
from torch_pgmm.em.truncation import labelled_statistics
from torch_pgmm.runtime.devices import Random, median

LLOYD_ROUNDS = {"kmeans": 10, "kmeans++": 0}


def start_rows(n_components: int, n_features: int) -> int:
    """How many rows a start needs. More would cost time, and EM sees them all anyway."""
    return max(16384, 8 * n_components * min(n_features + 1, 64))


def initial_mixture(
    rows: Rows, n_components: int, like: Mixture, floor: Tensor, random: Random, method: str | np.ndarray = "kmeans"
) -> Mixture:
    """At most `n_components` components of the structure of `like`: no more than there are distinct rows.

    The `method` is a name, or the `ward_hierarchy` of these rows.
    """
    structure, rank = type(like.covariance), like.covariance.rank
    n_rows = start_rows(n_components, rows.n_features)
    if n_components > MOST_SEEDS:
        n_rows = min(n_rows, max(LEAST_LEVEL_ROWS, n_components * max(ROWS_PER_CENTRE, 4 * like.covariance.min_rows)))
    rows = rows.subsample(n_rows, random).distinct()
    (values, centre, scale), weights = _located(rows, floor), rows.all_weights()
    if structure.is_isotropic:  # the columns' units matter to it
        scale = scale.max().expand_as(scale)
    points = (values - centre) / scale
    if isinstance(method, str):
        centres, labels = k_means(points, weights, n_components, LLOYD_ROUNDS[method], random)
    else:
        centres, labels = _cut(method, points, n_components)
    covariance = structure.from_variances(scale.square().expand_as(centres), rank)
    mixture = Mixture(torch.ones_like(centres[:, 0]), centres * scale + centre, covariance).normalised()
    for _ in range(structure.estimate_rounds):
        mixture = m_step(labelled_statistics(mixture, values, weights, labels), mixture, LogPenalty(0), floor)
    return mixture.live()


def ward_hierarchy(rows: Rows, floor: Tensor) -> np.ndarray:
    """Ward's tree of distinct rows, on standardised principal components that are halfway whitened.

    A direction of little variance may well part the clusters, and so gets more of a say (Scrucca and Raftery, 2015).
    """
    from scipy.cluster.hierarchy import linkage  # slow to import

    values, centre, scale = _located(rows, floor)
    points = ((values - centre) / scale).cpu().double()
    # A few far rows would set the axes, so these are found on values that are held within 5 deviations.
    near = points.clamp(-5, 5)
    _, spreads, axes = torch.linalg.svd(near - near.mean(0), full_matrices=False)
    return linkage((points @ axes.T / (spreads + 1e-3 * spreads[0] + 1e-30).sqrt()).numpy(), "ward")


def _cut(hierarchy: np.ndarray, points: Tensor, n_groups: int) -> tuple[Tensor, Tensor]:
    """The groups' centres, and each point's group."""
    from scipy.cluster.hierarchy import fcluster

    steps = np.arange(len(hierarchy), dtype=float)  # in place of the heights, which may tie
    groups = fcluster(hierarchy, max(len(points) - n_groups, 0) - 0.5, "monocrit", monocrit=steps) - 1
    labels, sizes = torch.from_numpy(groups).long().to(points.device), torch.from_numpy(np.bincount(groups))
    sums = points.new_zeros(len(sizes), points.shape[1]).index_add_(0, labels, points)
    return sums / sizes.to(points.device).unsqueeze(1), labels


def _located(rows: Rows, floor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The values with their gaps at the median, and the columns' medians and scales."""
    values = rows.values.to(floor.dtype)
    centre = median(values, 0).nan_to_num()
    values = torch.where(values.isnan(), centre, values)
    return values, centre, _robust_scale(values - centre).maximum(floor.sqrt())


def _robust_scale(centred: Tensor) -> Tensor:
    """Standard deviations that one far row does not set, unless it is all that varies."""
    sizes = centred[:: max(len(centred) // 2048, 1)].abs()
    cap = sizes.topk(min(len(sizes) // 100 + 2, len(sizes)), dim=0).values[-1]
    return torch.where(cap > 0, sizes.minimum(cap), sizes).square().mean(0).sqrt()
