"""A mixture held in the buffers of an nn.Module."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from torch_pgmm.clusters import Clusters
from torch_pgmm.density.covariance import STRUCTURES, covariance_from
from torch_pgmm.density.gradients import GivenParameters
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.parameters import standard_normals
from torch_pgmm.kernels.exported import is_exporting
from torch_pgmm.outliers.background import with_background
from torch_pgmm.outliers.calibration import Calibration
from torch_pgmm.runtime.devices import moved, widest_dtype
from torch_pgmm.runtime.migrations import pickled_structure
from torch_pgmm.runtime.storage import FORMAT_VERSION, check_version, pack_tensor, unpack_tensor

_PARAMETERS = ("_weights", "_means", "_factor")
_UNPICKLED = ("_calibration", "_clusters", "_has_background", "_aliases", "_given")  # they name internal classes


@dataclass(frozen=True)
class Snapshot:
    """All that a model holds, as a value. The mixture is in the model's float type, with any dead components."""

    mixture: Mixture
    is_fitted: bool = True
    missing: str = "error"
    columns: list[str] | None = None
    calibration: Calibration | None = None
    clusters: Clusters | None = None  # of the `groups`
    has_background: bool = False  # whether the last component holds the rows that belong to no group
    # `snapshot_of` leaves this out, so an update ends the gradients to a caller's tensors.
    given: GivenParameters | None = field(default=None, kw_only=True)

    @property
    def live(self) -> Mixture:
        """The mixture to compute with."""
        return self.mixture.live().widened()

    @property
    def groups(self) -> Mixture:
        """`live` without the background."""
        return self.live[:-1].normalised() if self.has_background else self.live

    @property
    def background_share(self) -> float:
        return self.mixture.weights[-1].item() if self.has_background else 0.0

    def without_background(self) -> Self:
        """What EM starts from: it would take the background for a group."""
        if not self.has_background:
            return self
        return replace(self, mixture=self.mixture[:-1].normalised(), calibration=None, has_background=False)

    def with_background(self, background: Mixture | None) -> Self:
        """The same groups beside another background: one component, whose weight is its share."""
        bare = self.without_background()
        if background is None:
            return bare
        mixture = with_background(bare.mixture, background.to(bare.mixture.means))
        return replace(bare, mixture=mixture, calibration=None, has_background=True)

    def state(self) -> dict[str, Any]:
        reading = {"missing": self.missing, "columns": self.columns, "fitted": self.is_fitted}
        return {**self.mixture.state(), **reading, **_findings(self.calibration, self.clusters, self.has_background)}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        return cls(Mixture.from_state(state), state["fitted"], state["missing"], state["columns"], *_found_in(state))


def _findings(calibration: Calibration | None, clusters: Clusters | None, has_background: bool) -> dict[str, Any]:
    """What a model has learnt from rows, beside its mixture, as plain state."""
    states = {"calibration": calibration and calibration.state(), "clusters": clusters and clusters.state()}
    return {**states, "background": has_background}


def findings_bytes(n_components: int) -> int:
    """Room for them, so that they do not change the shapes in a state_dict."""
    return 4096 + 64 * n_components


def _found_in(state: dict[str, Any]) -> tuple[Calibration | None, Clusters | None, bool]:
    """Earlier formats lack some of these."""
    calibration, clusters = Calibration.from_state(state.get("calibration")), Clusters.from_state(state.get("clusters"))
    return calibration, clusters, bool(state.get("background"))


