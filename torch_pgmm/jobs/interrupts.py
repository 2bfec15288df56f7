"""Ctrl-C as a request to stop, honoured between two steps."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Self


class Interrupted(Exception):
    """Unwinds a run to its caller. Unlike KeyboardInterrupt, Lightning lets it pass without exiting."""


class CtrlC:
    """The first Ctrl-C sets `requested`; a second raises KeyboardInterrupt at once."""

    def __init__(self) -> None:
        self.requested = self._installed = False

    def __enter__(self) -> Self:
        is_main = threading.current_thread() is threading.main_thread()
        if is_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, self._handle)
            self._installed = True
        return self

    def __exit__(self, *exception: object) -> None:
        if self._installed:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    @contextmanager
    def as_request(self) -> Iterator[None]:
        """Around a read of the data, which a second Ctrl-C may have to break into."""
        try:
            yield
        except KeyboardInterrupt:
            self.requested = True

    def _handle(self, number: int, frame: FrameType | None) -> None:
        if self.requested:
            raise KeyboardInterrupt
        self.requested = True
