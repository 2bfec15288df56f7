"""What every measurement of a run shares."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Options:
    device: str
    threads: int
    quick: bool
    patience: float
