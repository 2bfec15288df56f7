"""Gaussian mixtures in PyTorch that find their own number of components."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch_pgmm.em.stochastic import StochasticEM
    from torch_pgmm.head import DensityHead
    from torch_pgmm.jobs.fit import fit
    from torch_pgmm.jobs.select import select
    from torch_pgmm.model import PenalizedGMM, load
    from torch_pgmm.selection.adaptive import AdaptiveEM
    from torch_pgmm.selection.result import Candidate, Selection

__version__ = "0.1.0"
__all__ = [
    "AdaptiveEM",
    "Candidate",
    "DensityHead",
    "PenalizedGMM",
    "Selection",
    "StochasticEM",
    "fit",
    "load",
    "select",
]

# Imported on first use, so that `pgmm --help` does not wait for torch.
_HOMES = {
    "AdaptiveEM": "selection.adaptive",
    "Candidate": "selection.result",
    "DensityHead": "head",
    "PenalizedGMM": "model",
    "Selection": "selection.result",
    "StochasticEM": "em.stochastic",
    "fit": "jobs.fit",
    "load": "model",
    "select": "jobs.select",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
