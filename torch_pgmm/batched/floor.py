"""The least variance that a component may have, read off each set's own values. `em/floor.py` does this for one set."""

import torch
from torch import Tensor

from torch_pgmm.em.floor import RELATIVE_WIDTH

SAMPLED_ROWS = 128  # enough to show a column's steps and ties
CONSTANT_WIDTH = 1e-6  # of the value of a constant column
LATTICE_STEPS = 3  # with fewer in every column, a set is a few point masses and no rounded quantity


def lengths_and_floor(values: Tensor, is_real: Tensor) -> tuple[Tensor, Tensor]:
    """For (B, d, n) values of about 1, the length that each column covers and its least variance, each (B, d).

    The length leaves out the gaps between clusters and the way to an outlier. The floor is the square of the wider of:

    - A small part of that length. This keeps collinear columns and components of one row finite.
    - Half the step of a column on a lattice, such as integers, and otherwise a width that grows with the chance that
      two rows tie. Narrower components would gain likelihood by sitting on single values.
    """
    sample, is_sampled = _sample(values, is_real)
    ordered = sample.where(is_sampled, torch.inf).sort().values.where(is_sampled, 0.0)
    gaps, is_pair = ordered.diff(), is_sampled[..., 1:]
    is_step = is_pair & (gaps > 0)
    n_steps, n_rows = is_step.sum(2), is_sampled.sum(2)
    steps = gaps.where(is_step, torch.inf).sort().values.nan_to_num(posinf=0.0)
    smallest, quartile, median = (_at(steps, (n_steps - 1) // divisor) for divisor in (SAMPLED_ROWS, 4, 2))
    covered = median * n_steps

    n_tied_pairs = _run_lengths(is_pair & ~is_step).sum(2).to(values.dtype)
    tie_chance = 2 * n_tied_pairs / (n_rows * (n_rows - 1)).clamp(min=1)
    width = torch.where(quartile < 1.5 * smallest, smallest / 2, covered * tie_chance / 2)
    width = width * (n_steps.amax(1, keepdim=True) >= LATTICE_STEPS)
    centred = (ordered - (ordered.sum(2) / n_rows)[..., None]) * is_sampled
    floor = width.maximum(RELATIVE_WIDTH * covered).square().minimum(centred.square().sum(2) / n_rows)
    rounding = torch.finfo(values.dtype).eps * _at(ordered, n_rows.expand_as(n_steps) // 2) / 2
    return covered, floor.maximum(rounding.square()).where(n_steps > 0, CONSTANT_WIDTH**2)


def _sample(values: Tensor, is_real: Tensor) -> tuple[Tensor, Tensor]:
    """One real row from each of as many equal stretches, wherever the padding lies; and which of them exist."""
    ranks = is_real.cumsum(1)
    index = torch.arange(max(min(SAMPLED_ROWS, values.shape[2]), 2) + 1, device=values.device)
    edges = index * ranks[:, -1:].clamp(min=SAMPLED_ROWS) // SAMPLED_ROWS
    jitter = index[1:] ** 3 * 7919 % 104_729  # evenly spaced rows of a sorted set would look like a lattice
    wanted = edges[:, :-1] + jitter % edges.diff() + 1
    rows = torch.searchsorted(ranks, wanted).clamp(max=values.shape[2] - 1)
    return values.gather(2, rows[:, None].expand(-1, values.shape[1], -1)), (wanted <= ranks[:, -1:])[:, None]


def _at(values: Tensor, positions: Tensor) -> Tensor:
    return values.gather(2, positions.clamp(min=0)[..., None]).squeeze(2)


def _run_lengths(flags: Tensor) -> Tensor:
    """How many flags in a row are set, up to and with each."""
    position = torch.arange(1, flags.shape[2] + 1, device=flags.device, dtype=torch.float32)
    return position - (position * ~flags).cummax(2).values
