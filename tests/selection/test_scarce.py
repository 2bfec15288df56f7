"""Few rows, many columns, and few distinct values."""

import numpy as np
import pytest
import torch
from helpers import assert_same_model, blobs, normal
from sklearn.covariance import LedoitWolf
from sklearn.metrics import adjusted_rand_score

import torch_pgmm as pgmm
from torch_pgmm.datasets import example_one
from torch_pgmm.density.rows import Rows


def on_a_sphere(rng):
    x = rng.normal(size=(4, 384))[np.arange(150) % 4] + 0.7 * rng.normal(size=(150, 384))
    return x / np.linalg.norm(x, axis=1, keepdims=True)


def of_rank_three(rng):
    k = np.arange(600) % 4
    signal = (rng.normal(size=(4, 40, 3))[k] @ rng.normal(size=(600, 3, 1)))[..., 0]
    return rng.normal(size=(4, 40))[k] + signal + 0.5 * rng.normal(size=(600, 40))


def heavy_tailed(rng):
    noise = rng.normal(size=(400, 40)) / np.sqrt(rng.chisquare(5, (400, 1)) / 5)
    return 3 * rng.normal(size=(4, 40))[np.arange(400) % 4] + noise


def heights(rng, factor=2.54):
    return (rng.normal(67, 4, 5000).round() * factor).round()


FEW_ROWS = {
    "8 clusters of 25 rows": (
        lambda rng: 10 * rng.normal(size=(8, 10))[np.arange(200) % 8] + rng.normal(size=(200, 10)),
        8,
    ),
    "more columns than rows": (on_a_sphere, 4),
    "wide with heavy tails": (heavy_tailed, 4),
    "one correlated Gaussian": (lambda rng: rng.normal(size=(120, 4)) @ rng.normal(size=(4, 4)), 1),
}
FEW_VALUES = {
    "two runs of integers": (lambda rng: np.r_[rng.integers(19, 22, 500), rng.integers(79, 82, 500)], 2),
    "two blocks of integers": (lambda rng: np.r_[rng.integers(19, 22, (500, 2)), rng.integers(79, 82, (500, 2))], 2),
    "three prices": (lambda rng: rng.choice([9.99, 19.99, 49.99], 600), 3),
    "three even prices": (lambda rng: rng.choice([10, 20, 30], 600), 3),
    "seven prices": (lambda rng: rng.choice([1, 2, 5, 10, 20, 50, 100], 3000), 7),
    "three colours": (lambda rng: 255 * np.eye(3)[rng.integers(3, size=4000)], 3),
    "sixteen colours": (lambda rng: rng.integers(256, size=(16, 3))[rng.integers(16, size=4000)], 16),
    "a rating from 1 to 5": (lambda rng: 1 + rng.binomial(4, 0.5, 3000), 1),
    "inches as centimetres": (heights, 1),
    "Celsius as Fahrenheit": (lambda rng: heights(rng, 1.8), 1),
    "a hole at every fifth value": (lambda rng: heights(rng, 1.25), 1),
    "a hole at every third value": (lambda rng: heights(rng, 1.5), 1),
    "prices and strays": (lambda rng: np.r_[rng.choice([4.99, 9.99, 24.99], 900), 7.5, 12.3, 15.0], 3),
    "integers beside a rating": (lambda rng: np.c_[rng.choice([19, 20, 21, 79, 80, 81], 900), rng.choice(3, 900)], 2),
    "miles as kilometres": (lambda rng: heights(rng, 1.609), 1),
    "converted beside another column": (lambda rng: np.c_[heights(rng), rng.normal(size=5000)], 1),
}


@pytest.mark.parametrize("name", FEW_ROWS)
def test_few_rows(name):
    make, k = FEW_ROWS[name]
    assert pgmm.select(make(np.random.default_rng(0))).model.n_components == k


@pytest.mark.parametrize("name", FEW_VALUES)
def test_few_values(name):
    make, k = FEW_VALUES[name]
    models = [pgmm.select(make(np.random.default_rng(seed))).model for seed in range(3)]
    assert [model.n_components - ("strays" in name) for model in models] == [k] * 3  # strays get the background


def test_a_missing_cell_leaves_a_palette_whole():
    x = 255 * np.eye(3)[np.arange(900) % 3]
    x[0, 1] = np.nan
    assert pgmm.select(x, missing="marginalize").model.n_components == 3


def test_repeats_do_not_make_wide_rows_ample():
    x = normal(130, 50)
    assert pgmm.fit(x[:30].repeat(20, 1), 1)(x[30:]).mean() > -100


def test_many_small_clusters_are_scarce_too():
    x = 10 * normal(40, 10, seed=1)[torch.arange(1000) % 40] + normal(1000, 10)
    assert pgmm.select(x.float()).model.n_components == 40


