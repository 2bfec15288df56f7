"""Keeps from the search what would mislead it: fill values such as 1e20 or -9999, and lone rows far from all others."""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_pgmm.density.rows import Rows
from torch_pgmm.runtime.devices import median

FILL_RATIO = 100.0  # how many times as far from the median as all the others a lone value must lie
BATCH_FILL_RATIO = 1e4  # the same within a batch, where a rare group shows only one row at a time
ORDINARY_VALUES = 10  # distinct ones for each fill value, without which a column has no scale to judge by
MOST_FILLED_SHARE = 0.25  # of the rows; more are a part of the data, which the user must see to
LONE_RATIO = 4.0  # how many times as far from the median as nine rows in ten a lone row must lie
FEWEST_GROUP_ROWS = 4.5  # five rows, with room for rounding in their weights
SCALE_ROWS, MOST_FAR_ROWS, NAMED_CELLS = 256, 256, 5

Cells = list[tuple[int, Tensor]]  # columns, each with row numbers


class Aside(NamedTuple):
    """The rows that are kept from the search."""

    lone: Rows  # far from all others; they shape the background
    filled: float = 0.0  # the weight of the rows with a fill value, which would stretch it beyond use

    @property
    def weight(self) -> float:
        return self.lone.total_weight + self.filled


def screen(rows: Rows, columns: Sequence[str] | None = None) -> tuple[Rows, Aside]:
    """The rows to search, and the others. It warns of fill values."""
    filled = 0.0
    if cells := fill_cells(rows.values, FILL_RATIO):
        is_filled = _rows_among(cells, rows)
        _warn(cells, rows.values, columns, 0 if rows.sampling_weights is None else None, bool(is_filled.any()))
        rows, filled = rows[~is_filled], float(rows.all_weights()[is_filled].sum())
    if (is_lone := lone_rows(rows)) is None:
        return rows, Aside(rows[:0], filled)
    return rows[~is_lone], Aside(rows[is_lone], filled)


