"""Streams that can be read only once, in random order and sorted by cluster."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from studies.families import scattered
from torch_pgmm import PenalizedGMM
from torch_pgmm.datasets import example_one, example_two

RARE_SHARE = 0.0002
STREAMS: dict[str, tuple[Callable[[int], PenalizedGMM], int]] = {
    "Example I": (lambda seed: example_one(), 200_000),
    "Example II": (lambda seed: example_two(), 200_000),
    "8 clusters, d = 16": (partial(scattered, k=8, d=16), 200_000),
    "0.02% cluster, d = 2": (partial(scattered, k=4, d=2, weights=[0.5, 0.3, 0.1998, RARE_SHARE], gap=12), 1_000_000),
    "0.02% cluster, d = 16": (partial(scattered, k=4, d=16, weights=[0.5, 0.3, 0.1998, RARE_SHARE], gap=12), 1_000_000),
}


def draw(truth: PenalizedGMM, n_rows: int, seed: int, by_cluster: bool) -> Tensor:
    if not by_cluster:
        return truth.sample(n_rows, seed=seed)
    parts = []
    for k in torch.randperm(truth.n_components, generator=torch.Generator().manual_seed(seed)).tolist():
        cluster = PenalizedGMM.from_parameters([1.0], truth.means[k : k + 1], truth.covariances[k : k + 1])
        parts.append(cluster.sample(round(n_rows * truth.weights[k].item()), seed=1000 * seed + k))
    return torch.cat(parts)
