"""One run of the paper's EM, recorded step by step."""

from dataclasses import dataclass

import numpy as np
import torch

from paper import samples
from paper.components import Components
from torch_pgmm import PenalizedGMM, StochasticEM

START, LAMBDA = 10, 0.004
MAX_STEPS, TOLERANCE = 1000, 1e-6


@dataclass(frozen=True)
class History:
    rows: np.ndarray
    steps: list[Components]  # after each step
    objectives: np.ndarray  # of those components, per row

    @property
    def prunings(self) -> list[int]:
        """The indices of the steps at which a component died."""
        return [index for index in range(1, len(self.steps)) if len(self.steps[index]) < len(self.steps[index - 1])]


def record(data: str, seed: int) -> History:
    rows = samples.draw(data, seed)
    model = PenalizedGMM(rows.shape[1], START, dtype=torch.float64)
    em = StochasticEM(model, LAMBDA, step_size=1.0, seed=seed)
    steps, objectives = [], []
    em.step(rows)
    while len(steps) < MAX_STEPS and (len(steps) < 2 or abs(objectives[-1] - objectives[-2]) > TOLERANCE):
        steps.append(Components.of(model))
        em.step(rows)
        objectives.append(em.objective)  # a step scores the components that it starts from
    # The longest lived come first, so that each keeps its place, and its colour, while the others die.
    for index in reversed(range(len(steps) - 1)):
        steps[index] = steps[index].ordered_like(steps[index + 1])
    return History(rows, steps, np.array(objectives))
