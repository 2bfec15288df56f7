"""The scales of each set's columns, and the least variance of a component. `em/floor.py` has the floor of one set."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_pgmm.em.floor import RELATIVE_WIDTH

SAMPLED_ROWS = 128  # enough to show a column's steps and ties
CONSTANT_WIDTH = 1e-6  # of the value of a constant column
LATTICE_STEPS = 3  # with fewer in every column, a set is a few point masses and no rounded quantity


class Columns(NamedTuple):
    """What a sorted sample of m rows shows of each column of each set."""

    ordered: Tensor  # (B, d, m); 0 where there is no row
    is_row: Tensor  # (B, 1, m)
    steps: Tensor  # (B, d, m - 1): the gaps above 0 between neighbours, ascending
    n_steps: Tensor  # (B, d)

    def value_at(self, share: float) -> Tensor:
        return _quantile(self.ordered, self.is_row.sum(2).expand_as(self.n_steps), share)

    def step_at(self, share: float) -> Tensor:
        return _quantile(self.steps, self.n_steps, share)

    def covered_length(self) -> Tensor:
        """The length that the values cover, leaving out the gaps between clusters and the way to an outlier."""
        return self.step_at(0.5) * self.n_steps


def columns_of(values: Tensor, is_real: Tensor) -> Columns:
    sample, is_row = _sample(values, is_real)
    ordered = sample.where(is_row, torch.inf).sort().values.where(is_row, 0.0)
    gaps = ordered.diff()
    is_step = is_row[..., 1:] & (gaps > 0)
    steps = gaps.where(is_step, torch.inf).sort().values.nan_to_num(posinf=0.0)
    return Columns(ordered, is_row, steps, is_step.sum(2))


def cluster_widths(columns: Columns) -> Tensor:
    """About how long one cluster is in each column, (B, d). Where the values have gaps, several share their length."""
    covered, body = columns.covered_length(), columns.value_at(0.9) - columns.value_at(0.1)
    return (covered * (covered / body).nan_to_num(1.0).clamp(1 / 3, 1)).detach()


def variance_floor(columns: Columns) -> Tensor:
    """(B, d) variances, for values of about 1. Each is the square of the wider of two widths.

    - A small part of the covered length. This keeps collinear columns and components of one row finite.
    - Half the step of a column on a lattice, such as integers, and otherwise a width that grows with the chance that
      two rows tie. Narrower components would gain likelihood by sitting on single values.
    """
    ordered, is_row, _, n_steps = columns
    n_rows, covered, smallest = is_row.sum(2), columns.covered_length(), columns.step_at(0)
    n_tied_pairs = _run_lengths(is_row[..., 1:] & (ordered.diff() == 0)).sum(2).to(ordered.dtype)
    tie_chance = 2 * n_tied_pairs / (n_rows * (n_rows - 1)).clamp(min=1)
    width = torch.where(columns.step_at(0.25) < 1.5 * smallest, smallest / 2, covered * tie_chance / 2)
    width = width * (n_steps.amax(1, keepdim=True) >= LATTICE_STEPS)
    variances = ((ordered - (ordered.sum(2) / n_rows)[..., None]) * is_row).square().sum(2) / n_rows
    floor = width.maximum(RELATIVE_WIDTH * covered).square().minimum(variances)
    rounding = torch.finfo(ordered.dtype).eps * columns.value_at(0.5) / 2
    return floor.maximum(rounding.square()).where(n_steps > 0, CONSTANT_WIDTH**2)


def _sample(values: Tensor, is_real: Tensor) -> tuple[Tensor, Tensor]:
    """One real row from each of as many equal stretches, wherever the padding lies; and which of them exist."""
    ranks = is_real.cumsum(1)
    index = torch.arange(max(min(SAMPLED_ROWS, values.shape[2]), 2) + 1, device=values.device)
    edges = index * ranks[:, -1:].clamp(min=SAMPLED_ROWS) // SAMPLED_ROWS
    jitter = index[1:] ** 3 * 7919 % 104_729  # evenly spaced rows of a sorted set would look like a lattice
    wanted = edges[:, :-1] + jitter % edges.diff() + 1
    rows = torch.searchsorted(ranks, wanted).clamp(max=values.shape[2] - 1)
    return values.gather(2, rows[:, None].expand(-1, values.shape[1], -1)), (wanted <= ranks[:, -1:])[:, None]


def _quantile(ascending: Tensor, counts: Tensor, share: float) -> Tensor:
    """Of the first (B, d) `counts` values in each column."""
    return ascending.gather(2, ((counts - 1).clamp(min=0) * share).long()[..., None]).squeeze(2)


def _run_lengths(flags: Tensor) -> Tensor:
    """How many flags in a row are set, up to and with each."""
    position = torch.arange(1, flags.shape[2] + 1, device=flags.device, dtype=torch.float32)
    return position - (position * ~flags).cummax(2).values
