"""From what earlier releases stored to today's state."""

import json
import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Pickles of format 1 name these classes in modules that are gone. Each maps to the public class that takes its place,
# or to None: it then opens as a bare bag of attributes, which the public object that holds it turns into plain state.
OLD_MODULES: dict[str, dict[str, str | None]] = {
    "covariance": {},
    "covariance.diagonal": {"Diagonal": None, "Spherical": None},
    "covariance.full": {"Full": None, "Tied": None},
    "covariance.lowrank": {"LowRank": None},
    "em.batch": {"BatchEM": "StochasticEM"},
    "em.stochastic": {"StochasticEM": "StochasticEM"},
    "mixture": {"Mixture": None},
    "penalties": {"LogPenalty": None, "ScadPenalty": None},
    "rows": {"Rows": None},
    "selection.adaptive": {"AdaptiveEM": "AdaptiveEM", "_Agenda": None},
    "selection.result": {"Candidate": "Candidate", "Selection": "Selection"},
    "team": {"Team": None},
}
# They also name these classes in modules that still exist. If one of those moves, its old name goes in the table above.
PINNED_NAMES = {
    "em.acceleration": ("Squarem",),
    "em.reservoir": ("Reservoir",),
    "em.schedule": ("Progress",),
    "em.statistics": ("Statistics",),
    "head": ("DensityHead",),
    "model": ("PenalizedGMM",),
    "selection.search": ("Rules",),
    "training.callbacks": ("PruneComponents", "StopOnConvergence"),
    "training.module": ("PGMMModule",),
    "training.monitor": ("LogMixture",),
}
_OLD_STRUCTURES = {"Full": "full", "Diagonal": "diag", "Spherical": "spherical", "Tied": "tied", "LowRank": "lowrank"}


class OldModules:
    """The import hook for `OLD_MODULES`."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        is_old = name.startswith("torch_pgmm.") and name.removeprefix("torch_pgmm.") in OLD_MODULES
        return ModuleSpec(name, self, is_package=True) if is_old else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for name, successor in OLD_MODULES[module.__name__.removeprefix("torch_pgmm.")].items():
            setattr(module, name, getattr(import_module("torch_pgmm"), successor) if successor else type(name, (), {}))

    @classmethod
    def install(cls) -> None:
        sys.meta_path.append(cls())


def stored_kind(kind: str, header: dict[str, Any]) -> str:
    """What a kind of state was called in the format of a header."""
    return "AdaptiveEM" if kind == "DensityHead" and header.get("format_version") == 1 else kind


def migrated(kind: str, state: Any, version: int) -> Any:
    """A state that `storage.pack` wrote, in today's format."""
    if version < 2 and kind in ("StochasticEM", "BatchEM", "AdaptiveEM"):
        state = _engine_state(state, _model_state(state["model"]))
    if version < 2 and kind == "DensityHead":
        n_rows = state["progress"]["n_rows"]
        state = {"model": _model_state(state["model"]), "learner": None, "n_classes": 0, "n_rows": n_rows}
    return state


def pickled_head(engine_arguments: dict[str, Any]) -> dict[str, Any]:
    """The attributes that a head has today in place of its engine."""
    names = ("max_components", "half_life", "min_variance", "seed", "distributed")
    arguments = {"n_classes": 0, **{name: engine_arguments[name] for name in names}}
    return {"_learner": {"arguments": arguments, "state": None}}


def pickled_structure(old_class: type) -> str:
    return _OLD_STRUCTURES[old_class.__name__]


def pickled_engine(old: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a format 1 engine, as `Engine.__getstate__` gives them today."""
    kind = "AdaptiveEM" if "_agenda" in old else "BatchEM" if "_squarem" in old else "StochasticEM"
    arguments = {name: old[f"_{name}"] for name in ("min_variance", "seed")}
    arguments |= {"prune": old["_prunes"], "distributed": vars(old["_team"])["_distributed"]}
    arguments |= {"lam": old["_penalty"].lam, "penalty": type(old["_penalty"]).__name__.removesuffix("Penalty").lower()}
    state = {name[1:]: _plain(value) for name, value in old.items()}
    if kind == "AdaptiveEM":
        arguments |= {name: state["rules"][name] for name in ("criterion", "max_components")}
        half_life = None if state["half_life"] == float("inf") else state["half_life"]
        arguments |= {"half_life": half_life, "reservoir_size": state["reservoir_size"]}
        state |= {"lam": arguments["lam"], "by_size": [_plain(mixture) for mixture in old["_by_size"].values()]}
    else:
        arguments |= {"init": state["init"], "step_size": state["given_step"]}
    state = _engine_state(state, state["mixture"])
    return {"model": old["model"], "kind": kind, "arguments": arguments, "state": state}


def _engine_state(state: dict[str, Any], model: dict[str, Any]) -> dict[str, Any]:
    if agenda := state.get("agenda"):
        state["schedule"] = {("surprise" if name == "news" else name): value for name, value in agenda.items()}
    return {**state, "model": model}


def _model_state(buffers: dict[str, Any]) -> dict[str, Any]:
    """From a state_dict of format 1 to what a model file holds."""
    _, structure, fitted = buffers["_layout"].tolist()
    packed = buffers["_reading"].numpy().tobytes()
    reading = json.loads(json.loads(packed[8:])["__metadata__"]["torch_pgmm"])["state"]
    tensors = {name: buffers[f"_{name}"] for name in ("weights", "means", "factor")}
    return {**tensors, **reading, "covariance": list(_OLD_STRUCTURES.values())[structure], "fitted": bool(fitted)}


def _plain(value: Any) -> Any:
    """An internal object of format 1, as its own `state()` gave it."""
    kind = type(value).__name__
    if kind not in ("Mixture", "Statistics", "Reservoir", "Progress", "_Agenda", "Rules"):
        return value
    fields = dict(vars(value))
    if kind == "Reservoir":
        import torch

        parts, cuts = fields["_parts"], [fields["_key_cut"], fields["_rarity_cut"]]
        entries = {name: torch.cat([part[name] for part in parts]) for name in parts[0]} if parts else None
        return {"entries": entries, "cuts": cuts, "n_added": fields["_n_added"], "clock": fields["clock"]}
    covariance = fields.pop("covariance", None)
    if kind == "Mixture":
        fields |= {"factor": covariance.factor, "covariance": pickled_structure(type(covariance))}
    return fields
