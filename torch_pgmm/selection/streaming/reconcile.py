"""Joins what a review found on the reservoir with what the running statistics know of all rows."""

import math

import torch
from torch import Tensor

from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.rows import Rows
from torch_pgmm.selection.criterion import summarise

MOST_VALUES = 2**22  # held at once


def reconcile(found: Mixture, running: Mixture, running_weight: float, rows: Rows) -> tuple[Mixture, Tensor]:
    """The components of `found`, and the weight of `rows` in each.

    Where one differs from a running component by no more than sampling explains, the running one is the better
    estimate of it, and takes its place. For component k let n_k be the weight of its rows, and v_k the mean number of
    rows that each stands for, less 1. Let j be the nearest running component, and m_j its weight in rows. If both
    describe one cluster, the deviance

        G = 2 n_k KL(N_k || N_j) + (n_k - m_j)^2 / n_k

    is about v_k times chi-squared with the D parameters of a component as degrees of freedom. The two agree if G is
    within 3 standard deviations of that, G < v_k (D + 3 sqrt(2 D)), and the counts within 4: (n_k - m_j)^2 < 16 v n_k.
    """
    if not len(rows):
        return found, found.weights
    summary = summarise(found, rows, with_entropy=False)
    counts, sampling_variance = summary.counts, summary.sampling_weights - 1
    if type(found.covariance) is not type(running.covariance):
        return found, counts
    size = max(MOST_VALUES // (found.n_features * max(found.n_features, 2 * len(running))), 1)
    parts = [_nearest(found[first : first + size], running) for first in range(0, len(found), size)]
    divergences, partners = (torch.cat(part) for part in zip(*parts, strict=True))
    running_counts = running.weights[partners] * running_weight
    degrees = 1 + found.n_features + found.covariance.untied().n_own_parameters
    deviance = 2 * counts * divergences + (counts - running_counts) ** 2 / counts
    agrees = deviance < sampling_variance * (degrees + 3 * math.sqrt(2 * degrees))
    agrees &= (counts - running_counts) ** 2 < 16 * sampling_variance * counts
    own = torch.arange(len(found), device=agrees.device)
    chosen = found.joined(running)[torch.where(agrees, len(found) + partners, own)]
    is_shared = found.covariance.n_shared_parameters and not agrees.all()  # two estimates of it cannot be mixed
    covariance = found.covariance if is_shared else chosen.covariance
    return Mixture(found.weights, chosen.means, covariance), running_counts.where(agrees, counts)


def _nearest(found: Mixture, running: Mixture) -> tuple[Tensor, Tensor]:
    """For each component, the least KL divergence to the two running ones that best explain its mean, and that one."""
    affinity = running.log_joint(found.means.T - running.means.unsqueeze(2))
    partners, width = (
        affinity.topk(min(2, len(running)), dim=0).indices,
        found.n_features + (found.covariance.rank or 0),
    )
    root = found.covariance.colour(
        torch.eye(width, dtype=affinity.dtype, device=affinity.device).expand(len(found), -1, -1)
    )
    divergences = []
    for other in (running[each] for each in partners):
        spread = torch.cat([root, (found.means - other.means).unsqueeze(2)], dim=2)
        squares = other.covariance.whiten(spread).square().sum((1, 2))
        divergences.append((squares - found.n_features + other.covariance.log_det() - found.covariance.log_det()) / 2)
    least, place = torch.stack(divergences).min(0)
    return least, partners.gather(0, place.unsqueeze(0))[0]
