"""Gaussian mixtures in PyTorch that find their own number of components, and the clusters that those form."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torch_pgmm.runtime.migrations import OldModules as _OldModules

if TYPE_CHECKING:
    from torch_pgmm.batched import BatchedGMM, fit_each, select_each
    from torch_pgmm.engines import AdaptiveEM, StochasticEM
    from torch_pgmm.head import DensityHead
    from torch_pgmm.jobs.fit import fit
    from torch_pgmm.jobs.select import select
    from torch_pgmm.jobs.selection import Selection
    from torch_pgmm.model import PenalizedGMM, load
    from torch_pgmm.selection.candidates import Candidate

__version__ = "0.4.0"
__all__ = [
    "AdaptiveEM",
    "BatchedGMM",
    "Candidate",
    "DensityHead",
    "PenalizedGMM",
    "Selection",
    "StochasticEM",
    "fit",
    "fit_each",
    "load",
    "select",
    "select_each",
]

# Imported on first use, so that `pgmm --help` does not wait for torch.
_HOMES = {
    **dict.fromkeys(("BatchedGMM", "fit_each", "select_each"), "batched"),
    **dict.fromkeys(("AdaptiveEM", "StochasticEM"), "engines"),
    **dict.fromkeys(("PenalizedGMM", "load"), "model"),
    **{"Selection": "jobs.selection", "select": "jobs.select"},
    **{"Candidate": "selection.candidates", "DensityHead": "head", "fit": "jobs.fit"},
}
_OldModules.install()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
