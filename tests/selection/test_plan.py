"""Just either side of each switch, results are alike."""

from dataclasses import FrozenInstanceError

import numpy as np
import pytest
import torch
from helpers import normal
from sklearn.metrics import adjusted_rand_score

import torch_pgmm as pgmm
from torch_pgmm.datasets import example_one
from torch_pgmm.density.rows import Rows
from torch_pgmm.selection import plan


def plan_for(n, d, **rules):
    return plan.make_plan(Rows(normal(n, d)), plan.Rules(**rules))


def skewed_blobs(n, d, seed=0):
    rng = np.random.default_rng(seed)
    return rng.gamma(8, size=(n, d)) @ rng.normal(size=(d, d)) + 16 * rng.normal(size=(3, d))[np.arange(n) % 3]


def assert_alike(first, second, x):
    assert first.n_components == second.n_components > 1
    assert adjusted_rand_score(first.predict(x), second.predict(x)) > 0.95


def test_a_plan_is_frozen_and_follows_what_was_asked():
    assert plan_for(50, 4, covariance="diag").structures == ("diag",)
    assert {"VVE", "EVI"} <= set(plan_for(50, 4, covariance="auto").structures) - set(plan_for(50, 4).structures)
    assert not {"full", "tied", "VEV"} & set(plan_for(30, 20).structures)
    with pytest.raises(FrozenInstanceError):
        plan_for(50, 4).scarcity = 0


def test_the_surcharge_rises_evenly_to_where_a_structure_is_left_out():
    full = pgmm.buffers.snapshot_of(pgmm.PenalizedGMM(4, 1)).live
    shares = torch.tensor([plan_for(n, 4).surcharge("diag", full) for n in range(190, 420, 10)])
    assert shares[0] == 0 and shares[-1] == 1 and 0 <= shares.diff().min() <= shares.diff().max() < 0.08
    wide = pgmm.buffers.snapshot_of(pgmm.PenalizedGMM(63, 1)).live
    assert plan_for(200, 63).surcharge("VEV", wide) > 0.95 and "VEV" not in plan_for(200, 64).structures


@pytest.mark.parametrize("seed", range(3))
def test_either_side_of_ample_rows(seed):
    x = skewed_blobs(401, 4, seed)
    below, above = pgmm.select(x[:399]), pgmm.select(x)
    assert len({entry.covariance for entry in below.path}) > 5 > len({entry.covariance for entry in above.path})
    assert_alike(below.model, above.model, x)
    assert below.model.covariance == above.model.covariance


def test_either_side_of_32_columns():
    x = normal(240, 33) * torch.linspace(1, 2, 33) + 3 * normal(3, 33, seed=1)[torch.arange(240) % 3]
    narrow, wide = (pgmm.select(x[:, :d]).model for d in (32, 33))
    assert narrow.n_clusters == wide.n_clusters == 3 and narrow.covariance == wide.covariance


def test_either_side_of_wards_start():
    x = example_one().sample(plan.MOST_WARD_ROWS + 1, seed=0)
    assert_alike(pgmm.select(x[:-1]).model, pgmm.select(x).model, x)


def test_either_side_of_a_path_on_a_sample():
    x = example_one().sample(3 * 2**13 + 1, seed=0)
    assert_alike(pgmm.select(x[:-1]).model, pgmm.select(x).model, x)


@pytest.mark.parametrize("n_colours", [32, 33, 50])
def test_a_palette_has_a_component_for_each_colour(n_colours):
    rng = np.random.default_rng(0)
    pixels = rng.integers(256, size=(n_colours, 3))[rng.integers(n_colours, size=5000)]
    assert pgmm.select(pixels).model.n_components == n_colours


@pytest.mark.parametrize("n", [150, 300])
def test_the_first_example_keeps_its_three_on_fewer_rows(n):
    model = pgmm.select(example_one().sample(n, seed=0)).model
    assert model.n_components == model.n_clusters == 3
