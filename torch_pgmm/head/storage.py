"""How a head's state is shown in `head.model`, saved, copied and loaded."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torch_pgmm.buffers import Snapshot, findings_bytes, restore, snapshot_of
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.parameters import standard_normals
from torch_pgmm.engines import synced
from torch_pgmm.head.classes import UNLABELLED
from torch_pgmm.head.learner import Learner
from torch_pgmm.head.recomputation import RecentCalls
from torch_pgmm.head.settings import Settings
from torch_pgmm.head.state import State, most_stored_bytes
from torch_pgmm.kernels.scoring import is_traced
from torch_pgmm.model import PenalizedGMM, model_from
from torch_pgmm.runtime import storage
from torch_pgmm.runtime.migrations import pickled_head

HEADER_BYTES = 4096  # for the names and counters of a state
AVERAGED = (
    "The buffers of this DensityHead were averaged or changed in place, which mixes unrelated components. Make the "
    "averaged network with copy.deepcopy or AveragedModel, and its head follows the live one; or call "
    "averaged_head.load_state_dict(live_head.state_dict()) after each update."
)


class StoredHead(nn.Module):
    """The learner holds the one state. `model` and the buffers only show it, padded to shapes that never change.

    They are read back for one purpose: to go on from what something else has written there.
    """

    _takes_any_structure: bool = False
    _classes: Tensor  # of the model's components
    _checksum: Tensor  # of the model's means. A copy of all the buffers keeps it true, and an average does not.

    def __init__(self, model: PenalizedGMM, settings: Settings) -> None:
        super().__init__()
        self._modules["model"] = model
        self._learner, self._calls = Learner(settings), RecentCalls()
        self._original: Learner | None = None  # of the head that this one is a deep copy of
        self._take(self._implied_by(snapshot_of(model)))

    @property
    def model(self) -> PenalizedGMM:
        """The mixture as it is now. If the head normalizes, this is the density of rows of length 1."""
        if _can_read_values():
            self._current(strict=False)
        return self._model

    @property
    def normalize(self) -> bool:
        """Whether each row is scaled to length 1 before anything else."""
        return self._learner.settings.normalize

    @property
    def _model(self) -> Any:
        return self._modules["model"]

    def _current(self, strict: bool = True, trusting: bool = False) -> State | None:
        """The state, after any write to the buffers from outside. With `trusting`, none in place is looked for."""
        held, state = snapshot_of(self._model), self._learner.state
        is_in_place = held.mixture.means is self._shown
        if held.mixture.means.is_meta or is_traced(held.mixture.means):
            return state
        if is_in_place and (trusting or shows(held.mixture, state)):
            return state
        known = [state for state in (state, self._original and self._original.state) if state]
        if same := [state for state in known if _is_same_mixture(held.mixture, state)]:  # moved, cast or copied
            self._take(State.from_stored(same[0].stored(), held.mixture), is_new=is_in_place)
        elif not is_in_place:
            self._take(self._implied_by(held))
        elif _checksum(held.mixture.means) == self._checksum:
            self._take(self._implied_by(replace(held, is_fitted=bool(held.mixture.means.any())), self._classes), True)
        elif known and (self._original or self._learner.has_learnt):  # averaged, so the live head's mixture stands in
            latest = max(known, key=lambda state: state.n_rows)
            self._take(_moved(latest, held.mixture.means), is_new=True, has_learnt=self._learner.has_learnt)
        elif strict:
            raise RuntimeError(AVERAGED)
        return self._learner.state

    def _implied_by(self, held: Snapshot, classes: Tensor | None = None, n_rows: float | None = None) -> State | None:
        if not held.is_fitted:
            return None
        return self._learner.implied_state(held.mixture, classes, n_rows, held.has_background)

    def _take(self, state: State | None, is_new: bool = False, has_learnt: bool = False) -> None:
        self._learner.state, self._learner.has_learnt = state, has_learnt
        self._show(is_new)

    def _show(self, is_new: bool, before: State | None = None) -> None:
        """Write the buffers, with dead components in front. What the model found for another mixture is dropped."""
        held, state = snapshot_of(self._model), self._learner.state
        covariance, like = held.mixture.covariance, held.mixture.means
        mixture = state.mixture if state else standard_normals(1, covariance.name, covariance.rank, like)
        n_dead = max(self._learner.settings.capacity - len(mixture), 0)
        with torch.inference_mode(False):
            if before is None or before.mixture.covariance is not mixture.covariance:
                covariance = mixture.covariance[torch.arange(-n_dead, len(mixture), device=like.device) % len(mixture)]
                classes = state.pool.classes if state else like.new_full((1,), UNLABELLED, dtype=torch.long)
                self.register_buffer("_classes", pad(classes, (n_dead, 0), value=UNLABELLED), persistent=False)
            padded = Mixture(pad(mixture.weights, (n_dead, 0)), pad(mixture.means, (0, 0, n_dead, 0)), covariance)
            self.register_buffer("_checksum", _checksum(padded.means), persistent=False)
        held = replace(held, calibration=None, clusters=None) if is_new else held
        has_background = state is not None and state.has_background
        restore(self._model, replace(held, mixture=padded, is_fitted=bool(state), has_background=has_background))
        self._shown = snapshot_of(self._model).mixture.means

    def train(self, mode: bool = True) -> Self:
        """As for any module. Compiled and exported code cannot look for writes from outside, so this does."""
        if _can_read_values():
            self._current(strict=False)
        return super().train(mode)

    def get_extra_state(self) -> Tensor:
        """Of one size at all times, as the model's buffers are: a distributed checkpoint loads in place."""
        state, held = self._current(), snapshot_of(self._model)
        saved = {
            "model": replace(held, mixture=state.mixture if state else held.mixture[:1]).state(),
            "learner": state and state.stored(),
            "n_classes": self._learner.settings.n_classes,
            "normalize": self.normalize,
        }
        size = most_stored_bytes(held.mixture) + findings_bytes(len(held.mixture)) + HEADER_BYTES
        return storage.pack_tensor("DensityHead", saved, multiple_of=size)

    def set_extra_state(self, state: Tensor) -> None:
        """Load what `get_extra_state` gave, in this release or an earlier one."""
        saved, n_classes = storage.unpack_tensor("DensityHead", state), self._learner.settings.n_classes
        if saved["n_classes"] not in (0, n_classes):
            raise RuntimeError(
                f"The state_dict is of a head with classes: build it with n_classes={saved['n_classes']}."
            )
        if saved.get("normalize", False) != self.normalize:
            raise RuntimeError(
                f"The state_dict is of another kind of head: build it with normalize={not self.normalize}."
            )
        snapshot = Snapshot.from_state(saved["model"])
        if self._takes_any_structure and snapshot.mixture.n_features == self._model.n_features:
            restore(self._model, snapshot)  # the default was once another
        self._model.load_state_dict(model_from(snapshot).state_dict())
        self._load(saved["learner"] if saved["n_classes"] == n_classes else None, saved.get("n_rows"))

    def _load(self, stored: dict[str, Any] | None, n_rows: float | None) -> None:
        """Take the state that belongs to the model's mixture. Without one, `n_rows` are behind that, if known."""
        held = snapshot_of(self._model)
        self._take(State.from_stored(stored, held.mixture) if stored else self._implied_by(held, n_rows=n_rows))

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        super()._load_from_state_dict(state_dict, prefix, *args)
        if prefix + "_extra_state" in state_dict:  # that has set the model, which is about to be loaded again
            for name, value in self._model.state_dict(prefix=prefix + "model.").items():
                if name in state_dict:
                    state_dict[name] = value.to(state_dict[name].device)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._current()
        super()._apply(fn, recurse)
        self._current()
        return self

    def __getstate__(self) -> dict[str, Any]:
        state = self._current()
        learner = {"arguments": vars(self._learner.settings), "state": state and state.stored()}
        others = {name: part for name, part in super().__getstate__().items() if name not in _UNPICKLED}
        return {**others, "_learner": learner}

    def __setstate__(self, state: dict[str, Any]) -> None:
        n_rows = None
        if engine := state.pop("_em", None):  # format 1
            with synced(engine) as em:
                state |= pickled_head(em.arguments())
                n_rows = em.progress.n_rows
        state.pop("_followed", None)  # up to format 3, and always None
        learner = state["_learner"]
        own = {"_learner": Learner(Settings(**learner["arguments"])), "_calls": RecentCalls()}
        super().__setstate__({"_original": None, **state, **own})
        self._load(learner["state"], n_rows)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        copy = memo[id(self)] = type(self).__new__(type(self))
        copy.__setstate__({**deepcopy(self.__getstate__(), memo), "_original": self._learner})
        return copy