def test_the_rank_is_found():
    model = pgmm.select(of_rank_three(np.random.default_rng(0)).astype("float32")).model
    assert (model.covariance, model.rank, model.n_components) == ("lowrank", 3, 4)


def test_a_short_stream_chooses_its_structure_too():
    x = FEW_ROWS["8 clusters of 25 rows"][0](np.random.default_rng(1))
    result = pgmm.select(x, batch_size=50)
    assert result.model.n_components == 8 and result.best.covariance == result.model.covariance != "full"


def test_ample_rows_keep_to_full_and_are_not_shrunk():
    x = example_one().sample(600, seed=0)
    result = pgmm.select(x)
    assert {entry.covariance for entry in result.path} == {"full"}
    assert_same_model(result.model, pgmm.select(x, covariance="full", shrinkage=False).model)
    assert_same_model(pgmm.fit(x, 3), pgmm.fit(x, 3, shrinkage=False))


def test_weights_that_are_no_counts_are_warned_of():
    counts, edges = np.histogram(blobs(5000, 1, gap=5).numpy(), 50)
    centres = (edges[1:] + edges[:-1]) / 2
    with pytest.warns(UserWarning, match=r"read as counts.*adds up to 4\..*give counts"):
        pgmm.select(centres, sample_weight=counts / counts.sum() / np.diff(edges))
    with pytest.warns(UserWarning, match="read as counts"):
        pgmm.select(centres, sample_weight=counts / 1000, batch_size=25)
    assert pgmm.select(centres, sample_weight=counts).model.n_components == 2


@pytest.mark.parametrize(("covariance", "rank"), [("full", None), ("tied", None), ("lowrank", 8), (None, None)])
def test_held_out_rows_score_as_under_ledoit_wolf(covariance, rank):
    x = normal(560, 5) @ normal(5, 80, seed=1) + normal(560, 80, seed=2)
    result = pgmm.select(x[:60], covariance=covariance, rank=rank)
    assert result.model(x[60:]).mean() > LedoitWolf().fit(x[:60].numpy()).score(x[60:].numpy()) - 0.05 * 80
    assert result.best.bic == pytest.approx(result.model.bic(x[:60]))


def test_shrinkage_helps_fades_and_can_be_turned_off():
    x = normal(6000, 12) @ normal(12, 12, seed=1)
    changes = []
    for n in (20, 200, 2000):
        plain, shrunk = (pgmm.fit(x[:n], 1, shrinkage=choice) for choice in (False, True))
        torch.testing.assert_close(plain.covariances[0], x[:n].T.cov(correction=0))
        changes.append((shrunk.covariances - plain.covariances).norm())
    assert changes[0] > 3 * changes[1] > 9 * changes[2]
    assert pgmm.fit(x[:14], 1)(x[3000:]).mean() > pgmm.fit(x[:14], 1, shrinkage=False)(x[3000:]).mean() + 10
    with pytest.raises(ValueError, match="True, False, or None"):
        pgmm.fit(x, 1, shrinkage=0.1)


@pytest.mark.parametrize("n", [100, 3000])
def test_a_later_row_survives_a_column_that_was_constant(n):
    x = torch.cat([blobs(n, 3), torch.zeros(n, 1)], 1)
    model = pgmm.select(x).model
    usual, later = model(x[:1]), model(x[:1] + torch.tensor([0, 0, 0, 2.0]))
    assert model.n_components == 2 and usual - 30 < later < usual


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_minus_zero_is_zero(dtype):
    rng = np.random.default_rng(0)
    x = np.round(rng.uniform(-1.4, 1.4, (4000, 3))).astype(dtype) * [1, 7, 50]
    assert np.signbit(x[x == 0]).any() and len(Rows(torch.from_numpy(x)).distinct()) == 27
    assert_same_model(pgmm.select(x).model, pgmm.select(x + 0.0).model)
    assert len(Rows(torch.tensor([[np.nan, 1], [-np.nan, 1], [np.inf, 1]])).distinct()) == 2


@pytest.mark.parametrize("copies", [3, 10])
def test_copies_of_a_row_are_one_observation(copies):
    x = np.random.default_rng(0).normal(size=(100, 2))
    assert pgmm.select(np.repeat(x, copies, axis=0)).model.n_components == 1
    x[:40] += 6
    assert pgmm.select(np.repeat(x, copies, axis=0)).model.n_components == 2


def test_one_hot_columns_do_not_hide_the_others():
    rng, blob = np.random.default_rng(0), np.arange(900) % 3
    x = np.c_[rng.normal(size=(900, 2)) + 10 * blob[:, None], np.eye(12)[rng.integers(0, 12, 900)]]
    assert adjusted_rand_score(blob, pgmm.select(x).model.predict_cluster(x)) == 1
