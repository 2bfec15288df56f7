"""Turns whatever a caller passes as `data` into a source."""

import inspect
import os
import traceback
import warnings
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from itertools import chain, islice, takewhile
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset, SequentialSampler, TensorDataset

from torch_pgmm.data.columns import quote
from torch_pgmm.data.files import Table
from torch_pgmm.data.frames import FrameMatcher, blocks_of, is_frame, is_lazy_frame, values_of
from torch_pgmm.data.lazy import DenseRows, is_lazy_column, is_rereadable_frame, is_sparse
from torch_pgmm.data.lookalikes import SAMPLE_ROWS, find_lookalikes
from torch_pgmm.data.sources import ArraySource, Source, StreamSource, TableSource
from torch_pgmm.density.rows import Rows
from torch_pgmm.runtime.checks import as_float_tensor, check_width


def is_file(data: Any) -> bool:
    return isinstance(data, str | os.PathLike | Table)


def open_source(data: Any, sample_weight: Any, missing: str, seed: int, columns: list[str] | None = None) -> Source:
    """`columns` are those of a model to start from: named data is matched to them."""
    weight_column = sample_weight if isinstance(sample_weight, str) else None
    weights = None
    if sample_weight is not None and weight_column is None:
        weights = as_float_tensor(sample_weight, "sample_weight").detach()
    source: Source
    notices: list[str] = []
    if isinstance(data, str | os.PathLike):
        data = Table(data, weight_column=weight_column, columns=columns)
        notices, weight_column = list(data.notices), None
    frames, is_lazy = FrameMatcher(columns, weight_column), is_lazy_frame(data) or is_lazy_column(data)
    if is_frame(data):
        values, own_weights = frames.read(data)
        source = ArraySource(values, own_weights if weights is None else weights, missing)
        source.columns = frames.columns
    elif isinstance(data, Table):
        _refuse_weight_column(weight_column)
        source = TableSource(data, weights, missing)
    elif not is_lazy and (array := _as_array(data)) is not None:
        _refuse_weight_column(weight_column)
        source = ArraySource(array, weights, missing)
    elif is_lazy or (isinstance(data, Iterable | Dataset) and not isinstance(data, Mapping)):
        if weights is not None and isinstance(data, DataLoader) and not _is_in_order(data):
            raise ValueError(
                "sample_weight cannot follow the rows of a DataLoader with a sampler: pass its dataset instead."
            )
        is_rereadable = is_rereadable_frame(data) if is_lazy_frame(data) else not isinstance(data, Iterator)
        source = StreamSource(partial(_read_items, data, seed, frames), weights, missing, is_rereadable)
        source.head(1)  # which shows whether the batches have names
        source.columns, source.is_file = frames.columns, is_lazy and is_rereadable
    else:
        raise TypeError(
            f"The data is a {type(data).__name__}: give a tensor, an array, a data frame, a Dataset, "
            "an iterable of batches, or a path."
        )
    if not columns:
        notices += _lookalikes_in(data, source)
    warn_caller(frames.notices + notices)
    return source


def warn_caller(notices: list[str]) -> None:
    for notice in notices:
        warnings.warn(notice, stacklevel=_levels_to_caller())


def _levels_to_caller() -> int:
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(inspect.currentframe()))
    return sum(1 for _ in takewhile(lambda name: name.partition(".")[0] in ("torch_pgmm", "contextlib"), modules))


def _refuse_weight_column(name: str | None) -> None:
    if name is not None:
        raise ValueError(f"sample_weight is {name!r}, but only a path or a data frame can supply it: give the weights.")


def _lookalikes_in(data: Any, source: Source) -> list[str]:
    """Remarks on features that were taken by default, and look like something else."""
    table = data if isinstance(data, Table) else None
    if not (table.has_default_columns if table else source.columns):
        return []
    if not (rows := source.head(SAMPLE_ROWS, read=not isinstance(source, StreamSource) or source.is_file)):
        return []
    return lookalike_notices(rows.values.cpu().numpy(), table.columns if table else source.columns, table)


