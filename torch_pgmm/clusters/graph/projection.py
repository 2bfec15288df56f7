"""Rows as points on their leading principal axes."""

import torch
from torch import Tensor

from torch_pgmm.clusters.graph.graph import nearest_neighbours
from torch_pgmm.runtime.devices import Random, eigh, median, widest_dtype

AXES = 128  # on public embeddings 64 and 256 find the same clusters; the neighbour search costs in proportion
WIDEST_COLUMN = 4.0  # in standard deviations of the median column: more than in embeddings, less than in mixed units
LOUDEST_AXIS = 4.0  # in the median variance among neighbours; public embeddings have a few axes above it
SUBSPACE_ROUNDS, PILOT_ROWS = 2, 1024


def projected(values: Tensor, random: Random) -> Tensor:
    """(n, d) values with NaN for gaps -> (n, at most AXES) points in float32."""
    return leading_subspace(balanced(values), random)


def centred(values: Tensor) -> Tensor:
    """In float32 and within 1 of the origin, with 0 for gaps."""
    offsets = (values - values.nanmean(0)).nan_to_num_()
    return offsets.div_(offsets.abs().amax().clamp(min=torch.finfo(values.dtype).tiny)).float()


def balanced(values: Tensor) -> Tensor:
    """`centred`. Columns keep their units, but none counts for more than a few median ones."""
    spreads = (offsets := centred(values)).square().mean(0).sqrt()
    typical = median(spreads.where(spreads > 0, torch.nan), 0).nan_to_num(1)
    return offsets.div_(spreads.maximum(WIDEST_COLUMN * typical))


def leading_subspace(offsets: Tensor, random: Random) -> Tensor:
    """The coordinates in it, by subspace iteration (Halko, Martinsson and Tropp 2011)."""
    if offsets.shape[1] <= AXES:
        return offsets
    axes = random.normal(offsets.shape[1], AXES, like=offsets)
    for _ in range(SUBSPACE_ROUNDS):
        wide = (offsets.T @ (offsets @ axes)).to(widest_dtype(offsets.device))
        squares, turn = eigh(wide.T @ wide)
        is_spanned = squares > 10 * torch.finfo(wide.dtype).eps * squares[-1]
        axes = (wide @ (turn * squares.rsqrt().where(is_spanned, 0))).to(offsets.dtype)
    return offsets @ axes


def damped(points: Tensor) -> Tensor:
    """Shrunk along axes in which even neighbours differ widely, such as style or lighting: they tell no groups apart.

    An axis whose variance among neighbours is v > LOUDEST_AXIS times the median is scaled by LOUDEST_AXIS / v.
    The result is on its principal axes, the widest first.
    """
    variances, axes = eigh(local_moments(points))
    typical = median(variances.where(variances > 1e-3 * variances[-1], torch.nan), 0).nan_to_num(1)
    points = points @ (axes / (variances / (LOUDEST_AXIS * typical)).clamp(min=1))
    return points @ eigh(points.T @ points)[1].flip(1)


def local_moments(points: Tensor) -> Tensor:
    """The (r, r) second moments of the directions from rows to their two nearest neighbours in angle."""
    stride = max(len(points) // PILOT_ROWS, 1)
    neighbours = nearest_neighbours(directions(points), 2, stride)
    steps = directions((points[neighbours] - points[::stride].unsqueeze(1)).flatten(0, 1))
    return steps.T @ steps / len(steps)


def directions(points: Tensor) -> Tensor:
    """Each row at length 1, or 0."""
    return points / points.norm(dim=1, keepdim=True).clamp(min=1e-20)


def group_means(points: Tensor, groups: Tensor, n_groups: int) -> tuple[Tensor, Tensor]:
    """The (n_groups, r) means of (n, r) points, and the groups' sizes."""
    sizes = points.new_zeros(n_groups).index_add_(0, groups, points.new_ones(len(points)))
    sums = points.new_zeros(n_groups, points.shape[1]).index_add_(0, groups, points)
    return sums / sizes.clamp(min=1).unsqueeze(1), sizes
