"""A caller's rows, as a model takes them."""

import os
from typing import Any

import torch
from torch import Tensor

from torch_pgmm.buffers import MixtureBuffers, snapshot_of
from torch_pgmm.data.frames import split_weights, values_of
from torch_pgmm.density.rows import Rows
from torch_pgmm.runtime import checks
from torch_pgmm.runtime.devices import moved, widest_dtype


def rows_for(model: MixtureBuffers, x: Any) -> Tensor:
    """A caller's (*, d) rows as the model's methods take them, with their gradients."""
    return as_input(x, model.columns, snapshot_of(model).mixture.means)


def batch_for(model: MixtureBuffers, batch: Any, sample_weight: Any = None) -> Rows:
    """A caller's (*, d) batch as rows on the model's device. Only its shape is checked."""
    like = snapshot_of(model).mixture.means
    if isinstance(batch, Rows):
        return batch.to(like.device)
    batch, sample_weight = split_weights(batch, sample_weight, model.columns)
    values = checks.as_float_tensor(batch) if isinstance(batch, list) else batch
    if isinstance(values, Tensor) and values.shape == (0,):
        values = values.view(0, like.shape[1])
    values = as_input(values, model.columns, like).detach().reshape(-1, like.shape[1])
    if sample_weight is not None:
        sample_weight = checks.as_float_tensor(sample_weight, "sample_weight").detach().flatten()
        if len(sample_weight) != len(values):
            checks.check_weights(sample_weight, len(values))
    incomplete = model.missing == "marginalize" and bool(values.isnan().any())
    return Rows(values, sample_weight, incomplete=incomplete).to(like.device)


def as_input(x: Any, columns: list[str] | None, like: Tensor) -> Tensor:
    """Rows of the width of `like`, on its device, in the wider of the two types."""
    if isinstance(x, str | os.PathLike):
        raise ValueError(f"{os.fspath(x)!r} is a path, and a model scores rows: read the file, or use `pgmm predict`.")
    x = checks.as_float_tensor(x if isinstance(x, Tensor) else values_of(x, columns))
    if like.shape[1] == 1 and x.ndim < 2:
        x = x.unsqueeze(-1)
    checks.check_width(x, like.shape[1])
    return moved(x, like.device, widest_dtype(like.device) if torch.float64 in (x.dtype, like.dtype) else torch.float32)
