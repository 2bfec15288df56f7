"""A model's parameters as GaussianMixture's arrays, which a caller may change in place or replace."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import torch

from torch_pgmm.buffers import Snapshot, snapshot_of
from torch_pgmm.density.covariance import STRUCTURES, Diagonal, Tied
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.parameters import check_mixture, mixture_from
from torch_pgmm.model import PenalizedGMM, model_from
from torch_pgmm.runtime.checks import as_float_tensor, check_choice
from torch_pgmm.runtime.devices import usable_device, widest_dtype

SPREADS = {"precisions_cholesky_": -0.5, "covariances_": 1, "precisions_": -1}  # the first that is edited counts


class Arrays:
    """Those that were handed out, each beside a copy that shows whether it has changed since.

    Edits reach the model only when it is next used, so the arrays can be sorted or cut one after another.
    """

    def __init__(self, edits: Mapping[str, np.ndarray] | None = None) -> None:
        self._arrays, self._copies = dict(edits or {}), dict[str, np.ndarray]()
        self._source: torch.Tensor | None = None  # a model's buffers are replaced at each change

    def get(self, name: str, model: PenalizedGMM | None) -> np.ndarray | None:
        if model and (means := snapshot_of(model).mixture.means) is not self._source:
            self._arrays, self._copies, self._source = self.edits(), {}, means
        if model and name not in self._arrays:
            self._arrays[name] = _array_of(model, name)
            self._copies[name] = self._arrays[name].copy()
        return self._arrays.get(name)

    def set(self, name: str, value: Any) -> None:
        self._arrays[name] = value if isinstance(value, np.ndarray) else as_float_tensor(value, name).numpy(force=True)
        self._copies.pop(name, None)

    def edits(self) -> dict[str, np.ndarray]:
        return {
            name: array
            for name, array in self._arrays.items()
            if name not in self._copies or not np.array_equal(array, self._copies[name])
        }

    def settle(self, model: PenalizedGMM) -> None:
        """`model` has the edits now. The forms of the covariances that were not edited are out of date."""
        stale = SPREADS.keys() - edits.keys() if SPREADS.keys() & (edits := self.edits()).keys() else set()
        self._arrays = {name: array for name, array in self._arrays.items() if name not in stale}
        self._copies = {name: array.copy() for name, array in self._arrays.items()}
        self._source = snapshot_of(model).mixture.means


def form_of(structure: str) -> str:
    """The covariance type of scikit-learn in whose shape a structure's arrays are shown."""
    kind = STRUCTURES[structure]
    if issubclass(kind, Diagonal):
        return "spherical" if kind.is_isotropic else "diag"
    return "tied" if issubclass(kind, Tied) else "full"


def structure_for(covariance_type: str | None, spread: Any = None, rank: int | None = None) -> str:
    """Where no search chooses it, "auto" is what a rank or the shape of a given `spread` says, or else "full"."""
    if covariance_type not in (None, "auto"):
        name = "diag" if covariance_type == "diagonal" else str(covariance_type)
        check_choice("covariance_type", name, (*STRUCTURES, "auto"))
        return name
    if rank is not None:
        return "lowrank"
    if spread is None or (values := as_float_tensor(spread).detach().cpu()).ndim > 2:
        return "full"
    if values.ndim < 2:
        return "spherical"
    if len(values) != len(values.T):
        return "diag"
    is_matrix = torch.allclose(values, values.T, rtol=1e-4, atol=0) and bool((torch.linalg.eigvalsh(values) > 0).all())
    return "tied" if is_matrix or (values <= 0).any() else "diag"


def edited(mixture: Mixture | None, edits: Mapping[str, Any], structure: str | None) -> Mixture:
    """With other arrays in place of its own. A weight of 0 keeps its component, so that labels keep their meaning."""
    spread = next((name for name in SPREADS if name in edits), None)
    if mixture is None and not (spread and {"weights_", "means_"} <= edits.keys()):
        raise ValueError("The estimator is not fitted: fit it, or set weights_, means_ and covariances_.")
    given = {**({"weights_": mixture.weights, "means_": mixture.means} if mixture else {}), **edits}
    weights, means = (as_float_tensor(given[name], name).cpu().double() for name in ("weights_", "means_"))
    if weights.any():
        weights = weights.masked_fill(weights == 0, torch.finfo(torch.float32).tiny ** 0.9)
    structure = structure_for(structure, spread and edits[spread])
    form = form_of(structure)
    if spread:
        covariances = _covariances(edits[spread], spread, form)
        result = mixture_from(weights, means, covariances, form, None)
        if structure not in (form, "lowrank"):
            with suppress(ValueError):  # they no longer share what the structure says
                result = mixture_from(weights, means, covariances, structure, None)
    else:
        assert mixture
        kept = mixture.widened(torch.device("cpu")).covariance
        kept = kept[torch.zeros(len(means), dtype=torch.long)] if form == "tied" else kept
        check_mixture(result := Mixture(weights, means, kept))
    if mixture and result.n_features != mixture.n_features:
        raise ValueError(f"The means have {result.n_features} columns: give {mixture.n_features}, as the data has.")
    return result.normalised()


def as_model(mixture: Mixture, dtype: torch.dtype | None, device: str, missing: str) -> PenalizedGMM:
    """In float32 if that is the `dtype`, and else in the device's widest type."""
    place = usable_device(device)
    dtype = dtype if dtype == torch.float32 else widest_dtype(place)
    return model_from(Snapshot(mixture.to(dtype).to(place), True, missing))


def _array_of(model: PenalizedGMM, name: str) -> np.ndarray:
    if name not in SPREADS:
        return getattr(model, name.removesuffix("_")).cpu().numpy()
    if (form := form_of(model.covariance)) in ("diag", "spherical"):
        values = model.variances.cpu().numpy() ** SPREADS[name]
        return values if form == "diag" else values[:, 0]
    values = model.covariances[: 1 if form == "tied" else None].cpu().numpy()
    if name != "covariances_":
        root = np.triu(np.linalg.inv(np.linalg.cholesky(values)).swapaxes(1, 2))
        values = root @ root.swapaxes(1, 2) if name == "precisions_" else root
    return values[0] if form == "tied" else values


def _covariances(values: Any, name: str, form: str) -> torch.Tensor:
    values = as_float_tensor(values, name).cpu().double()
    if name == "covariances_" or (form in ("diag", "spherical") and values.ndim < 3):
        return values ** (1 / SPREADS[name])
    if values.ndim < 2 or values.shape[-1] != values.shape[-2]:
        raise ValueError(f"The precisions have shape {tuple(values.shape)}: give square matrices.")
    inverse = torch.linalg.inv_ex(values).inverse  # what is singular is refused later, by its number
    return inverse if name == "precisions_" else inverse.mT @ inverse
