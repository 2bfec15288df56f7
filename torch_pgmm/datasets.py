"""The two simulated examples of Huang, Peng and Zhang, as models to sample from, and a stream."""

import math
from collections.abc import Iterator

from torch import Tensor

from torch_pgmm.model import PenalizedGMM

__all__ = ["drifting_stream", "example_one", "example_two"]


def example_one() -> PenalizedGMM:
    """Three long clusters that form a triangle. The paper draws 600 rows."""
    return PenalizedGMM.from_parameters(
        [1 / 3, 1 / 3, 1 / 3],
        [[-1, 1], [1, 1], [0, -math.sqrt(2)]],
        [[[0.65, 0.7794], [0.7794, 1.55]], [[0.65, -0.7794], [-0.7794, 1.55]], [[2, 0], [0, 0.2]]],
    )


def example_two() -> PenalizedGMM:
    """Four overlapping clusters, two of which share their mean. The paper draws 1,000 rows."""
    return PenalizedGMM.from_parameters(
        [0.3, 0.3, 0.3, 0.1],
        [[-2, -2], [-2, -2], [2, 0], [1, -4]],
        [[[0.1, 0], [0, 0.2]], [[2, 2], [2, 7]], [[0.5, 0], [0, 4]], [[0.125, 0], [0, 0.125]]],
    )


def drifting_stream(seed: int = 0) -> Iterator[Tensor]:
    """Batches of 1,000 rows from six clusters that come and go: 2, 3, 5, 4 and 2 at a time, for 40 batches each."""
    angles = [math.tau * index / 6 for index in range(6)]
    centres = [[8 * math.cos(angle), 8 * math.sin(angle)] for angle in angles]
    for stage, present in enumerate([(0, 1), (0, 1, 2), (0, 1, 2, 3, 4), (1, 2, 3, 4), (4, 5)]):
        ones = [1.0] * len(present)
        source = PenalizedGMM.from_parameters(ones, [centres[index] for index in present], ones, "spherical")
        yield from source.sample(40_000, seed=5 * seed + stage).split(1000)
