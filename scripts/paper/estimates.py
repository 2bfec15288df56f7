"""Our counterparts of the paper's tables, and how far from them they lie."""

from dataclasses import dataclass

import numpy as np

from paper import published, samples
from paper.components import Components
from paper.settings import Setting
from paper.store import Result


@dataclass(frozen=True)
class Comparison:
    ours: np.ndarray  # (runs, components, 5)
    paper: np.ndarray  # (components, 5, 2): the mean and the standard deviation
    truth: np.ndarray | None  # (components, 5)

    @property
    def summary(self) -> np.ndarray:
        """Ours in the layout of `paper`. One run has no standard deviation."""
        spread = self.ours.std(0, ddof=1) if len(self.ours) > 1 else np.full(self.ours.shape[1:], np.nan)
        return np.stack([self.ours.mean(0), spread], -1)

    @property
    def distances(self) -> np.ndarray:
        """From each of our means to the nearer of the paper's and the truth, in the paper's standard deviations."""
        targets = [self.paper[..., 0]] if self.truth is None else [self.paper[..., 0], self.truth]
        return np.abs(self.ours.mean(0) - np.array(targets)).min(0) / self.paper[..., 1]


def compare_simulation(setting: Setting, runs: list[Result]) -> Comparison | None:
    """Over the runs with the true K, if there are any."""
    truth = Components.of(samples.truth(setting.data))
    paper = np.array(published.SIMULATIONS[setting.data, setting.max_components, setting.penalty])
    # The paper lists the larger eigenvalue first in Example I, and last in Example II.
    direction = -1 if setting.data == "Example I" else 1

    def cells(components: Components) -> np.ndarray:
        eigenvalues = np.linalg.eigvalsh(components.covariances)[:, ::direction]
        return np.column_stack([components.weights, components.means, eigenvalues])

    ours = [cells(components) for components in _matched(runs, truth)]
    return Comparison(np.array(ours), paper, cells(truth)) if ours else None


def compare_segmentation(runs: list[Result]) -> Comparison | None:
    """Over the runs with five components, if there are any."""
    paper = np.array(published.SEGMENTS)
    values = paper[..., 0]
    # Table 5 gives no correlations, so the components to match are taken as uncorrelated.
    reference = Components(values[:, 0], values[:, 1:3], values[:, 3:, None] ** 2 * np.eye(2))
    ours = [
        np.column_stack([found.weights, found.means, np.sqrt(found.covariances.diagonal(axis1=1, axis2=2))])
        for found in _matched(runs, reference)
    ]
    return Comparison(np.array(ours), paper, None) if ours else None


def _matched(runs: list[Result], reference: Components) -> list[Components]:
    return [result.components.ordered_like(reference) for result in runs if len(result.components) == len(reference)]