def lookalike_notices(values: np.ndarray, names: list[str] | None, table: Table | None = None) -> list[str]:
    """On the features of a `table` on disk, or else of a frame."""
    if not names:
        return []
    prefix = f"{table.path}: " if table else "The "
    remedy = "leave it out with --exclude" if table else "drop it from the frame (for a file, use --exclude)"
    found = find_lookalikes(values[:SAMPLE_ROWS], names, has_names=not table or table.has_names)
    return [
        f"{prefix}column {quote(name)} looks like {what}, but is used as a feature; if it is none, {remedy}"
        for name, what in found.items()
    ]


def features_of(item: Any) -> Any:
    """The rows of a batch such as (rows, labels)."""
    is_labelled = isinstance(item, tuple | list) and len(item) > 0 and len(getattr(item[0], "shape", ())) > 0
    return item[0] if is_labelled else item


def _is_in_order(loader: DataLoader) -> bool:
    sampler = loader.sampler if loader.batch_sampler is None else getattr(loader.batch_sampler, "sampler", None)
    return isinstance(loader.dataset, IterableDataset) or isinstance(sampler, SequentialSampler)


def _as_array(data: Any) -> Tensor | np.ndarray | DenseRows | None:
    if is_sparse(data):
        return DenseRows(data)
    if type(data) is TensorDataset:  # a subclass may transform its rows
        return data.tensors[0]
    data = values_of(data)
    if isinstance(data, Tensor | np.ndarray):
        return np.asarray(data) if isinstance(data, np.matrix) else data
    if isinstance(data, list | tuple):
        if data and len(getattr(features_of(data[0]), "shape", ())) >= 2:
            return None  # a list of batches
        if data and all(isinstance(row, Tensor) and row.shape == data[0].shape for row in data):
            return torch.stack(list(data))
        return as_float_tensor(data)
    return as_float_tensor(data) if hasattr(data, "__array__") else None


def _read_items(data: Any, seed: int, frames: FrameMatcher, pass_index: int) -> Iterator[Rows]:
    first_row = 0
    yields_rows = isinstance(data, Dataset) or (
        isinstance(data, DataLoader) and data.batch_size is None and data.batch_sampler is None
    )
    single_rows: list[Tensor] = []
    for item in _items(data, seed + pass_index):
        if isinstance(item, Mapping):
            raise ValueError("A batch is a dict: yield the rows themselves, or a tuple that starts with them.")
        features = features_of(item)
        if is_frame(features):
            if len(features):
                values, weights = frames.read(features, first_row)
                first_row += len(values)
                yield Rows(values.clone(), None if weights is None else weights.clone())
            continue
        _refuse_weight_column(frames.weight_column)
        values = as_float_tensor(values_of(features), "A batch").detach().clone()  # the producer may reuse it
        if values.ndim < 2 and yields_rows:
            single_rows.append(values.view(1, -1))
        elif values.ndim == 1 and isinstance(data, DataLoader):
            if features is not item and len(item) > 1 and getattr(item[1], "dtype", None) == features.dtype:
                raise ValueError("The DataLoader has split each row into its columns: make the rows tensors or arrays.")
            yield Rows(values.unsqueeze(1))
        elif values.ndim == 2:
            yield Rows(values)
        elif values.numel():
            raise ValueError(f"A batch has shape {tuple(values.shape)}: yield batches of shape (rows, columns).")
        if len(single_rows) == 1024:
            yield _stacked(single_rows)
            single_rows = []
    if single_rows:
        yield _stacked(single_rows)


def _stacked(single_rows: list[Tensor]) -> Rows:
    for row in single_rows:
        check_width(row, single_rows[0].shape[1])
    return Rows(torch.cat(single_rows))


def _items(data: Any, seed: int) -> Iterable[Any]:
    if is_lazy_frame(data) or is_lazy_column(data):
        return blocks_of(data)
    if isinstance(data, DataLoader):
        # A DataLoader draws its seeds from the global generator as it starts.
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            items = iter(data)
            return chain(list(islice(items, 1)), items)
    if isinstance(data, Dataset) and not isinstance(data, IterableDataset):
        return (data[index] for index in range(len(data)))  # type: ignore[arg-type]
    return data
