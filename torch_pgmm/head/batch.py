"""A call's features, labels and mask, as flat tensors on the head's device."""

from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from torch_pgmm.head.classes import IGNORED
from torch_pgmm.model import PenalizedGMM, rows_for

LARGEST_PADDING = 1e12  # beyond it a squared distance may overflow float32


@dataclass(frozen=True)
class Batch:
    """The n rows of a call. One that is left out, and whose values cannot be scored, is blanked with zeros."""

    shape: torch.Size  # of the call's scores
    rows: Tensor  # (n, d), with their gradients
    labels: Tensor | None = None  # (n,), IGNORED in the rows that are left out
    is_kept: Tensor | None = None  # (n,)
    is_blank: Tensor | None = None  # (n,)
    has_mask: bool = False

    @classmethod
    def read(
        cls,
        model: PenalizedGMM,
        features: Any,
        normalize: bool,
        labels: Any = None,
        mask: Any = None,
        ignored: Any = None,
    ) -> Self:
        """Only shapes and types are checked, as a look at the values would wait for the device."""
        _refuse_channels_first(features, model.n_features)
        x = rows_for(model, features)
        rows, is_kept, is_blank = x.reshape(-1, x.shape[-1]), None, None
        if mask is not None:
            is_kept = _one_for_each_row(mask, x, "mask", "booleans, True for the rows to learn") != 0
        if labels is not None:
            labels = _one_for_each_row(labels, x, "label", "whole numbers, such as labels.long()").long()
            if ignored is not None:
                is_kept = labels != ignored if is_kept is None else is_kept & (labels != ignored)
        if is_kept is not None:
            labels = None if labels is None else labels.where(is_kept, IGNORED)
            is_blank = ~(is_kept | (rows.detach().abs() < LARGEST_PADDING).all(1))
            rows = rows.masked_fill(is_blank.unsqueeze(1), 0)
        return cls(x.shape[:-1], unit_rows(rows) if normalize else rows, labels, is_kept, is_blank, mask is not None)

    def shaped(self, scores: Tensor) -> Tensor:
        """(n, ...) scores in the shape of the call, with 0 for the blank rows."""
        scores = scores if self.is_blank is None else scores.masked_fill(self.is_blank, 0)
        return scores.reshape(self.shape + scores.shape[1:])


def unit_rows(rows: Tensor) -> Tensor:
    """(*, d) rows scaled to length 1. A row of zeros stays, and so does a bad one, for its error to name it."""
    lengths = torch.linalg.vector_norm(rows, dim=-1, keepdim=True)
    return rows / lengths.where((lengths > 0) & (lengths < torch.inf), 1)


def _refuse_channels_first(features: Any, n_features: int) -> None:
    shape = tuple(getattr(features, "shape", ()))
    if len(shape) > 2 and shape[-1] != n_features and n_features in shape[:2]:
        axis = 1 if shape[1] == n_features else 0
        raise ValueError(
            f"The features have shape {shape}, and the head takes its {n_features} channels on the last axis: "
            f"move the channels last with features.movedim({axis}, -1)."
        )


def _one_for_each_row(values: Any, x: Tensor, name: str, wanted: str) -> Tensor:
    """(*) labels or mask entries for (*, d) rows, flat and on their device."""
    values = whole_numbers(values, name, wanted)
    if values.shape != x.shape[:-1]:
        raise ValueError(
            f"The {name} tensor has shape {tuple(values.shape)} for features of shape {tuple(x.shape)}: "
            f"give one {name} for each row."
        )
    return values.to(x.device).flatten()


def whole_numbers(values: Any, name: str, wanted: str) -> Tensor:
    try:
        values = values if isinstance(values, Tensor) else torch.as_tensor(values, device="cpu")
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(f"The {name} values are not an array of numbers: give {wanted}.") from None
    if (values.is_floating_point() or values.is_complex()) and values.numel():
        raise ValueError(f"The {name} values are of type {values.dtype}: give {wanted}.")
    return values
