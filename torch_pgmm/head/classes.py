"""Labels, and a mixture whose components belong to classes."""

from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torch_pgmm.density import queries
from torch_pgmm.density.covariance import Covariance
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.runtime.devices import widest_dtype

UNLABELLED, IGNORED = -1, -(2**62)  # the second is no label that a caller would give
UNSEEN_MARGIN = 20.0  # in log-density, below the least likely class that was seen
TAIL_POWER = 8.0  # a class twice as far as the nearest is then some thousand times less likely

_widened: WeakKeyDictionary[Covariance, Covariance] = WeakKeyDictionary()


@dataclass(frozen=True)
class Components:
    """What scoring needs of a head's state."""

    mixture: Mixture
    classes: Tensor  # (K,)
    known_peaks: Tensor | None = None  # the mixture's `log_peaks`, which an exported graph takes as a constant

    @cached_property
    def widened(self) -> Mixture:
        """In the widest type. The covariances last for several steps, and keep the inverses that they have cached."""
        mixture, dtype = self.mixture, widest_dtype(self.classes.device)
        if mixture.means.dtype == dtype:
            return mixture
        if mixture.covariance not in _widened:
            _widened[mixture.covariance] = mixture.covariance.to(dtype)
        return Mixture(mixture.weights.to(dtype), mixture.means.to(dtype), _widened[mixture.covariance])

    def class_log_joints(self, log_joints: Tensor, n_classes: int, heavy_tails: bool) -> Tensor:
        """(K, n) log-joints as (n_classes, n).

        The density of components of no class is shared out by the classes' posterior, so the total stays log p(x).
        """
        groups, n_groups, weights = self.classes - UNLABELLED, n_classes + 1, self.mixture.weights
        lowest = torch.finfo(log_joints.dtype).min
        log_joints, places = log_joints.clamp(min=lowest), groups.unsqueeze(1).expand_as(log_joints)
        tops = log_joints.new_full((n_groups, log_joints.shape[1]), lowest)
        tops = tops.scatter_reduce(0, places, log_joints.detach(), "amax")
        totals = torch.zeros_like(tops).scatter_add(0, places, (log_joints - tops[groups]).exp())
        own = (totals.clamp(min=0.5).log() + tops)[1:]  # a group with no component has no term of 1
        log_density = log_joints.logsumexp(0)
        if heavy_tails:
            own = self._with_heavy_tails(log_density - own, log_joints)
        is_seen = weights.new_zeros(n_groups).scatter_add(0, groups, weights)[1:].unsqueeze(1) > 0
        last = own.where(is_seen, torch.inf).amin(0).where(is_seen.any(), 0) - UNSEEN_MARGIN
        return own.where(is_seen, last).log_softmax(0) + log_density

    def _with_heavy_tails(self, gaps: Tensor, log_joints: Tensor) -> Tensor:
        """Logits in the order of the Gaussian ones, from their (C, n) gaps to log p(x), with a Student's tails:

            -a log(1 + gap / (max(d / 2, a) + D / 2)),    D the row's expected squared distance from its component.

        Gaussian logits grow without bound as the classes tighten, so a network that is trained on them collapses.
        """
        peaks = self.mixture.log_peaks() if self.known_peaks is None else self.known_peaks
        half_distances = (log_joints.softmax(0) * (peaks.unsqueeze(1).to(gaps.dtype) - log_joints)).sum(0)
        return -TAIL_POWER * (1 + gaps / (max(self.mixture.n_features / 2, TAIL_POWER) + half_distances)).log()

    def sample(self, labels: Tensor, seed: int | None) -> Tensor:
        """A row of each of (n,) classes, as (n, d)."""
        for label in set(labels.tolist()) - set(self.classes[self.mixture.weights > 0].tolist()):
            raise ValueError(f"The head has no component of class {label}: ask for classes in head.component_classes.")
        return queries.sample_by_class(self.mixture, self.classes, labels.to(self.classes.device), seed)


def check_labels(labels: Tensor | None, n_classes: int) -> None:
    for label in [] if labels is None else labels[(labels < UNLABELLED) | (labels >= n_classes)][:1].tolist():
        raise ValueError(
            f"The label {label} is out of range: give classes from 0 to {n_classes - 1}. If it marks padding or void "
            f"rows, build the head with ignore_index={label}. A real row with no class has the label {UNLABELLED}."
        )
