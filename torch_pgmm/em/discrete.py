"""Why rows repeat: a quantity was rounded, the values are few, or records were copied.

Distinct rows that lie within one lattice step of each other form an island. The repeats within an island come from
rounding, and are evidence like any rows. A row that is alone is a point mass if it is frequent, and otherwise one
observation that was copied.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_pgmm.density.rows import Rows
from torch_pgmm.runtime.devices import median

FEWEST_COPIES = 5  # of a frequent row; fewer can be chance among a handful of rows
LARGEST_PALETTE = 256  # values, as in 8-bit images. Beyond it even the average row is not frequent, however heavy
POINT_MASS_SHARE = 0.25  # of the rows: so many copies are frequent, whatever the others are
ONE_STEP = 3.5  # in the floor's standard deviations, which are at least half a step: one step is within it, two are not
NEGLIGIBLE_EXCESS = 0.02  # copies for each distinct row, which move a price by 2% whatever their cause
PROBED_VALUES = 2**26  # differences that may be taken to find which rows have a neighbour


@dataclass(frozen=True)
class Repeats:
    frequent: float = math.inf  # the observations from which a row may have a component to itself
    islands: tuple[int, ...] = ()  # the distinct rows in each island of frequent rows
    copies: float = 1.0  # of the average observation: the design effect, by which the rows overstate their evidence
    are_rounded: bool = False  # whether most repeats are of rows that have neighbours on a lattice


def repeats_in(rows: Rows, floor: Tensor) -> Repeats:
    """Of distinct rows."""
    if rows.weights is None or len(rows) < 2:
        return Repeats()
    copies, frequent = copies_of(rows)
    # Further copies are discounted less and less as a row comes near to being frequent.
    excess = ((copies - 1) * (1 - (copies / frequent) ** 2).clamp(min=0).square()).mean().item()
    alone = 1.0  # the share of the copies that are of rows without a neighbour
    if (excess := excess * (excess > NEGLIGIBLE_EXCESS)) > 0:
        (repeated,) = ((copies > 1) & (copies < frequent)).nonzero().T
        probes = repeated[:: math.ceil(len(repeated) / max(PROBED_VALUES // rows.values.numel(), 16))]
        is_alone = _are_neighbours(rows.values[probes], rows.values, floor).sum(1) == 1
        alone = ((copies[probes] - 1) @ is_alone.to(copies.dtype) / (copies[probes] - 1).sum()).item()
    each = 1 + excess * alone
    return Repeats(frequent / each, _islands(rows.values[copies >= frequent], floor), each, alone < 0.5)


def copies_of(rows: Rows) -> tuple[Tensor, float]:
    """How often each of m distinct rows occurs, and from how many copies it is frequent: m of them, as a rule."""
    copies = rows.all_weights() / rows.all_sampling_weights()
    n_rows = copies.sum().item()
    usual = len(rows) * max(n_rows / LARGEST_PALETTE**2, 1)
    return copies, max(min(usual, POINT_MASS_SHARE * n_rows), FEWEST_COPIES)


def point_mass_share(rows: Rows) -> float:
    """The share of distinct rows' weight that is in frequent rows, unless those are spaced as rounding leaves them."""
    if rows.weights is None:
        return 0.0
    copies, frequent = copies_of(rows)
    common = rows[(copies >= frequent) & ~rows.values.isnan().any(1)]
    return 0.0 if len(common) > 1 and _is_rounded(common.values) else common.total_weight / rows.total_weight


def _are_neighbours(first: Tensor, second: Tensor, floor: Tensor) -> Tensor:
    first, second = (values.to(floor.dtype).nan_to_num() / floor.sqrt() for values in (first, second))
    return torch.cdist(first, second, p=torch.inf) < ONE_STEP


def _islands(values: Tensor, floor: Tensor) -> tuple[int, ...]:
    if len(values) < 2:
        return (1,) * len(values)
    from scipy.sparse.csgraph import connected_components  # slow to import

    labels = connected_components(_are_neighbours(values, values, floor).cpu().numpy(), directed=False)[1]
    return tuple(np.bincount(labels).tolist())


def _is_rounded(values: Tensor) -> bool:
    """Whether some column has a run of even steps (within 5%), or of steps that change slowly, as after a logarithm."""
    gaps = values.T.sort().values.diff()
    is_step = gaps > 0
    middle = median(gaps.where(is_step, torch.nan), 1)
    n_steps, n_usual = is_step.sum(1), ((gaps / middle.unsqueeze(1) - 1).abs() < 0.05).sum(1)
    steps = gaps.where(is_step, torch.nan).gather(1, (~is_step).int().argsort(dim=1, stable=True))
    n_alike = (steps.log().diff().abs() < 0.45).sum(1)
    is_even, is_smooth = (n_usual >= 3) & (2 * n_usual >= n_steps), (n_steps >= 5) & (n_alike >= 0.75 * (n_steps - 1))
    return bool((is_even | is_smooth).any())
