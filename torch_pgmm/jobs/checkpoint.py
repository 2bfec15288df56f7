"""The state of a job's engines in one file, from which the job goes on exactly."""

import sys
import time
import zlib
from pathlib import Path
from typing import Any

from torch_pgmm.em.online import OnlineEM
from torch_pgmm.jobs.reader import Reader
from torch_pgmm.jobs.settings import Settings
from torch_pgmm.runtime.checks import as_float_tensor
from torch_pgmm.runtime.ranks import Ranks
from torch_pgmm.runtime.storage import pack, pack_tensor, unpack, unpack_tensor, write_atomically


class Checkpoint:
    """Only rank 0 touches the file. With no path, nothing is done.

    `job` is what must match for a file to be resumed. A job makes its engines in a fixed order, so each
    finds its state by its place; a finished one simply has no passes left.
    """

    def __init__(self, settings: Settings, job: dict[str, Any], data: Reader, ranks: Ranks, resume: bool) -> None:
        self._path = Path(settings.checkpoint) if settings.checkpoint else None
        self._seconds, self._ranks, self._saved_at = settings.checkpoint_seconds, ranks, time.monotonic()
        self._engines: list[OnlineEM] = []
        self._states: list[dict[str, Any]] = []
        self._data, self._n_sound = data, sys.maxsize
        self._pass_start: dict[OnlineEM, dict[str, Any]] = {}
        self.may_divide = True  # a position among the batches holds only if they are cut as they were
        self.is_before_format_4 = False
        if self._path is None:
            return
        self._first_rows = ranks.gather(data.first and [_digest(data.first.values), _digest(data.first.weights)])
        self._job = unpack("job", pack("job", {**job, **_describe(settings, data), "processes": ranks.size}))
        if data.is_rereadable:
            self._job["data"] = self._first_rows
        if resume and (saved := ranks.from_first(self._read)):
            self._states, self._is_replay = saved["engines"], saved["first_rows"] == self._first_rows
            self.may_divide = saved.get("is_divided", False)
            self.is_before_format_4 = saved.get("is_before_format_4", True)

    @property
    def is_resumed(self) -> bool:
        return bool(self._states)

    @property
    def is_due(self) -> bool:
        return self._path is not None and time.monotonic() - self._saved_at >= self._seconds

    def track(self, engine: OnlineEM) -> bool:
        """Include the engine from now on. Returns whether it was given a saved state."""
        if self._path is None:
            return False
        self._engines.append(engine)
        if len(self._engines) > len(self._states):
            return False
        engine.restore(unpack_tensor(engine.kind, self._states[len(self._engines) - 1]["packed"]))
        if not self._is_replay:
            engine.progress.position = 0  # a live stream has moved on, so there is nothing to skip
        return True

    def begin_pass(self, engine: OnlineEM) -> None:
        """Within a pass, batch EM's sums differ between ranks, and only rank 0 writes. So it saves the pass's start."""
        if self._path and self._ranks.size > 1 and not engine.in_lockstep:
            self._pass_start = {engine: engine.state()}

    def seal(self) -> None:
        """Engines that are tracked from now on are not saved."""
        self._n_sound = min(self._n_sound, len(self._engines))

    def save(self) -> None:
        sound = self._engines[: self._n_sound]
        if self._path and self._ranks.rank == 0 and len(sound) >= len(self._states):
            engines = [{"packed": pack_tensor(engine.kind, self._state_of(engine))} for engine in sound]
            state = {"job": self._job, "first_rows": self._first_rows, "engines": engines}
            state |= {"is_divided": self._data.is_divided, "is_before_format_4": self.is_before_format_4}
            write_atomically(self._path, pack("checkpoint", state))
        self._saved_at = time.monotonic()

    def discard(self) -> None:
        if self._path and self._ranks.rank == 0:
            self._path.unlink(missing_ok=True)

    def _state_of(self, engine: OnlineEM) -> dict[str, Any]:
        return self._pass_start[engine] if engine.progress.position and engine in self._pass_start else engine.state()

    def _read(self) -> dict[str, Any] | None:
        if not self._path or not self._path.exists():
            return None
        saved = unpack("checkpoint", self._path.read_bytes(), str(self._path))
        if changed := [name for name, value in saved["job"].items() if self._job.get(name) != value]:
            raise ValueError(
                f"{self._path} is from a job with other {', '.join(changed)}: "
                "repeat that job, or delete the file to start afresh."
            )
        return saved


def _describe(settings: Settings, data: Reader) -> dict[str, Any]:
    """The settings that shape the result. How long to run, and where, may change on resuming."""
    plain = {name: getattr(settings, name) for name in ("rank", "penalty", "batch_size", "seed")}
    init = settings.start.mixture.means if settings.start else settings.init
    arrays = {"init": init, "min_variance": settings.min_variance, "sample_weight": settings.sample_weight}
    layout = {"missing": data.missing, "columns": data.columns or data.empty.n_features}
    digests = {name: _digest(value) for name, value in arrays.items()}
    return {"covariance": settings.structure, **plain, **layout, **digests}


def _digest(value: Any) -> str | int | None:
    if value is None or isinstance(value, str):
        return value
    return zlib.crc32(as_float_tensor(value).detach().cpu().numpy().tobytes())