_UNPICKLED = ("_calls", "_original", "_shown")


def _can_read_values() -> bool:
    """Not while code is compiled or exported, nor while an export prepares, which only a new tensor's class tells."""
    is_recorded = torch.compiler.is_compiling() or torch.jit.is_tracing()
    return not is_recorded and type(torch.empty(0, device="cpu")) is Tensor


def shows(padded: Mixture, state: State | None) -> bool:
    """Whether the means of a model's mixture are those of a state. It waits on the device."""
    if state is None:
        return not padded.means.any()
    ours, theirs = state.pool.means, padded.means[-len(state.pool) :]
    return (ours.device, ours.dtype) == (theirs.device, theirs.dtype) and torch.equal(ours, theirs)


def _is_same_mixture(padded: Mixture, state: State) -> bool:
    """The same for all parameters, on any device and in any float type."""
    if padded.weights[: -len(state.pool)].any():
        return False
    ours, theirs = (part.to("cpu").to(torch.float32) for part in (state.mixture, padded[-len(state.pool) :]))
    return (
        torch.equal(ours.means, theirs.means)
        and torch.equal(ours.covariance.factor, theirs.covariance.factor)
        and torch.allclose(ours.weights, theirs.weights, rtol=1e-4)  # devices round the masses' sum differently
    )


def _moved(state: State, like: Tensor) -> State:
    return State.from_stored(state.stored(), state.mixture.to("cpu").to(like.dtype).to(like.device))


def _checksum(means: Tensor) -> Tensor:
    """A sum of integers, which is the same in any order and on any device."""
    return means.float().view(torch.int32).sum()
