"""The few thousand points on which components are grouped."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.floor import variance_floor
from torch_pgmm.em.gaps import with_gaps_drawn
from torch_pgmm.kernels import scoring
from torch_pgmm.runtime.devices import Random

POINTS = 1400  # for each square root of K, as the borders between components multiply
MOST_POINTS = 6000  # bounds the time
FEWEST_EACH = 40  # points of a rare component, so that it has a shape
SMALLEST_CLUSTER = 5  # points. Fewer cannot show a shape, and go with the nearest component
FEWEST_DISTINCT = 512  # rows. Fewer may be a table of counts, whose repeats are drawn up to this many points
MOST_AXES = 16  # beyond this a k-d tree is slower than comparing all pairs
LEAST_SPREAD = 0.05  # the variance of the means along an axis that is kept, over that within the components
MOST_WHITENED = 256  # columns. Whitening takes their cube, so of more only the span of the means is looked at


@dataclass(frozen=True)
class Sample:
    """Points on the CPU, in coordinates where the average component is round and of unit width."""

    points: np.ndarray  # (n, axes), on the axes along which the means differ
    whitened: np.ndarray  # (n, more axes), on those and the next
    masses: np.ndarray  # (n,), the share of the data that each point stands for
    posterior: np.ndarray  # (K, n)
    labels: np.ndarray  # (n,), the likeliest component
    gaps: np.ndarray  # (K, K), the distances between the components' means

    def strays(self) -> list[tuple[int, int]]:
        """Each component without points, after the nearest one that has some."""
        hosts = np.unique(self.labels)
        nearest = hosts[self.gaps[hosts].argmin(0)].tolist()
        return [(host, index) for index, host in enumerate(nearest) if index not in hosts]


def draw_sample(mixture: Mixture, rows: Rows) -> Sample:
    """Rows in proportion to their weights, at even steps through each component's rows from its edge to its centre.

    That order, and so the sample, depends on neither a seed nor the order in which the rows came.
    Both arguments are on the CPU.
    """
    rows, random = rows.distinct(), Random(0)
    labels, _, densities = _array(scoring.score(mixture, rows.values, "marginalize", scoring.assignments)).T
    labels, weights = labels.astype(int), _array(rows.all_weights())
    shares, least = weights / weights.sum(), FEWEST_EACH * weights / np.bincount(labels, weights)[labels]
    copies = np.minimum(weights / _array(rows.all_sampling_weights()), np.maximum(FEWEST_DISTINCT * shares, least))
    size = min(POINTS * len(mixture) ** 0.5, MOST_POINTS)
    expected, order = np.minimum(np.maximum(size * shares, least), copies.clip(1)), np.lexsort((densities, labels))
    drawn = np.repeat(order, np.diff(np.floor(expected[order].cumsum() + 0.5), prepend=0).astype(int))
    values = rows.values[drawn]
    if rows.incomplete:
        chances = scoring.score(mixture, values, "marginalize", scoring.probabilities)
        chosen = (chances / -random.uniform(*chances.shape, like=chances).log()).nan_to_num().argmax(1)
        values = with_gaps_drawn(mixture, values, chosen, random)
    posterior = scoring.score(mixture, values, "error", scoring.probabilities).T.float().numpy()
    # Values on a lattice are spread over their cells, or each would be a peak.
    cell = variance_floor(rows).minimum(mixture.covariance.variances().amin(0)).sqrt()
    spread = values.double() + cell * random.normal(*values.shape, like=cell)
    sizes = np.bincount(labels := posterior.argmax(0))
    kept = np.flatnonzero(sizes[labels] >= min(SMALLEST_CLUSTER, sizes.max()))
    kept = kept.repeat(2) if len(kept) == 1 else kept  # a point needs a neighbour
    masses = (weights / expected)[drawn[kept]]
    whitened, centres, n_axes = _coordinates(mixture, spread[kept], labels[kept], masses := masses / masses.sum())
    return Sample(whitened[:, :n_axes], whitened, masses, posterior[:, kept], labels[kept], cdist(centres, centres))


def _coordinates(
    mixture: Mixture, values: Tensor, labels: np.ndarray, masses: np.ndarray
) -> tuple[np.ndarray, np.ndarray, int]:
    """The points and the means on Fisher's discriminant axes: those along which the components lie furthest apart.

    The count is of the leading axes along which the means differ.
    """
    weights, means, variances = (
        mixture.weights.double(),
        mixture.means.double(),
        mixture.covariance.variances().double(),
    )
    origin, unit = means[weights.argmax()], (weights @ variances).sqrt()
    values, means = (values - origin) / unit, (means - origin) / unit
    if values.shape[1] > min(len(values), MOST_WHITENED):
        span = torch.linalg.qr(means.T).Q
        values, means = values @ span, means @ span
    residuals, (n, d) = (values - means[labels]) * torch.from_numpy(masses).sqrt()[:, None], values.shape
    variances, axes = torch.linalg.eigh(residuals.T @ residuals)
    whitening = axes / (variances.clamp(min=0) + (d / (n + d)) ** 2).sqrt()  # few points make the least too small
    weights = torch.from_numpy(np.bincount(labels, masses, len(means)))  # without the strays
    offsets = (means - weights @ means) @ whitening * weights.sqrt()[:, None]
    _, spreads, axes = torch.linalg.svd(offsets)
    projection = whitening @ axes[:MOST_AXES].T
    return (values @ projection).numpy(), (means @ projection).numpy(), max(int((spreads**2 > LEAST_SPREAD).sum()), 2)


def _array(values: Tensor) -> np.ndarray:
    return values.double().numpy()
