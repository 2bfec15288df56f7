"""Fills in missing values by drawing them. Their expectations would line up into false ridges."""

from torch import Tensor

from torch_pgmm.density.mixture import Mixture
from torch_pgmm.kernels import scoring
from torch_pgmm.runtime.devices import Random


def with_gaps_drawn(mixture: Mixture, values: Tensor, labels: Tensor, random: Random) -> Tensor:
    """(n, d) values with each NaN drawn from the component that the (n,) `labels` name, given the rest of its row.

    For a draw e of the component's noise, E[x | x_observed - e_observed] + e has that distribution (Matheron's rule).
    """
    filled, has_gaps = values.clone(), values.isnan().any(1)
    width = mixture.n_features + (mixture.covariance.rank or 0)
    for index in labels[has_gaps].unique().tolist():
        members, component = has_gaps & (labels == index), mixture[index : index + 1]
        own = values[members].to(mixture.means.dtype)
        noise = component.covariance.colour(random.normal(1, width, len(own), like=own))[0].T
        filled[members] = (
            (scoring.impute(component, own - noise) + noise).to(values.dtype).where(own.isnan(), values[members])
        )
    return filled
