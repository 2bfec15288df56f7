"""The search decides on the host, from small tables that it reads off the device."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_pgmm.runtime.ranks import Ranks


@dataclass(frozen=True)
class Host:
    """All ranks go by rank 0's figures, so that they make the same moves."""

    ranks: Ranks
    like: Tensor  # on the device, and of the float type, of the components

    def read(self, values: Tensor) -> np.ndarray:
        return self.ranks.sum(torch.zeros_like(values) if self.ranks.rank else values).cpu().double().numpy()

    def send(self, values: np.ndarray) -> Tensor:
        sent = torch.from_numpy(values.copy())
        return (sent.to(self.like.dtype) if sent.is_floating_point() else sent).to(self.like.device)
