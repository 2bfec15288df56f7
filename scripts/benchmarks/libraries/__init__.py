"""One adapter for each library, each in a module that imports only that library."""

from importlib import import_module
from importlib.util import find_spec

from benchmarks.clusters import Parameters
from benchmarks.libraries.base import Library

OURS = "torch_pgmm"
MODULES = {
    OURS: "torch_pgmm",
    "scikit-learn": "sklearn",
    "pomegranate": "pomegranate",
    "torchgmm": "torchgmm",
    "tgmm": "tgmm",
    "gmmx": "gmmx",
}
PEERS = [name for name in MODULES if name != OURS]


def is_installed(name: str) -> bool:
    return find_spec(MODULES[name]) is not None


def open_library(name: str, start: Parameters, device: str) -> Library:
    return import_module(f"{__name__}.with_{MODULES[name]}").Adapter(start, device)
