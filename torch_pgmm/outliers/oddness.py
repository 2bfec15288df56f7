"""How odd a row is, and which of its cells make it so."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_pgmm.density.covariance import Full, Tied
from torch_pgmm.density.mixture import Mixture

SMOOTHING = 1 / 3  # h. From 1/4 to 1/2 ranks the labelled outliers alike
ODD_DEVIATIONS = 3.0  # from which a second cell is worth naming


class OddCell(NamedTuple):
    column: int
    expected: float  # given the row's cells that are not odd
    deviations: float  # signed, in standard deviations given those cells


def smoothed(groups: Mixture) -> Mixture:
    """A density in which a tight or small clump of outliers is no peak: pi_k^2 and (1 - h) Sigma_k + h diag(v).

    v is a column's variance in the bulk: the geometric mean of the components' mean squares about the median.
    """
    weights, covariance = groups.weights, groups.covariance
    ordered, order = groups.means.sort(0)
    centre = ordered.gather(0, (weights[order].cumsum(0) < 0.5 * weights.sum()).sum(0, keepdim=True))
    bulk = (weights @ (covariance.variances() + (groups.means - centre).square()).log()).exp()
    own = (covariance[:1] if isinstance(covariance, Tied) else covariance).untied()
    bulk = bulk.expand(own.factor.shape[:2])
    blended = own.blend(own.from_variances(bulk, own.rank), torch.full_like(bulk[:, 0], SMOOTHING), 0 * bulk)
    if isinstance(covariance, Tied):
        blended = type(covariance)(blended.factor.expand_as(covariance.factor))
    return Mixture(weights.square(), groups.means, blended).normalised()


def odd_cells(groups: Mixture, row: Tensor, at_most: int = 3) -> list[OddCell]:
    """The cell of a (d,) row that the others predict worst, then the worst of the rest while any is odd.

    With P the precision matrix of the row's group, cell j is off by (P (x - mean))_j / sqrt(P_jj) deviations. The group
    is the likeliest under Cauchy tails in each column, which a few wild cells do not sway.
    """
    row, variances = row.to(groups.means), groups.covariance.variances()
    costs = 2 * ((row - groups.means).abs() / variances.sqrt()).hypot(row.new_ones(())).log() + variances.log() / 2
    group = groups[(groups.weights.log() - costs.nansum(1)).argmax(0, keepdim=True)].widened(torch.device("cpu"))
    values = row.cpu().double()
    columns, matrix, gaps = (~values.isnan()).nonzero()[:, 0], group.covariance.matrices()[0], values - group.means[0]
    cells: list[int] = []
    while len(columns) and len(cells) < at_most:
        whitener = Full.from_matrices(matrix[columns][None, :, columns]).whitener[0]
        precision = whitener.T @ whitener
        deviations = precision @ gaps[columns] / precision.diagonal().sqrt()
        worst = int(deviations.abs().argmax())
        if cells and deviations[worst].abs() < ODD_DEVIATIONS:
            break
        cells.append(int(columns[worst]))
        columns = columns[columns != columns[worst]]
    return [_given(cell, columns, matrix, gaps, group.means[0]) for cell in cells]


def _given(column: int, others: Tensor, matrix: Tensor, gaps: Tensor, mean: Tensor) -> OddCell:
    slopes = torch.linalg.solve(matrix[others][:, others], matrix[others, column])
    shift, variance = slopes @ gaps[others], matrix[column, column] - slopes @ matrix[others, column]
    return OddCell(column, float(mean[column] + shift), float((gaps[column] - shift) / variance.abs().sqrt()))
