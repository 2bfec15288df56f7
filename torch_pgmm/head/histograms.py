"""Whether a histogram is one Gaussian or two. The tables are small, so this runs on the host."""

from typing import NamedTuple

import numpy as np

VALLEY_WIDTHS = (3, 6, 12)  # in bins
VALLEY_DEPTH = 0.55  # of the lower peak: equal Gaussians 3.2 standard deviations apart
VALLEY_SIGNIFICANCE = 4.0  # in standard errors
OVERFLOW_BINS = 24  # an end bin holds a whole tail, and is spread over so many lest it pass for a peak
EM_ROUNDS = 8
LEAST_VARIANCE = 0.5  # in bins squared


class Halves(NamedTuple):
    """Two Gaussians for each of m histograms, in bins. Each field is (m, 2)."""

    shares: np.ndarray
    means: np.ndarray
    variances: np.ndarray


def valleys(histograms: np.ndarray) -> np.ndarray:
    """The place of the surest valley in each of (m, bins) histograms, or 0 where none is both deep and sure."""
    first, last = (histograms[:, [end]].repeat(OVERFLOW_BINS, 1) / OVERFLOW_BINS for end in (0, -1))
    totals = np.pad(np.hstack([first, histograms[:, 1:-1], last]).cumsum(1), ((0, 0), (1, 0)))
    scores, places = [], []
    for width in VALLEY_WIDTHS:
        boxes = totals[:, width:] - totals[:, :-width]
        peaks = np.minimum(np.maximum.accumulate(boxes, 1), np.maximum.accumulate(boxes[:, ::-1], 1)[:, ::-1])
        scores.append((peaks - boxes) / np.sqrt(peaks + boxes + 1) * (boxes < VALLEY_DEPTH * peaks))
        places.append((np.arange(boxes.shape[1]) + width / 2 + 1 - OVERFLOW_BINS).clip(1, histograms.shape[1] - 1))
    significance = np.hstack(scores)
    return np.hstack(places)[significance.argmax(1)] * (significance.max(1) > VALLEY_SIGNIFICANCE)


def most_gain(histograms: np.ndarray) -> np.ndarray:
    """The log-likelihood that any density could gain over one Gaussian, (m,)."""
    shares = histograms / histograms.sum(1, keepdims=True)
    return (histograms * (np.log(shares + 1e-30) - _log_single(histograms))).sum(1)


def two_gaussians(histograms: np.ndarray, cuts: np.ndarray) -> tuple[Halves, np.ndarray]:
    """The better fit from two starts, and its (m,) gain in log-likelihood over one Gaussian.

    One start is cut at the (m,) `cuts`, or at the mean where those are 0. The other is concentric.
    """
    centres, whole = _centres(histograms), moments(histograms[:, None])
    cuts = np.where(cuts > 0, cuts, whole.means[:, 0])[:, None]
    is_second = np.stack([centres > cuts, np.where(cuts == whole.means, _is_outer(centres, whole), centres > cuts)])
    posterior = np.stack([~is_second, is_second], axis=2).astype(float)  # (start, m, 2, bins)
    for _ in range(EM_ROUNDS):
        halves = moments(posterior * histograms[:, None])
        joint = np.exp(_log_joint(centres, halves)) + 1e-300
        posterior = joint / (density := joint.sum(2, keepdims=True))
    gains = (histograms * (np.log(density[:, :, 0]) - _log_single(histograms))).sum(2)
    best = gains.argmax(0), np.arange(len(histograms))
    return Halves(*(part[best] for part in halves)), gains[best]


def _centres(histograms: np.ndarray) -> np.ndarray:
    return np.arange(histograms.shape[-1]) + 0.5


def _is_outer(centres: np.ndarray, whole: Halves) -> np.ndarray:
    return (centres - whole.means) ** 2 > whole.variances


def moments(weights: np.ndarray) -> Halves:
    """From (..., parts, bins) weights."""
    centres, counts = _centres(weights), weights.sum(-1) + 1e-9
    means = weights @ centres / counts
    variances = np.maximum(weights @ centres**2 / counts - means**2, LEAST_VARIANCE)
    return Halves(counts / counts.sum(-1, keepdims=True), means, variances)


def _log_joint(centres: np.ndarray, parts: Halves) -> np.ndarray:
    shares, means, variances = (part[..., None] for part in parts)
    return np.log(shares / np.sqrt(2 * np.pi * variances)) - (centres - means) ** 2 / (2 * variances)


def _log_single(histograms: np.ndarray) -> np.ndarray:
    return _log_joint(_centres(histograms), moments(histograms[:, None]))[:, 0]
