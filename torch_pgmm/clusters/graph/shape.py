"""Tests of whether communities are groups at all, since modularity divides even one Gaussian."""

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from torch_pgmm.clusters.graph.projection import directions
from torch_pgmm.clusters.graph.tree import branches, joins
from torch_pgmm.runtime.devices import Random

VALLEY = 3**0.5  # the separation of the halves of a uniform distribution; those of a normal one have 1.32
VALLEY_ALLOWANCE = 2.0  # the least with which one Gaussian of 40 to 400 rows stays whole, as a rule
MOST_TESTED_ROWS, FEWEST_TESTED_ROWS = 512, 8  # of a group
TESTED_GROUPS = 8
FINER_Z_SCORE = 4.0  # standard errors


def without_false_borders(points: Tensor, graph: csr_array, labels: np.ndarray) -> np.ndarray:
    """The labels after joining, from the leaves of their tree up, all groups that have no valley between them."""
    values, tree, made = points.cpu().numpy(), joins(points, graph, labels), []
    largest = {group: (group, np.flatnonzero(labels == group)) for group in range(len(tree) + 1)}  # in each branch
    for left, right, resolution in tree:
        (first, rows), (second, others) = sorted((largest[left], largest.pop(right)), key=lambda part: -len(part[1]))
        if not has_valley(values[rows], values[others]):
            rows = np.concatenate([rows, others])
            made.append((first, second, resolution))
        largest[left] = first, rows
    # A chance valley between small groups may be gone once one of them has grown.
    return without_false_borders(points, graph, branches(made, len(tree) + 1)[labels]) if made else labels


def has_valley(larger: np.ndarray, smaller: np.ndarray) -> bool:
    """Whether |m1 - m2| / (s1 + s2) along the line through the two means, less what their noise adds, is wide.

    A small group that is cut from a tail is narrow, so it counts as no narrower than the larger one. The rows
    were grouped for being close, so the bar is 1 + VALLEY_ALLOWANCE / sqrt(rows in the smaller group) times VALLEY.
    """
    gap = larger.mean(0) - smaller.mean(0)
    noise = larger.var(0).sum() / max(len(larger) - 1, 1) * (1 + len(larger) / len(smaller))
    wide, narrow = (larger @ gap).std(), (smaller @ gap).std()
    return bool(gap @ gap - noise > VALLEY * (1 + VALLEY_ALLOWANCE / len(smaller) ** 0.5) * (wide + max(narrow, wide)))


def has_finer_structure(points: Tensor, labels: np.ndarray, random: Random) -> bool:
    """Whether rows are nearer in angle to their nearest neighbours than they would be in Gaussian groups.

    A group's surrogate has just its mean and covariance, but each row is a mix of all: the phases of the Fourier
    transform over the rows are drawn anew (Prichard and Theiler 1994). The largest groups are tested.
    """
    values, sizes, gains = points.cpu().numpy(), np.bincount(labels), []
    for group in np.argsort(-sizes, kind="stable")[:TESTED_GROUPS]:
        if sizes[group] >= FEWEST_TESTED_ROWS:
            rows = values[labels == group][random.permutation(sizes[group])[:MOST_TESTED_ROWS]]
            spectrum = np.fft.rfft(rows := rows - rows.mean(0), axis=0)
            phases = np.exp(2j * np.pi * random.permutation(len(spectrum)) / len(spectrum))
            surrogate = np.fft.irfft(spectrum * phases[:, None], len(rows), axis=0).astype(rows.dtype)
            gains.append(_nearness(rows) - _nearness(surrogate))
    gain = np.concatenate(gains or [np.zeros(1)])
    return bool(gain.mean() * len(gain) ** 0.5 > FINER_Z_SCORE * gain.std())


def _nearness(rows: np.ndarray) -> np.ndarray:
    units = directions(torch.from_numpy(rows))
    return (units @ units.T).fill_diagonal_(-1).amax(1).numpy()
