"""The folds and the hill climb by which held-out rows choose a setting."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_pgmm.runtime.devices import Random

STRIDE = 3.0  # the ratio between two values that are tried


def folds(n_rows: int, n_folds: int, random: Random, device: torch.device) -> list[Tensor]:
    """The row numbers in each fold."""
    order = torch.from_numpy(random.permutation(n_rows).astype("int64")).to(device)
    return [order[fold::n_folds] for fold in range(n_folds)]


def hill_climb(score: Callable[[float], float], start: float, lowest: float, highest: float, min_gain: float) -> float:
    """The value at the nearest peak, in steps of a factor `STRIDE`. `score` is asked twice for some values."""
    best = start
    for step in (STRIDE, 1 / STRIDE):
        while lowest <= best * step <= highest and score(best * step) > score(best) + min_gain:
            best *= step
        if best != start:
            break
    return best
