"""The background: one broad component for the rows that belong to no group, as mclust's noise (Fraley and Raftery)."""

import torch
from torch import Tensor

from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.rows import Rows
from torch_pgmm.runtime.devices import median

PRIOR_ROWS = 1.0  # imaginary rows that are as far out in every column, so that one wild cell widens them all
LEAST_RADIUS = 2.0  # of those rows, in the groups' overall standard deviations
REACH = 10.0  # in median radii. Rows beyond are pulled in, lest one of them thin out the background of all the others
MOST_SHARED_VALUES = 2**20  # K d^2: beside a background, tied components must each hold their one matrix


def overall_moments(mixture: Mixture) -> tuple[Tensor, Tensor]:
    """The (d,) mean and variance of the whole mixture."""
    shares = mixture.weights / mixture.weights.sum()
    mean = shares @ mixture.means
    return mean, shares @ (mixture.covariance.variances() + (mixture.means - mean).square())


def has_room_for_background(groups: Mixture, max_components: int | None = None) -> bool:
    is_costly = groups.covariance.name == "tied" and len(groups) * groups.n_features**2 > MOST_SHARED_VALUES
    return not is_costly and (max_components is None or len(groups) < max_components)


def broad_component(
    groups: Mixture, share: Tensor | float, rows: Rows | None = None, radius: float = LEAST_RADIUS
) -> Mixture:
    """A diagonal Gaussian of weight `share` in the groups' structure, which covers the groups and its own `rows`.

    With z the rows in units of the groups' overall mean and deviation, m their weight and r^2 the mean of z^2, its mean
    is that of z and one more row at 0. Its variances are (scatter + max(r^2, radius^2)) / (m + 1), and at least 1.
    """
    mean, variance = overall_moments(groups)
    ratios = torch.full_like(variance, radius**2)
    if rows is not None and len(rows):
        z, weights = (rows.values.to(mean.dtype) - mean) / variance.sqrt(), rows.all_weights().to(mean.dtype)
        radii = z.nan_to_num().abs().amax(1)
        z = z * (REACH * median(radii, 0).clamp(min=1) / radii).clamp(max=1).unsqueeze(1)
        counts = weights @ z.isfinite().to(z.dtype) + PRIOR_ROWS
        centre = weights @ z.nan_to_num() / counts
        scatter = weights @ (z - centre).nan_to_num().square() + PRIOR_ROWS * centre.square()
        prior = (scatter / counts + centre.square()).mean().clamp(min=radius**2)
        mean, ratios = mean + centre * variance.sqrt(), ((scatter + PRIOR_ROWS * prior) / counts).clamp(min=1)
    covariance = groups.covariance.from_variances((ratios * variance)[None], groups.covariance.rank)
    return Mixture(torch.ones_like(mean[:1]) * share, mean[None], covariance)


def n_background_parameters(groups: Mixture) -> int:
    """A share, a mean and variances, whatever structure it is stored in."""
    return 1 + groups.n_features + (1 if groups.covariance.is_isotropic else groups.n_features)


def n_parameters(mixture: Mixture, has_background: bool) -> int:
    return mixture[:-1].n_parameters + n_background_parameters(mixture) if has_background else mixture.n_parameters


def with_background(groups: Mixture, background: Mixture | None) -> Mixture:
    """The background comes last, and its weight is its share."""
    if background is None:
        return groups
    return groups.with_weights(groups.weights * (1 - background.weights)).joined(background)
