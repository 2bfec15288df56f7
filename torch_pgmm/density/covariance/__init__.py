"""One class per covariance structure."""

from torch import Tensor

from torch_pgmm.density.covariance.base import Covariance
from torch_pgmm.density.covariance.diagonal import Diagonal, Spherical
from torch_pgmm.density.covariance.full import Full, Tied
from torch_pgmm.density.covariance.lowrank import LowRank
from torch_pgmm.density.covariance.parsimonious import PARSIMONIOUS
from torch_pgmm.density.covariance.pooled import Pooled
from torch_pgmm.runtime.checks import check_choice, check_count

# A state_dict stores a structure's position here: append, never reorder.
_IN_ORDER: list[type[Covariance]] = [Full, Diagonal, Spherical, Tied, LowRank, *PARSIMONIOUS]
STRUCTURES = {structure.name: structure for structure in _IN_ORDER}


def structure_named(name: str, rank: int | None, n_features: int) -> type[Covariance]:
    """The class for `name`, once `rank` is known to suit it."""
    name = "diag" if name == "diagonal" else name
    check_choice("covariance", name, STRUCTURES)
    if name == "lowrank":
        check_count('With covariance="lowrank", rank', rank)
        if rank is not None and rank > n_features:
            raise ValueError(f"rank is {rank} but there are only {n_features} columns: lower the rank.")
    elif rank is not None:
        raise ValueError(f'rank has no meaning for covariance="{name}": drop it, or use "lowrank".')
    return STRUCTURES[name]


def covariance_from(name: str, stored: Tensor, n_components: int) -> Covariance:
    """The inverse of `Covariance.stored`."""
    is_pooled = name == "tied" and stored.ndim == 3 and len(stored) == 1 < n_components
    return Pooled.of(stored, n_components) if is_pooled else STRUCTURES[name](stored)


__all__ = ["STRUCTURES", "Covariance", "Diagonal", "Full", "LowRank", "Pooled", "Spherical", "Tied"]
__all__ += ["covariance_from", "structure_named"]
