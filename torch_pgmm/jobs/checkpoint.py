"""The state of a job's engines in one file, from which the job goes on exactly."""

import time
from pathlib import Path
from typing import Any

from torch_pgmm.em.engine import Engine
from torch_pgmm.jobs.settings import PathLike
from torch_pgmm.storage import pack, unpack, write_atomically
from torch_pgmm.team import Team


class Checkpoint:
    """Only rank 0 touches the file. With no path, nothing is done.

    `job` is what must match for a file to be resumed. A job makes its engines in a fixed order, so each
    finds its state by its place; a finished one simply has no passes left.
    """

    def __init__(self, path: PathLike | None, seconds: float, job: dict[str, Any], team: Team, resume: bool) -> None:
        self._path, self._seconds, self._team = path and Path(path), seconds, team
        self._job = unpack("job", pack("job", job))  # as it reads back
        self._engines: list[Engine] = []
        self._saved_at = time.monotonic()
        saved = team.decide(self._read) if path and resume else None
        self._states = saved["engines"] if saved else []
        self.saved_job = saved["job"] if saved else self._job

    @property
    def is_due(self) -> bool:
        return bool(self._path) and time.monotonic() - self._saved_at >= self._seconds

    def track(self, engine: Engine) -> bool:
        """Include the engine from now on. Returns whether it was given a saved state."""
        if not self._path:
            return False
        self._engines.append(engine)
        if len(self._engines) > len(self._states):
            return False
        engine.load_state_dict(self._states[len(self._engines) - 1])
        return True

    def save(self) -> None:
        if self._path and self._team.rank == 0 and len(self._engines) >= len(self._states):
            state = {"job": self._job, "engines": [engine.state_dict() for engine in self._engines]}
            write_atomically(Path(self._path), pack("checkpoint", state))
        self._saved_at = time.monotonic()

    def discard(self) -> None:
        if self._path and self._team.rank == 0:
            Path(self._path).unlink(missing_ok=True)

    def _read(self) -> dict[str, Any] | None:
        if not self._path or not Path(self._path).exists():
            return None
        saved = unpack("checkpoint", Path(self._path).read_bytes(), str(self._path))
        if changed := [
            name for name, value in saved["job"].items() if name != "stream" and self._job.get(name) != value
        ]:
            raise ValueError(
                f"{self._path} is from a job with other {', '.join(changed)}: "
                "repeat that job, or delete the file to start afresh."
            )
        return saved
