"""The least variance that a component may have in each column, read off the data's own scale."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_pgmm.density.rows import Rows
from torch_pgmm.em.discrete import point_mass_share
from torch_pgmm.runtime.checks import as_float_tensor
from torch_pgmm.runtime.devices import Random, median, moved, widest_dtype

SAMPLE_ROWS, SAMPLE_VALUES = 2048, 2**17  # enough to show a column's steps and ties; fewer rows if they are wide
LATTICE_VALUES = 2**18  # for a second look at steps that seem uneven
RELATIVE_WIDTH = 2e-4  # of a column's length; its square is about the precision of float32
CONSTANT_ROWS = 30  # beyond so many rows, the variance that a constant column is given fades as 1 / n


class Floors(NamedTuple):
    """(d,) variances for each stage of a fit."""

    search: Tensor
    fit: Tensor
    settled: Tensor  # once the rows keep their components


def variance_floor(rows: Rows, min_variance: Any = None, is_settled: bool = False) -> Tensor:
    floors = floors_of(rows, min_variance)
    return floors.settled if is_settled else floors.fit


def floors_of(rows: Rows, min_variance: Any = None) -> Floors:
    """`min_variance` if it is given, else the square of the widest of three widths.

    - A small part of the length that the column's values cover, leaving out gaps between clusters and the
      way to an outlier. This keeps collinear columns finite, at one level for all components.
    - Half the step of a column on a lattice, such as integers, or a whole step if they are uneven. Narrower
      components would gain likelihood by sitting on the lattice points.
    - For a continuous column with a common value, such as rectified features, a width that grows with the
      chance of a tie, for the same reason.

    The last two shrink by the share of the rows that are point masses, and stop at the column's own deviation. That
    stop is lifted for the search: at half a step, giving the ones of an indicator column a component gains 2 p (1 - p)
    a row, which is less than the entropy that it costs, so one-hot patterns cannot hide the other columns.

    A constant column has no scale of its own, and may yet vary. It borrows that of the narrow ones among the others.
    Once the components are settled, none can gain by sitting on a value, and the rounding's own step^2 / 12 is enough.
    """
    dtype = widest_dtype(rows.device)
    if min_variance is not None:
        return Floors(*[moved(given_floor(min_variance, rows.n_features), rows.device, dtype)] * 3)
    sample = rows.subsample(min(max(SAMPLE_VALUES // rows.n_features, 256), SAMPLE_ROWS), Random(0)).distinct()
    values = sample.values.to(dtype)
    if len(values) < 2:
        values = torch.cat([values, values, values.new_zeros(2, rows.n_features)])[:2]
    ordered = values.T.contiguous().sort().values  # NaN goes last
    magnitude = median(ordered, 1).abs().nan_to_num()
    gaps = ordered.diff()
    n_steps = (gaps > 0).sum(1)
    steps = gaps.masked_fill(~(gaps > 0), torch.inf).sort().values
    smallest, quartile, middle = (_quantile(steps, n_steps, share) for share in (0, 0.25, 0.5))
    covered = middle * n_steps
    tie_chance = _tie_chance(gaps == 0, values.isfinite().sum(0))
    if sample.weights is not None:  # whole rows tie too; a very common one is left to be a point mass
        copies = sample.weights / sample.all_sampling_weights()
        copies = copies.clamp(max=copies.sort().values[int(0.9 * (len(copies) - 1))])
        tie_chance = tie_chance + (copies * (copies - 1)).sum().clamp(min=0) / copies.sum().square()
    has_repeats = (tie_chance > 0) | (_is_multiple(steps, smallest) & (n_steps > 1))
    on_lattice = (quartile < 1.5 * smallest) & has_repeats
    step, is_uneven = _lattice_step(gaps, smallest)
    if len(rows) > SAMPLE_ROWS and (is_uneven & on_lattice).any():  # a small sample skips a fine lattice's rare values
        more = rows.subsample(max(LATTICE_VALUES // rows.n_features, SAMPLE_ROWS), Random(0)).values.to(dtype)
        step, is_uneven = _lattice_step(more.T.contiguous().sort().values.diff(), smallest)
    width = torch.where(on_lattice, step.where(is_uneven, step / 2), covered * tie_chance / 2)
    width, least = width * (1 - point_mass_share(sample)), RELATIVE_WIDTH * covered
    spread = (values - values.nanmean(0)).square().nanmean(0).sqrt()
    fit, settled = torch.stack([width, width / 3**0.5]).maximum(least).minimum(spread)
    search = (width * (1 + 1.5 * is_uneven)).maximum(fit).where(on_lattice, fit)
    constant = _constant_width(spread, n_steps > 0, magnitude, sample.all_weights().sum())
    rounding = torch.finfo(rows.values.dtype).eps * magnitude / 2
    widths = torch.stack([search, fit, settled]).where(n_steps > 0, constant).maximum(rounding)
    return Floors(*widths.square().clamp(min=torch.finfo(dtype).tiny ** 0.9))


def _quantile(ascending: Tensor, counts: Tensor, share: float) -> Tensor:
    """Of the first `counts` values in each row."""
    return ascending.gather(-1, ((counts - 1).clamp(min=0) * share).long().unsqueeze(-1)).squeeze(-1)


def _lattice_step(gaps: Tensor, smallest: Tensor) -> tuple[Tensor, Tensor]:
    """The mean step in the body of each column, and whether the steps are uneven.

    Values that were converted and rounded again have steps of two sizes, which make ripples in the density. A component
    that is 2.5 steps wide cannot follow those.
    """
    inner = gaps[:, gaps.shape[1] // 10 : gaps.shape[1] - gaps.shape[1] // 10]
    is_step = (inner > 0) & (inner < 2.05 * smallest.unsqueeze(1))
    n_steps = is_step.sum(1)
    step = inner.where(is_step, 0).sum(1) / n_steps.clamp(min=1)
    is_uneven = (step > 1.05 * smallest) & (n_steps >= 5)
    return step.where(is_uneven, smallest), is_uneven


def _constant_width(spread: Tensor, varies: Tensor, magnitude: Tensor, n_rows: Tensor) -> Tensor:
    narrow = _quantile(spread.where(varies, torch.inf).sort().values, varies.sum(), 0.1)
    alone = torch.where(magnitude > 0, 1e-6 * magnitude, 1e-6)
    return torch.where(varies.any(), narrow * (CONSTANT_ROWS / (CONSTANT_ROWS + n_rows)).sqrt(), alone)


def _tie_chance(is_tie: Tensor, n_values: Tensor) -> Tensor:
    """The share of pairs that are equal, from which neighbours in sorted order are."""
    position = torch.arange(1, is_tie.shape[1] + 1, device=is_tie.device)
    run_start = torch.where(is_tie, 0, position).cummax(1).values
    return 2 * (position - run_start).sum(1) / (n_values * (n_values - 1)).clamp(min=1)


def _is_multiple(steps: Tensor, unit: Tensor) -> Tensor:
    ratios = (steps / unit.unsqueeze(1)).nan_to_num(posinf=0)
    return ((ratios - ratios.round()).abs() < 0.05).all(1)


def given_floor(min_variance: Any, n_features: int) -> Tensor:
    floor = as_float_tensor(min_variance, "min_variance")
    if floor.shape not in ((), (n_features,)) or not (floor.isfinite() & (floor > 0)).all():
        raise ValueError(f"min_variance must be a number above 0, or one for each of the {n_features} columns.")
    return floor.expand(n_features)
