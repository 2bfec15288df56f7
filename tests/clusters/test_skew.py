"""Hundreds of components are one cluster if they are patches of real rows, and not if they are Gaussians."""

import numpy as np
import pytest
import torch
from helpers import mixture_of

import torch_pgmm as pgmm
from torch_pgmm.clusters.necks.skew import squared_skews
from torch_pgmm.density.rows import Rows


@pytest.mark.parametrize(("shape", "lowest", "highest"), [(1e6, 0.75, 1.2), (8.0, 3, 9)])
@pytest.mark.parametrize("step", [None, 0.5], ids=["continuous", "rounded"])
def test_the_squared_skew_is_1_for_gaussians(shape, lowest, highest, step):
    centres = 6.0 * np.indices((15, 15)).reshape(2, -1).T
    noise = (np.random.default_rng(0).gamma(shape, size=(300, 225, 2)) - shape) / shape**0.5
    x = torch.from_numpy(centres + noise).flatten(0, 1)
    model = pgmm.PenalizedGMM.from_parameters(np.ones(225) / 225, centres, np.tile(np.eye(2), (225, 1, 1)))
    rows = Rows((x / step).round() * step if step else x).distinct()
    assert lowest < squared_skews(mixture_of(model), rows).mean() < highest
