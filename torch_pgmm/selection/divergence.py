"""How much likelihood a mixture misses, at any scale: KL(rows || mixture) by nearest neighbours.

Hundreds of touching clusters look like one flat sheet to a few dozen components, and no split in two gains anything.
But a row's nearest neighbour lies within its cluster, and so is nearer than the mixture would have it.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torch_pgmm.density import queries
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.rows import Rows
from torch_pgmm.kernels import scoring
from torch_pgmm.runtime.devices import Random
from torch_pgmm.runtime.transfers import CPU, transferred
from torch_pgmm.selection.criterion import Criterion

POOL_ROWS, POOL_VALUES = 2**16, 2**18  # among which neighbours are sought. It takes a few rows of a cluster to see it
WINDOW_ROWS = 1024  # all distances are taken within a window, which is the rows nearest to one
LOOKS = (8, 32)  # windows: for a first look, and for a second if the first cannot decide
ABSENT, SIGNIFICANT, BEYOND_DOUBT = 1.0, 4.0, 8.0  # standard errors


def divergence(mixture: Mixture, criterion: Criterion, scale: Tensor, random: Random) -> float:
    """In nats for each of the criterion's rows, or 0 if it is not significant. Columns are in units of `scale`.

    With r the distance to a row's second neighbour, and w the weight of the two, w / r^d estimates the rows' density up
    to a constant (Kozachenko and Leonenko, 1987). So the mean of log(w / r^d) - log f(x) estimates the divergence from
    f. The same mean over draws from f gives the constant, with the bias of the estimate. Both are first blurred by the
    variance `floor`, since what is finer than that is out of any mixture's reach.
    """
    rows, floor = criterion.rows, criterion.floor
    size = min(POOL_ROWS, max(POOL_VALUES // rows.n_features, LOOKS[0] * WINDOW_ROWS))
    pool = _with_copies(rows, size, random) if criterion.repeats.are_rounded else rows.subsample(size, random)
    if not pool.values.is_cpu:  # the rest is many small steps
        parts, state, floor, scale = transferred([vars(pool), mixture.state(), floor, scale], CPU)
        pool, mixture = Rows(**parts), Mixture.from_state(state)
    pool = pool[~pool.values.isnan().any(1)] if pool.incomplete else pool
    if len(pool) < WINDOW_ROWS:
        return 0.0
    draws = queries.sample(mixture, len(pool), 0)[0].to(pool.values.dtype)
    blur = random.normal(*draws.shape, like=draws) * floor.sqrt().to(draws.dtype)
    samples = (
        replace(pool, values=pool.values + blur),
        Rows(draws + blur, pool.weights),
    )  # uneven weights bias both alike
    for n_windows in dict.fromkeys(min(count, len(pool) // WINDOW_ROWS) for count in LOOKS):
        centres = pool.values[random.subset(len(pool), n_windows, pool.device)]
        own, drawn = (_mean_log_ratio(mixture, each, centres, scale.to(centres.dtype)) for each in samples)
        standard_errors = (nats := own[0] - drawn[0]) / math.sqrt(own[1] + drawn[1] + 1e-30)
        if not ABSENT < standard_errors < BEYOND_DOUBT:
            break
    return nats if standard_errors > SIGNIFICANT else 0.0


def _with_copies(rows: Rows, size: int, random: Random) -> Rows:
    """Up to `size` observations. Without their copies, rows on a lattice would seem evenly spread."""
    sampling_weights = rows.all_sampling_weights()
    ends = (rows.all_weights() / sampling_weights).round().clamp(min=1).long().cumsum(0)
    total = int(ends[-1])
    index = torch.searchsorted(ends, random.subset(total, min(size, total), rows.device), right=True)
    return Rows(rows.values[index], sampling_weights[index], incomplete=rows.incomplete)


def _mean_log_ratio(mixture: Mixture, rows: Rows, centres: Tensor, scale: Tensor) -> list[float]:
    """The weighted mean of log(w / r^d) - log f(x) over the windows, and the variance of that mean."""
    weights, members, ratios = rows.all_weights() / rows.all_weights().mean(), [], []
    reaches = torch.cdist((centres - centres[0]) / scale, (rows.values - centres[0]) / scale)
    for centre, window in zip(centres, reaches.topk(WINDOW_ROWS, largest=False, sorted=False).indices, strict=True):
        points = (rows.values[window] - centre) / scale
        first, second = _two_nearest(points)
        squares = (points - points[second]).square().sum(1).clamp(min=torch.finfo(points.dtype).tiny)
        members.append(window)
        ratios.append((weights[window[first]] + weights[window[second]]).log() - rows.n_features / 2 * squares.log())
    index = torch.cat(members)
    ratio = torch.cat(ratios) - scoring.score(mixture, rows.values[index], "error", scoring.log_density)
    shares = weights[index] / weights[index].sum()
    mean = shares @ ratio
    # Windows overlap, and most neighbours are mutual, so there are fewer independent terms than there seem.
    repeats = 2 * (1 + len(index) / len(rows))
    return torch.stack([mean, repeats * shares.square() @ (ratio - mean).square()]).tolist()


def _two_nearest(points: Tensor) -> list[Tensor]:
    distances = torch.addmm(points.square().sum(1), points, points.T, alpha=-2)
    found = [torch.arange(len(points), device=points.device)]
    for _ in range(2):
        distances.scatter_(1, found[-1].unsqueeze(1), torch.inf)
        found.append(torch.from_numpy(distances.numpy().argmin(1)))  # several times as fast as torch's
    return found[1:]
