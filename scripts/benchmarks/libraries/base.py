"""What the benchmark asks of a library."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from benchmarks.clusters import Parameters
from benchmarks.timing import wait_for


class Setting(NamedTuple):
    batch_size: int | None = None
    array_api: bool = False

    def __str__(self) -> str:
        batches = f"batches of {self.batch_size:,}" if self.batch_size else "all rows at once"
        return batches + (", torch arrays" if self.array_api else "")


WHOLE = (Setting(),)
BATCHED = tuple(Setting(size) for size in (256, 1024, 4096, 16_384))


class Library(ABC):
    """The defaults suit a library that is built on torch."""

    fit_settings: tuple[Setting, ...] = WHOLE + BATCHED
    score_settings: tuple[Setting, ...] = WHOLE + BATCHED  # any user can score in batches
    compiles = False  # for each shape and number of passes

    def __init__(self, start: Parameters, device: str) -> None:
        self.start, self.device = start, device

    @abstractmethod
    def model(self, setting: Setting) -> Any:
        """The start, as a model that can score."""

    @abstractmethod
    def fit(self, x: Any, n_passes: int, setting: Setting) -> Any:
        """The model after exactly `n_passes` EM updates from the start."""

    @abstractmethod
    def log_prob(self, model: Any, x: Any, setting: Setting) -> Any:
        """The log-density of each row."""

    def array(self, values: np.ndarray, setting: Setting) -> Any:
        import torch

        return torch.from_numpy(values).to(self.device)

    def wait(self, result: Any) -> Any:
        wait_for(self.device)
        return result

    def fresh_start(self, setting: Setting) -> list[Any]:
        """A copy, since some libraries update in place."""
        return [self.array(values.copy(), setting) for values in self.start]


def batches(x: Any, size: int | None) -> list[Any]:
    return [x[first : first + size] for first in range(0, len(x), size)] if size else [x]