def lone_rows(rows: Rows) -> Tensor | None:
    """A mask of any rows that lie far out, with too few others within half that distance for a group.

    In many columns a search would rather stretch a group over such a row than pay for a component.
    """
    if len(rows) <= ORDINARY_VALUES:
        return None
    centres, scales = _robust_scales(rows.values)
    units = scales.reciprocal().nan_to_num(0, 0) / math.sqrt(rows.n_features)
    parts = rows.values.split(max(2**18 // rows.n_features, 1))
    radii = torch.cat([(part - centres).mul_(units).nan_to_num_(0).norm(dim=1) for part in parts])
    outer = radii.topk(len(rows) // 10 + 1)
    if not (n_far := min(int((outer.values > LONE_RATIO * outer.values[-1].clamp(min=1)).sum()), MOST_FAR_ROWS)):
        return None
    places, others = outer.indices[:n_far], outer.indices[: 4 * MOST_FAR_ROWS]
    points = ((rows.values[others] - centres) * units).nan_to_num(0)
    is_near = torch.cdist(points[:n_far], points) < radii[places, None] / 2
    is_lone = (is_near * rows.as_counts().all_weights()[others]).sum(1) < FEWEST_GROUP_ROWS
    return torch.zeros_like(radii, dtype=torch.bool).index_put((places,), is_lone) if is_lone.any() else None


class BatchScreen:
    """`screen` for a stream. It judges a batch together with some earlier rows, and warns once for a column."""

    def __init__(self, columns: Sequence[str] | None = None, is_in_order: bool = True) -> None:
        self.columns, self.is_in_order, self.aside = columns, is_in_order, 0.0
        self._earlier: Tensor | None = None
        self._bounds: Tensor | None = None  # (d,): within these a batch needs no closer look
        self._n_rows, self._named = 0, set[int]()

    def __call__(self, rows: Rows) -> Rows:
        values, first_row = rows.values, self._n_rows
        self._n_rows += len(rows)
        if not len(rows) or self._is_within_bounds(values):
            return rows
        if values.isinf().any():  # for the step to refuse
            return rows
        judged = Rows(values if self._earlier is None else torch.cat([values, self._earlier.to(values)]))
        found = fill_cells(judged.values, BATCH_FILL_RATIO)
        is_aside = _rows_among(found, judged)
        self._earlier = judged.values[:SCALE_ROWS].clone()
        if len(judged) >= SCALE_ROWS:
            self._bounds = FILL_RATIO * judged.values[~is_aside].nan_to_num().abs().amax(0)
        if not (is_aside := is_aside[: len(rows)]).any():
            return rows
        own = [(column, places[places < len(rows)]) for column, places in found if column not in self._named]
        if cells := [(column, places) for column, places in own if len(places)]:
            _warn(cells, values, self.columns, first_row if self.is_in_order else None, True)
        self._named.update(column for column, _ in cells)
        self.aside += float(rows.all_weights()[is_aside].sum())
        return rows[~is_aside]

    def _is_within_bounds(self, values: Tensor) -> bool:
        parts = values.split(2**14) if values.is_cpu else [values]  # so that no copy of a large batch is made
        return self._bounds is not None and not any((part.abs() > self._bounds.to(part)).any() for part in parts)


def fill_cells(values: Tensor, gap: float) -> Cells:
    """Each column of (n, d) values that has fill values, with their row numbers.

    The m distinct values farthest from the median are such if they lie gap m^2 times as far as the next. So a group of
    many different values is taken for real, unless it lies so far out that no arithmetic could hold it with the rest.
    """
    if len(values) <= ORDINARY_VALUES:
        return []
    centres, scales = _robust_scales(values)
    extents = torch.stack([values.amin(0), values.amax(0)]).sub(centres).abs().amax(0)
    found = []
    for column in (~(extents <= gap * scales)).nonzero()[:, 0].tolist():  # the others need no sorting
        distances = (values[:, column] - centres[column]).abs()
        ordered = distances[distances > 0].unique().flip(0)
        most = (len(ordered) + 1) // (ORDINARY_VALUES + 1)
        counts = torch.arange(1, most + 1, device=values.device)
        for (last,) in (ordered[:most] / ordered[1 : most + 1] > gap * counts**2).nonzero()[-1:].tolist():
            found.append((column, (distances >= ordered[last]).nonzero()[:, 0]))
    return found


def _robust_scales(values: Tensor) -> tuple[Tensor, Tensor]:
    """Each column's median, and the median distance from it of the values that differ, on rows from all over."""
    some = values[torch.arange(min(len(values), SCALE_ROWS), device=values.device) * 1_000_003 % len(values)]
    centres = median(some, 0)
    return centres, median((some - centres).abs().masked_fill(some == centres, math.nan), 0).nan_to_num(0)


def _rows_among(cells: Cells, rows: Rows) -> Tensor:
    """A mask of the rows to leave out: none, if the cells are in too many."""
    is_aside = torch.zeros(len(rows), dtype=torch.bool, device=rows.device)
    for _, places in cells:
        is_aside.index_fill_(0, places, True)
    return is_aside & (rows.all_weights()[is_aside].sum() <= MOST_FILLED_SHARE * rows.total_weight)


def _warn(cells: Cells, values: Tensor, columns: Sequence[str] | None, first_row: int | None, are_aside: bool) -> None:
    first = sorted((row, column) for column, places in cells for row in places[:NAMED_CELLS].tolist())
    named = [
        f"{values[row, column].item():g} in {'' if first_row is None else f'row {first_row + row}, '}"
        f"column {columns[column] if columns else column!r}"
        for row, column in first[:NAMED_CELLS]
    ]
    more = sum(len(places) for _, places in cells) - len(named)
    warnings.warn(
        f"These look like fill values (counting from 0): {'; '.join(named)}{f'; and {more} more' * (more > 0)}. "
        f"{'Such rows are left out of the groups' if are_aside else 'They are too many to leave out'}: "
        'to use the rest of each row, replace them by NaN and give missing="marginalize".',
        stacklevel=3,
    )
