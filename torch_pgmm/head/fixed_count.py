"""Keeps a class at a given number of components. A split or a birth there is paid for by the cheapest merge."""

from dataclasses import replace

import numpy as np

from torch_pgmm.head import moves
from torch_pgmm.head.host import Host
from torch_pgmm.head.pool import Pool
from torch_pgmm.head.prior import Prior
from torch_pgmm.runtime.devices import Random

SPLIT_GROWTH = 4  # new parts differ along one axis only, and gain several times as much once their shapes are learnt
PAIRS_TRIED = 4  # by Ward's criterion, which ignores the shapes; the loss of each is then worked out


def filled(pool: Pool, parents: np.ndarray, n_seeds: np.ndarray, prior: Prior, host: Host, random: Random) -> Pool:
    """With each of the `parents` replaced by its `n_seeds` seeds that are drawn from it, and that share its mass."""
    copies = pool[host.send(parents.repeat(n_seeds))]
    noise = random.normal(len(copies), copies.means.shape[1] + (copies.covariance.rank or 0), 1, like=copies.means)
    seeds = moves.seeds(copies, prior, copies.means + copies.covariance.colour(noise).squeeze(2))
    others = pool[host.send(np.setdiff1d(range(len(pool)), parents))]
    return replace(seeds, masses=copies.masses / host.send(n_seeds.repeat(n_seeds))).joined(others)


def trimmed(pool: Pool, members: np.ndarray, was_split: bool, prior: Prior, host: Host) -> Pool:
    """With the pair of `members` merged that loses the least likelihood.

    If there was a split, the last two members are its parts, and the merge may undo it.
    """
    own = pool[host.send(members)]
    if own.covariance.n_shared_parameters:  # what the components share says little of what each would lose
        scatter = own.scatter + own.covariance.unit_scatter()
        own = replace(own, covariance=own.covariance.untied().estimate(scatter, own.counts + 1, prior.floor))
    inverse_masses, pairs = 1 / host.read(own.masses), np.stack(np.triu_indices(len(members), 1))
    costs = moves.pair_distances(own.mixture, host)[*pairs] / inverse_masses[pairs].sum(0)
    pairs = pairs[:, costs.argsort(kind="stable")[:PAIRS_TRIED]]
    whole, losses = moves.merged(own[host.send(pairs[0])], own[host.send(pairs[1])])
    factors = np.where(was_split & (pairs[0] == len(members) - 2), SPLIT_GROWTH, 1)
    best = int(np.nan_to_num(host.read(losses) * factors, nan=np.inf).argmin())
    others = np.setdiff1d(range(len(pool)), members[pairs[:, best]])
    chosen = whole[best : best + 1]  # it goes first, as a background must stay last
    return replace(chosen, covariance=type(pool.covariance)(chosen.covariance.factor)).joined(pool[host.send(others)])
