"""The points on which components are grouped."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.sparse import csr_array, vstack
from scipy.spatial.distance import cdist
from torch import Tensor

from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.floor import variance_floor
from torch_pgmm.em.gaps import with_gaps_drawn
from torch_pgmm.kernels import Kernel, scoring
from torch_pgmm.runtime.devices import Random

POINTS_PER_ROOT = 1400  # for each square root of K, as the borders between components multiply
PROPORTIONAL_POINTS = 6000  # at most, that are shared out in proportion to the weights. It bounds the time
COMPONENT_POINTS = 40  # at least, so that a rare component has a shape
ALL_COMPONENT_POINTS = 20_000  # their total, as long as that leaves each more than the smallest cluster
NEGLIGIBLE_LOG_ODDS = 9.0  # against the likeliest component, beyond which a posterior counts as 0
SMALLEST_CLUSTER = 5  # points. Fewer cannot show a shape, and go with the nearest component
FEWEST_DISTINCT_ROWS = 512  # rows. Fewer may be a table of counts, whose repeats are drawn up to this many points
MOST_AXES = 16  # beyond this a k-d tree is slower than comparing all pairs
LEAST_SPREAD = 0.05  # the variance of the means along an axis that is kept, over that within the components
MOST_WHITENED_COLUMNS = 256  # columns. Whitening takes their cube, so of more only the span of the means is looked at


@dataclass(frozen=True)
class Sample:
    """Points on the CPU, in coordinates where the average component is round and of unit width."""

    points: np.ndarray  # (n, axes), on the axes along which the means differ
    whitened: np.ndarray  # (n, more axes), on those and the next
    masses: np.ndarray  # (n,), the share of the data that each point stands for
    posterior: csr_array  # (K, n), without its negligible entries
    labels: np.ndarray  # (n,), the likeliest component
    centres: np.ndarray  # (K, more axes), the components' means

    def members(self) -> list[np.ndarray]:
        """The indices of each component's points."""
        ends = np.bincount(self.labels, minlength=len(self.centres)).cumsum()
        return np.split(self.labels.argsort(kind="stable"), ends[:-1])

    def strays(self) -> list[tuple[int, int]]:
        """Each component without points, after the nearest one that has some."""
        hosts = np.unique(self.labels)
        strays = np.setdiff1d(np.arange(len(self.centres)), hosts)
        nearest = hosts[cdist(self.centres[strays], self.centres[hosts]).argmin(1)]
        return list(zip(nearest.tolist(), strays.tolist(), strict=True))


def draw_sample(mixture: Mixture, rows: Rows) -> Sample:
    """Rows in proportion to their weights, at even steps through each component's rows from its edge to its centre.

    That order, and so the sample, depends on neither a seed nor the order in which the rows came.
    Both arguments are on the CPU.
    """
    rows, random = rows.distinct(), Random(0)
    labels, _, densities = _array(scoring.score(mixture, rows.values, "marginalize", scoring.assignments)).T
    labels, weights = labels.astype(int), _array(rows.all_weights())
    each = min(COMPONENT_POINTS, max(ALL_COMPONENT_POINTS / len(mixture), 1.5 * SMALLEST_CLUSTER))
    shares, least = weights / weights.sum(), each * weights / np.bincount(labels, weights)[labels]
    copies = np.minimum(weights / _array(rows.all_sampling_weights()), np.maximum(FEWEST_DISTINCT_ROWS * shares, least))
    size = min(POINTS_PER_ROOT * len(mixture) ** 0.5, PROPORTIONAL_POINTS)
    expected, order = np.minimum(np.maximum(size * shares, least), copies.clip(1)), np.lexsort((densities, labels))
    drawn = np.repeat(order, np.diff(np.floor(expected[order].cumsum() + 0.5), prepend=0).astype(int))
    values = rows.values[drawn]
    if rows.incomplete:

        def draw_component(kernel: Kernel, chunk: Tensor) -> Tensor:
            return kernel.draw(chunk, random.uniform(len(chunk), like=chunk))[0]

        values = with_gaps_drawn(mixture, values, scoring.score(mixture, values, "marginalize", draw_component), random)
    posterior, labels = _sparse_posterior(mixture, values)
    # Values on a lattice are spread over their cells, or each would be a peak.
    cell = variance_floor(rows).minimum(mixture.covariance.variances().amin(0)).sqrt()
    spread = values.double() + cell * random.normal(*values.shape, like=cell)
    sizes = np.bincount(labels)
    kept = np.flatnonzero(sizes[labels] >= min(SMALLEST_CLUSTER, sizes.max()))
    kept = kept.repeat(2) if len(kept) == 1 else kept  # a point needs a neighbour
    masses = (weights / expected)[drawn[kept]]
    whitened, centres, n_axes = _coordinates(mixture, spread[kept], labels[kept], masses := masses / masses.sum())
    return Sample(whitened[:, :n_axes], whitened, masses, posterior[kept].T.tocsr(), labels[kept], centres)


def _sparse_posterior(mixture: Mixture, values: Tensor) -> tuple[csr_array, np.ndarray]:
    """The (n, K) posterior of complete rows, and their likeliest components. No dense (n, K) matrix is held."""
    parts = []

    def likeliest(kernel: Kernel, chunk: Tensor) -> Tensor:
        logits = kernel.logits(chunk).numpy()
        top = logits.max(0)
        components, points = np.divmod(np.flatnonzero(logits >= top - NEGLIGIBLE_LOG_ODDS), len(chunk))
        odds, best = np.exp(logits[components, points] - top[points]), np.zeros(len(chunk), np.int64)
        best[points[odds == 1]] = components[odds == 1]
        parts.append(csr_array((odds / np.bincount(points, odds)[points], (points, components)), logits.T.shape))
        return torch.from_numpy(best)

    labels = scoring.score(mixture, values, "error", likeliest)
    return csr_array(vstack(parts)), labels.numpy()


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
    if values.shape[1] > min(len(values), MOST_WHITENED_COLUMNS):
        span = torch.linalg.qr(means.T).Q
        values, means = values @ span, means @ span
    residuals, (n, d) = (values - means[labels]) * torch.from_numpy(masses).sqrt()[:, None], values.shape
    variances, axes = torch.linalg.eigh(residuals.T @ residuals)
    whitening = axes / (variances.clamp(min=0) + (d / (n + d)) ** 2).sqrt()  # few points make the least too small
    weights = torch.from_numpy(np.bincount(labels, masses, len(means)))  # without the strays
    offsets = (means - weights @ means) @ whitening * weights.sqrt()[:, None]
    _, spreads, axes = torch.linalg.svd(offsets, full_matrices=len(offsets) < d)
    projection = whitening @ axes[:MOST_AXES].T
    return (values @ projection).numpy(), (means @ projection).numpy(), max(int((spreads**2 > LEAST_SPREAD).sum()), 2)


def _array(values: Tensor) -> np.ndarray:
    return values.double().numpy()
