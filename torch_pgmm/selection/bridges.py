"""Cuts the components that lie across a void between clusters.

The far tails of a skewed column are too few for each cluster to pay for a component of them. So the criterion pools
the tails of all clusters in one, though another column shows plainly where each of its rows belongs.
"""

from dataclasses import replace
from functools import reduce

import torch
from torch import Tensor

from torch_pgmm.density.covariance import Diagonal
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.gaps import with_gaps_drawn
from torch_pgmm.kernels import scoring
from torch_pgmm.runtime.devices import Random
from torch_pgmm.runtime.transfers import CPU, transferred

BRIDGE_WIDTH = 3.0  # times the typical deviation in a column: the least that spans two clusters 6 deviations apart
VOID_DEPTH = 3.8  # nats by which the density falls in a void, as it does halfway between those two


def without_bridges(mixture: Mixture, rows: Rows, floor: Tensor, max_components: int | None) -> Mixture:
    """Each bridge as one component for each side, which share a covariance. Without any, the same object.

    A bridge is wide in some column, where its rows follow the narrow components better than they follow the bridge.
    """
    host = Mixture.from_state(transferred(mixture.state(), CPU))
    variances, by_weight = host.covariance.variances(), host.weights.cumsum(0)[:-1]
    typical = variances[torch.searchsorted(by_weight, torch.linspace(0.01, 0.99, 49, device=CPU))].median(0).values
    is_wide, suspects = variances > BRIDGE_WIDTH**2 * typical, []
    for column in is_wide.any(0).nonzero()[:, 0].tolist():
        marginal = Mixture(host.weights, host.means[:, [column]], Diagonal.from_variances(variances[:, [column]]))
        voids = _voids(narrow := marginal[~is_wide[:, column]].normalised())
        spans = ((voids - marginal.means).abs() < 2 * marginal.covariance.factor).any(1) & is_wide[:, column]
        suspects += [
            (index, column, marginal[index : index + 1], narrow, voids) for index in spans.nonzero()[:, 0].tolist()
        ]
    if not suspects:
        return mixture
    labels = scoring.score(mixture, rows.values, "marginalize", scoring.labels)
    room, pieces = (max_components or len(rows)) - len(mixture), dict[int, Mixture]()
    for index, column, marginal, narrow, voids in suspects:
        own = rows[labels == index]
        values = with_gaps_drawn(mixture, own.values.to(floor.dtype), labels[labels == index], Random(index))
        points = values[:, column].cpu().contiguous()
        gain = (_log_density(narrow, points) - _log_density(marginal.normalised(), points)).sum()
        sides = torch.searchsorted(voids, points).unique(return_inverse=True)[1].to(values.device)
        if index not in pieces and gain > VOID_DEPTH and 0 < (n_cuts := int(sides.max())) <= room:
            room, pieces[index] = (
                room - n_cuts,
                _pieces(mixture[index : index + 1], replace(own, values=values), sides, floor),
            )
    if not pieces:
        return mixture
    return mixture.replaced(torch.tensor(list(pieces), device=floor.device), reduce(Mixture.joined, pieces.values()))


def _voids(marginal: Mixture) -> Tensor:
    """The points halfway between neighbouring means at which the density of one column is far below that at both."""
    means = marginal.means[:, 0].sort().values
    middles, heights = (means[1:] + means[:-1]) / 2, _log_density(marginal, means)
    return middles[_log_density(marginal, middles) < heights[1:].minimum(heights[:-1]) - VOID_DEPTH]


def _log_density(marginal: Mixture, points: Tensor) -> Tensor:
    return marginal.log_joint(points - marginal.means.unsqueeze(2)).logsumexp(0)


def _pieces(bridge: Mixture, rows: Rows, sides: Tensor, floor: Tensor) -> Mixture:
    members = torch.nn.functional.one_hot(sides).T * rows.all_weights()
    counts, covariance = members.sum(1), bridge.covariance.untied()
    means = members @ rows.values / counts.unsqueeze(1)
    residuals = (rows.values - means[sides]).T.unsqueeze(0)
    for _ in range(covariance.estimate_rounds):
        # One row's worth of the bridge's own spread keeps a few rows from giving a flat covariance.
        scatter = covariance.scatter(residuals, rows.all_weights().unsqueeze(0)) + covariance.unit_scatter()
        covariance = covariance.estimate(scatter, 1 + counts.sum(0, keepdim=True), floor)
    # A blend keeps to what the structure shares.
    covariance = bridge.covariance.blend(
        type(bridge.covariance)(covariance.factor), torch.ones_like(counts[:1]), 0 * means[:1]
    )
    return Mixture(bridge.weights * counts / counts.sum(), means, covariance[torch.zeros_like(sides[: len(counts)])])