class MixtureBuffers(nn.Module):
    """Buffers that change their number of components, and never fall below float32.

    They are replaced and never written in place, so an update cannot spoil a pending backward pass.
    """

    _weights: Tensor
    _means: Tensor
    _factor: Tensor
    _layout: Tensor  # format version, structure, whether fitted
    _given: GivenParameters | None = None

    def __init__(self, snapshot: Snapshot) -> None:
        super().__init__()
        for name in (*_PARAMETERS, "_layout"):
            self.register_buffer(name, None)
        self._write(snapshot)

    def _read(self) -> Snapshot:
        self._undo_narrowing()
        # An export swaps the buffers for tensors without values, and takes the mixture as a constant.
        weights, means, factor = (
            self._aliases[name] if is_exporting() else getattr(self, name) for name in _PARAMETERS
        )
        mixture = Mixture(weights, means, covariance_from(self._structure, factor, means.shape[0]))
        return Snapshot(mixture, self._fitted, self.missing, self.columns, *self._found())

    def _found(self) -> tuple[Calibration | None, Clusters | None, bool]:
        return self._calibration, self._clusters, self._has_background

    def _write(self, snapshot: Snapshot) -> None:
        self._undo_narrowing()
        mixture, is_blank = snapshot.mixture, self._means is None or self._means.is_meta
        like, structure = mixture.means if is_blank else self._means, mixture.covariance.name
        with torch.inference_mode(False):  # autograd refuses buffers that were made in inference mode
            parts = (mixture.weights, mixture.means, mixture.covariance.stored)
            for name, part in zip(_PARAMETERS, parts, strict=True):
                if part is not self._buffers[name]:
                    cast = moved(part, like.device, like.dtype).contiguous()
                    self._buffers[name] = cast.clone() if cast is part else cast
            self._remember()
            if is_blank or (structure, snapshot.is_fitted) != (self._structure, self._fitted):
                self._layout = self._new_layout(structure, snapshot.is_fitted)
        self._structure: str = structure
        self._fitted: bool = snapshot.is_fitted
        self._given = snapshot.given
        self.missing: str = snapshot.missing
        self.columns: list[str] | None = snapshot.columns
        self._calibration: Calibration | None = snapshot.calibration
        self._clusters: Clusters | None = snapshot.clusters
        self._has_background: bool = snapshot.has_background

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def keep_precision(tensor: Tensor) -> Tensor:
            result = fn(tensor)
            is_fine = tensor.is_floating_point() and result.dtype in (torch.float32, torch.float64)
            return result if is_fine or result.dtype == tensor.dtype else tensor.to(result.device)

        self._undo_narrowing()
        was_meta = self._means.is_meta
        super()._apply(keep_precision, recurse)
        if was_meta and not self._means.is_meta:  # `to_empty` leaves whatever was in memory
            like, rank = self._means, self._read().mixture.covariance.rank
            self._buffers["_means"] = None
            blank = standard_normals(len(like), self._structure, rank, like)
            self._write(Snapshot(blank, False, self.missing, self.columns))
        self._remember()
        return self

    def _remember(self) -> None:
        self._aliases = {name: getattr(self, name).detach() for name in _PARAMETERS}

    def _undo_narrowing(self) -> None:
        """FSDP casts buffers by swapping their data, which no hook sees. The aliases keep the data they had."""
        if self._means is not None and self._means.dtype not in (torch.float32, torch.float64):
            self._buffers.update({name: alias.to(self._means.device).detach() for name, alias in self._aliases.items()})

    def get_extra_state(self) -> Tensor:
        reading = {"columns": self.columns, "missing": self.missing, **_findings(*self._found())}
        return pack_tensor("reading", reading, findings_bytes(len(self._weights)))

    def set_extra_state(self, state: Tensor) -> None:
        reading = unpack_tensor("reading", state)
        self.columns, self.missing = reading["columns"], reading["missing"]
        self._calibration, self._clusters, self._has_background = _found_in(reading)

    def _save_to_state_dict(self, destination: dict[str, Tensor], prefix: str, keep_vars: bool) -> None:
        self._undo_narrowing()
        super()._save_to_state_dict(destination, prefix, keep_vars)
        # Made anew, since an average of the buffers may have rounded it down.
        destination[prefix + "_layout"] = self._new_layout(self._structure, self._fitted)

    def _new_layout(self, structure: str, is_fitted: bool) -> Tensor:
        return torch.tensor([FORMAT_VERSION, list(STRUCTURES).index(structure), is_fitted], device=self._means.device)

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        if all(prefix + name in state_dict for name in self._buffers):
            self._make_room({name: state_dict[prefix + name] for name in self._buffers})
            state_dict[prefix + "_layout"] = self._layout  # in today's version
        if prefix + "_extra_state" not in state_dict:  # format 1 had another name for it, and did not insist on it
            state_dict[prefix + "_extra_state"] = state_dict.pop(prefix + "_reading", self.get_extra_state())
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _make_room(self, saved: dict[str, Tensor]) -> None:
        version, structure, fitted = map(int, saved["_layout"].tolist())
        check_version(version, "The state_dict")
        name, shape = list(STRUCTURES)[structure], saved["_factor"].shape
        # A new model with the default structure takes any, since `select` may have chosen one.
        is_open = self._structure == "full" and not self._fitted and shape[1] == self._factor.shape[1]
        if not is_open and (name != self._structure or shape[1:] != self._factor.shape[1:]):
            rank = f", rank={shape[2] - 1}" if name == "lowrank" else ""
            raise RuntimeError(
                f"The state_dict is of another kind of mixture: build the model with n_features={shape[1]}, "
                f'covariance="{name}"{rank}.'
            )
        if saved["_means"].dtype == widest_dtype(self._means.device) == torch.float64:
            self.double()  # rounding would lose clusters that are tight for their distance from zero
        covariance = covariance_from(name, saved["_factor"], len(saved["_means"]))
        mixture = Mixture(saved["_weights"], saved["_means"], covariance)
        self._write(Snapshot(mixture, bool(fitted), self.missing, self.columns))

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in super().__getstate__().items() if name not in _UNPICKLED}
        return {**state, "findings": _findings(*self._found()), "format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version(version := state.pop("format_version", 1), "The pickle")
        if version == 1:
            state["_structure"] = pickled_structure(state["_structure"])
        if version < FORMAT_VERSION:
            state["_buffers"]["_layout"][0] = FORMAT_VERSION
        state.pop("_with_gradients", None)  # up to format 3, and always None
        found = _found_in(state.pop("findings", {}))
        super().__setstate__(state)
        self._calibration, self._clusters, self._has_background = found
        self._remember()


def snapshot_of(model: MixtureBuffers) -> Snapshot:
    return model._read()  # noqa: SLF001 (the one way to read a model from outside, kept off its public names)


def restore(model: MixtureBuffers, snapshot: Snapshot) -> None:
    """The model keeps its device and its float type."""
    model._write(snapshot)  # noqa: SLF001 (the one way to write it)
