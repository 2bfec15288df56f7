"""Labels, and the components' log-joints summed by class."""

from typing import Any

import torch
from torch import Tensor

UNLABELLED = -1
UNSEEN_MARGIN = 20.0  # in log-density, below the least likely class that was seen


def as_labels(labels: Any, features: Tensor) -> Tensor:
    """The (*) labels of (*, d) features, flat and on their device. Their range is not checked, which would wait."""
    try:
        labels = labels if isinstance(labels, Tensor) else torch.as_tensor(labels, device="cpu")
    except (TypeError, ValueError, RuntimeError):
        raise ValueError("The labels are not an array of numbers: give whole numbers from 0.") from None
    if labels.numel() and (labels.is_floating_point() or labels.is_complex()):
        raise ValueError(f"The labels are of type {labels.dtype}: give whole numbers, such as labels.long().")
    if labels.shape != features.shape[:-1]:
        raise ValueError(
            f"The labels have shape {tuple(labels.shape)} for features of shape {tuple(features.shape)}: "
            "give one label for each row."
        )
    return labels.to(features.device, torch.long).flatten()


def check_labels(labels: Tensor | None, n_classes: int) -> None:
    for label in [] if labels is None else labels[(labels < UNLABELLED) | (labels >= n_classes)][:1].tolist():
        raise ValueError(
            f"The label {label} is out of range: give classes from 0 to {n_classes - 1}, "
            f"or {UNLABELLED} for a row that has none."
        )


def by_class(log_joints: Tensor, classes: Tensor, weights: Tensor, n_classes: int) -> Tensor:
    """(K, n) log-joints as (n_classes, n), for components with (K,) classes and weights.

    The density of components of no class is shared out by the classes' posterior, so the total stays log p(x).
    """
    groups, n_groups = classes - UNLABELLED, n_classes + 1
    lowest = torch.finfo(log_joints.dtype).min
    log_joints = log_joints.clamp(min=lowest)
    tops = log_joints.new_full((n_groups, log_joints.shape[1]), lowest)
    tops = tops.scatter_reduce(0, groups.unsqueeze(1).expand_as(log_joints), log_joints.detach(), "amax")
    totals = torch.zeros_like(tops).index_add(0, groups, (log_joints - tops[groups]).exp())
    own = (totals.clamp(min=0.5).log() + tops)[1:]  # a group with no component has no term of 1
    is_seen = weights.new_zeros(n_groups).index_add(0, groups, weights)[1:].unsqueeze(1) > 0
    last = own.where(is_seen, torch.inf).amin(0).where(is_seen.any(), 0) - UNSEEN_MARGIN
    return own.where(is_seen, last).log_softmax(0) + log_joints.logsumexp(0)
