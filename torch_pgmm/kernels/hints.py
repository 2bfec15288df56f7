"""Unused by the kernels; it goes with its last importer."""

from typing import Any


class Hints:
    cancellation: Any = None
