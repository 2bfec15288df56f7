"""Joins what a review found on the reservoir with what the running statistics know of all rows."""

import math

import torch
from torch import Tensor

from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.steps import log_joints
from torch_pgmm.kernels import normalise_


def reconcile(found: Mixture, running: Mixture, running_weight: float, rows: Rows) -> tuple[Mixture, Tensor]:
    """The components of `found`, and the weight of `rows` in each.

    Where one differs from a running component by no more than sampling explains, the running one is the better
    estimate of it, and takes its place. For component k let r_ik be the rows' weighted responsibilities, n_k their sum,
    and v_k the mean number of rows that each stands for, less 1. Let j be the running component that fits those rows
    best, and m_j its weight in rows. If both describe one cluster, the deviance

        G = 2 sum_i r_ik log(N(x_i; k) / N(x_i; j)) + (n_k - m_j)^2 / n_k

    is about v_k times chi-squared with the D parameters of a component as degrees of freedom. The two agree if G is
    within 3 standard deviations of that, G < v_k (D + 3 sqrt(2 D)), and the counts within 4: (n_k - m_j)^2 < 16 v n_k.
    """
    if not len(rows):
        return found, found.weights
    size, both = len(found), found.joined(running).normalised()
    sums, fits = found.means.new_zeros(size, 2), found.means.new_zeros(size, len(both))
    for chunk, log_joint in log_joints(both, rows):
        part, log_joint = rows[chunk], log_joint.to(sums.dtype)
        posterior = log_joint[:size].clone()
        normalise_(posterior, part.all_weights())
        sums += torch.stack([posterior.sum(1), posterior @ part.all_sampling_weights()], dim=1)
        fits += posterior @ (log_joint - both.weights.log().unsqueeze(1)).T
    counts = sums[:, 0].clamp(min=1e-30)
    sampling_variance = sums[:, 1] / counts - 1
    best_fits, partners = fits[:, size:].max(1)
    running_counts, degrees = (running.weights[partners] * running_weight, found.covariance.untied().n_own_parameters)
    degrees += 1 + found.n_features
    deviance = 2 * (fits.diagonal() - best_fits) + (counts - running_counts) ** 2 / counts
    agrees = deviance < sampling_variance * (degrees + 3 * math.sqrt(2 * degrees))
    agrees &= (counts - running_counts) ** 2 < 16 * sampling_variance * counts
    chosen = both[torch.where(agrees, size + partners, torch.arange(size, device=agrees.device))]
    return chosen.with_weights(found.weights), running_counts.where(agrees, counts)
