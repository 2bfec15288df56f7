"""Ctrl-C and SIGTERM as requests to stop, honoured between two steps."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from types import FrameType
from typing import TypeVar

Handler = Callable[[int, FrameType | None], None]
Result = TypeVar("Result")
SIGNAL_DELAY = 3.0  # seconds by which a scheduler's signal may reach this process later than its workers


class Interrupted(Exception):
    """Unwinds a run to its caller. Unlike KeyboardInterrupt, Lightning lets it pass without exiting."""


class Terminated(SystemExit):
    """Ends the process with the status that a shell reports after SIGTERM."""

    def __init__(self, has_checkpoint: bool = False) -> None:
        super().__init__(128 + signal.SIGTERM)
        self.has_checkpoint = has_checkpoint


class StopRequest:
    """Either signal sets `requested`. A second Ctrl-C raises KeyboardInterrupt; a second SIGTERM does nothing."""

    def __init__(self) -> None:
        self.requested = self.is_termination = self._is_reading = False
        self.is_agreed = False  # whether all ranks know of a SIGTERM

    def agree(self, count: Callable[[bool], list[int]]) -> bool:
        """Whether any rank has had a SIGTERM. `count` sums over the ranks."""
        if count(self.is_termination)[0]:
            self.requested = self.is_termination = self.is_agreed = True
        return self.is_agreed

    @contextmanager
    def listening(self, to_sigterm: bool) -> Iterator[None]:
        with ExitStack() as stack:
            stack.enter_context(_handled(signal.SIGINT, self._on_ctrl_c))
            if to_sigterm:
                stack.enter_context(_handled(signal.SIGTERM, self._on_sigterm))
            stack.enter_context(self._excusing_workers())
            yield

    def unless_terminated(self, read: Callable[[], Result]) -> Result | None:
        """A read of the data, which SIGTERM breaks into, since it may take long or wait for ever."""
        try:
            try:
                self._is_reading = True
                return None if self.is_termination else read()
            finally:
                self._is_reading = False
        except Terminated:
            self.requested = self.is_termination = True
            return None
        except (RuntimeError, OSError, EOFError):  # the ways in which a DataLoader misses its workers
            if not self._is_stop_to_blame():
                raise
            if not self.is_termination:
                raise KeyboardInterrupt from None
            return None

    def unless_stopped(self, read: Callable[[], Result]) -> Result | None:
        """The same, where a second Ctrl-C ends only the read."""
        try:
            return None if self.requested else self.unless_terminated(read)
        except KeyboardInterrupt:
            self.requested = True
            return None

    def _is_stop_to_blame(self) -> bool:
        """Slurm and a terminal signal every process of a job, so a DataLoader's workers may be the first to die."""
        deadline = time.monotonic() + SIGNAL_DELAY
        while not self.requested and _worker_watch() and time.monotonic() < deadline:
            time.sleep(0.01)
        return self.requested

    @contextmanager
    def _excusing_workers(self) -> Iterator[None]:
        """torch raises an error wherever the program is when a worker dies, even in the middle of a checkpoint."""
        if not (watch := _worker_watch()) or threading.current_thread() is not threading.main_thread():
            yield
            return

        def on_child(number: int, frame: FrameType | None) -> None:
            try:
                watch(number, frame)
            except RuntimeError:
                if not self._is_stop_to_blame():
                    raise

        signal.signal(signal.SIGCHLD, on_child)
        try:
            yield
        finally:
            if not self.is_termination:  # else the process is on its way out, and workers may still be dying
                signal.signal(signal.SIGCHLD, watch)

    def _on_ctrl_c(self, number: int, frame: FrameType | None) -> None:
        if self.requested:
            raise KeyboardInterrupt
        self.requested = True

    def _on_sigterm(self, number: int, frame: FrameType | None) -> None:
        is_first, self.requested, self.is_termination = not self.is_termination, True, True
        if is_first and self._is_reading:
            raise Terminated


def exit_on_sigterm() -> AbstractContextManager[None]:
    """Within the block SIGTERM unwinds the stack, so that no child process or scratch file is left."""
    return _handled(signal.SIGTERM, _exit)


def _exit(number: int, frame: FrameType | None) -> None:
    if _worker_watch():  # it would turn the exit into an error
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    raise Terminated


def _worker_watch() -> Handler | None:
    """The handler of SIGCHLD, which torch sets when the first DataLoader with workers starts."""
    handler = signal.getsignal(signal.SIGCHLD) if hasattr(signal, "SIGCHLD") else None
    return handler if callable(handler) else None


@contextmanager
def _handled(number: int, handler: Handler) -> Iterator[None]:
    """A handler that the program has set for itself stays."""
    before = signal.getsignal(number)
    defaults = [signal.default_int_handler] if number == signal.SIGINT else [signal.SIG_DFL, _exit]
    if before not in defaults or threading.current_thread() is not threading.main_thread():
        yield
        return
    signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, before)
