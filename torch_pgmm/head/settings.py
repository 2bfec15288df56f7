"""What a head was asked to learn."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Settings:
    """The arguments of `DensityHead` that bear on learning. Pickles hold them under these names."""

    n_classes: int  # 0 without labels
    max_components: int  # of each class
    half_life: float | None
    min_variance: Any
    seed: int | None
    distributed: bool
    n_components: int | None = None  # of each class, if the count is fixed
    normalize: bool = False

    @property
    def forgets(self) -> bool:
        return self.half_life != math.inf

    @property
    def capacity(self) -> int:
        """The most components that there can be in all."""
        if self.n_components:
            return self.n_classes * self.n_components + self.max_components if self.n_classes else self.n_components
        n_groups = self.n_classes + 1
        return min(n_groups * self.max_components, 2 * (n_groups + self.max_components))

    def is_fixed(self, groups: np.ndarray) -> np.ndarray:
        """Whether each group has a fixed count. Beside classes, group 0 has not: it holds what they do not explain."""
        return ((groups > 0) | (self.n_classes == 0)) & (self.n_components is not None)
