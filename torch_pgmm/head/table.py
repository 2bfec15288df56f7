"""What a review knows of the components, as arrays on the host."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch

from torch_pgmm.head.classes import UNLABELLED
from torch_pgmm.head.expectation import far_distance
from torch_pgmm.head.histograms import COUNT, DISTANCE, FAR, ROW
from torch_pgmm.head.host import Host
from torch_pgmm.head.pool import Pool

STARVED_RATIO, STARVED_ROWS = 4, 3  # a window with under a quarter of its expected rows, by 3 rows, is no chance
LEAST_PRICE = 15.0  # in log-likelihood: above what chance gains in any of the many histograms of a long run
FIRST_WINDOW, LAST_WINDOWS = 32, (128, 1024)  # in rows, doubling up to a component's count within these
BROAD, LIGHT = 16.0, 0.25  # a background has this many times the median variance, and at most this share of the rows


@dataclass
class Table:
    """One row for each of K components. A review changes it as it decides."""

    groups: np.ndarray  # the class + 1, so 0 for no class
    masses: np.ndarray
    counts: np.ndarray
    rounds: np.ndarray  # of 2-means
    histograms: np.ndarray  # (K, N_BINS), of the window's rows
    sides: np.ndarray  # (K, 3): the window's rows that are left of the cut, right of it, and far
    far_distances: np.ndarray  # the summed squared distances of the far ones
    tail_gains: np.ndarray  # of the component's class; 0 for no class
    is_due: np.ndarray  # whether the window is full
    is_starved: np.ndarray  # whether it has had far fewer rows than the weight predicts
    is_diffuse: np.ndarray  # whether it is no group: far broader than the median row's, light, and over the centre
    is_kept: np.ndarray
    broad_log_det: float
    log_rows: float
    price: float  # of a component in BIC: D_f log(N) / 2

    @classmethod
    def read(cls, pool: Pool, host: Host, with_tails: bool) -> Self:
        """In one wait."""
        windows, d = pool.windows, pool.means.shape[1]
        offsets = pool.covariance.whiten((pool.mixture.weights @ pool.means - pool.means).unsqueeze(2))
        figures = [pool.classes, pool.masses, pool.counts, windows.rounds, windows.expected]
        figures += [pool.covariance.log_det(), offsets.square().sum((1, 2))]
        parts = [torch.stack(figures, dim=1), *windows.sums[:, :, :ROW].unbind(1), windows.histograms]
        figures_read, sums, histograms = np.split(host.read(torch.cat(parts, dim=1)), [7, 7 + 3 * ROW], axis=1)
        classes, masses, counts, rounds, expected, log_dets, from_centre = figures_read.T
        groups, sums = classes.astype(int) - UNLABELLED, sums.reshape(-1, 3, ROW)
        sides, near, log_rows = sums[:, :, COUNT], sums[:, :FAR].sum(1), math.log(max(masses.sum(), 2))
        longest = counts.clip(LAST_WINDOWS[0], max(LAST_WINDOWS[1], 2 * d))
        order, shares = log_dets.argsort(), masses / masses.sum()
        broad_log_det = log_dets[order[(shares[order].cumsum() > 0.5).argmax()]] + d * math.log(BROAD)
        return cls(
            groups,
            masses,
            counts,
            rounds,
            histograms,
            sides,
            far_distances=sums[:, FAR, DISTANCE],
            tail_gains=_tail_gains(near, groups, d) * with_tails,
            is_due=sides.sum(1) >= np.minimum(FIRST_WINDOW * 2**rounds, longest),
            is_starved=expected > STARVED_RATIO * (sides.sum(1) + STARVED_ROWS),
            is_diffuse=(log_dets > broad_log_det) & (shares < LIGHT) & (groups == 0) & (from_centre < far_distance(d)),
            is_kept=np.ones(len(pool), dtype=bool),
            broad_log_det=broad_log_det,
            log_rows=log_rows,
            price=max(pool.mixture.parameters_each * log_rows / 2, LEAST_PRICE),
        )

    def sizes(self) -> np.ndarray:
        """The number of kept components in each group."""
        return np.bincount(self.groups[self.is_kept])


def _tail_gains(sums: np.ndarray, groups: np.ndarray, d: int) -> np.ndarray:
    """What a class's mean row would gain if each row had a scale of its own, less the 1/2 that a Gaussian's gains.

    For the squared distances D of a component's rows that is d (log mean D - mean log D) / 2.
    """
    counts, distances, logs = sums.T
    gains = (d * (counts * np.log((distances / counts.clip(min=1e-3)).clip(min=1e-3)) - logs) - counts) / 2
    return (np.bincount(groups, gains) / np.bincount(groups, counts).clip(min=1))[groups] * (groups > 0)
