"""The one result of a selection, from the search to the finished model."""

from dataclasses import dataclass
from typing import Any, Literal, Self

import torch

from torch_pgmm.clusters import Clusters
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.outliers.background import with_background
from torch_pgmm.outliers.calibration import Calibration


@dataclass(frozen=True)
class Fitted:
    """A search or the paper's grid gives only the `groups`, and `finish` adds the rest.

    The neighbour graph finds its clusters first, and fits a density to them that comes with its calibration.
    """

    groups: Mixture  # the components other than the background
    origin: Literal["search", "grid", "graph"] = "search"
    background: Mixture | None = None  # one component, whose weight is its share
    clusters: Clusters | None = None
    calibration: Calibration | None = None

    @property
    def mixture(self) -> Mixture:
        return with_background(self.groups, self.background)

    def state(self) -> dict[str, Any]:
        return {name: part if name == "origin" else part and part.state() for name, part in vars(self).items()}

    @classmethod
    def from_state(cls, state: dict[str, Any], device: torch.device) -> Self:
        groups, background = (
            state[name] and Mixture.from_state(state[name]).widened(device) for name in ("groups", "background")
        )
        clusters, calibration = Clusters.from_state(state["clusters"]), Calibration.from_state(state["calibration"])
        return cls(groups, state["origin"], background, clusters, calibration)
