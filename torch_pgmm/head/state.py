"""All that a head has learnt, as one value that never changes in place."""

import math
from dataclasses import dataclass, fields
from typing import Any, Self

import torch
from torch import Tensor

from torch_pgmm.density.mixture import Mixture
from torch_pgmm.head.pool import Pool
from torch_pgmm.head.prior import Prior
from torch_pgmm.runtime.devices import moved

N_SCORES = 2048  # behind a p-value: a rate of 5% is then right to 0.5%


@dataclass(frozen=True)
class State:
    pool: Pool
    prior: Prior
    scores: Tensor  # the log-densities of some recent rows, from before they were learnt
    n_rows: int = 0
    n_reviews: int = 0
    steps_since_review: int = 0
    rows_since_review: int = 0
    has_background: bool = False  # as the last component
    drawn_seed: int | None = None  # for a head that was given no seed

    @property
    def mixture(self) -> Mixture:
        return self.pool.mixture

    def stored(self) -> dict[str, Any]:
        """All but the mixture, as plain state."""
        pool = {name: part for name, part in self.pool.state().items() if name not in ("means", "factor")}
        return {**vars(self), "pool": pool, "prior": vars(self.prior)}

    @classmethod
    def from_stored(cls, stored: dict[str, Any], mixture: Mixture) -> Self:
        """With the mixture that belongs to it, which may have dead components. It gives the device and the type."""

        def copied(value: Any) -> Any:
            if isinstance(value, dict):
                return {name: copied(part) for name, part in value.items()}
            if not isinstance(value, Tensor):
                return value
            dtype = mixture.means.dtype if value.is_floating_point() else value.dtype
            return moved(value, torch.device("cpu"), dtype).to(mixture.means.device, copy=True)

        size = len(stored["pool"]["classes"])
        ours = mixture[-size:] if "has_background" in stored else mixture[:size]  # format 2 had the dead ones last
        with torch.inference_mode(False):
            stored = copied(
                {**stored, "pool": {**stored["pool"], "means": ours.means, "factor": ours.covariance.factor}}
            )
        pool = Pool.from_state(stored["pool"], type(mixture.covariance))
        prior = Prior(*(stored["prior"][field.name] for field in fields(Prior)))
        return cls(**{**stored, "pool": pool, "prior": prior})


def most_stored_bytes(padded: Mixture) -> int:
    """Room for the tensors of a state and its mixture. Distributed checkpoints need it to stay as in format 2."""
    d, itemsize = padded.n_features, padded.weights.itemsize
    each = (2 * math.prod(padded.covariance.factor.shape[1:]) + 5 * d + 79) * itemsize + 8
    return len(padded) * each + (N_SCORES + 6 * d + 2) * itemsize
