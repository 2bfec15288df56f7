"""What is one cluster, and what is several."""

import numpy as np
import pytest
import torch
from helpers import STRUCTURES, random_model, structure
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.cluster.hierarchy import fcluster, is_valid_linkage
from sklearn.datasets import make_circles, make_moons
from sklearn.metrics import adjusted_rand_score

import torch_pgmm as pgmm
from torch_pgmm.datasets import example_one, example_two

NOISES = {
    "t": lambda rng, shape: rng.standard_t(3, shape),
    "gamma": lambda rng, shape: rng.gamma(2, size=shape),
    "uniform": lambda rng, shape: rng.uniform(-2, 2, shape),
    "lognormal": lambda rng, shape: rng.lognormal(0, 0.75, shape),
}


def far_apart(noise, n=2000, d=4, k=5):
    labels = np.arange(n) % k
    return 50 * np.vstack([np.zeros(d), np.eye(d)])[labels] + NOISES[noise](np.random.default_rng(0), (n, d)), labels


def assert_finds(labels, x, least=0.98, **options):
    model = pgmm.select(x, **options).model
    assert model.n_clusters == len(set(labels))
    assert adjusted_rand_score(labels, model.predict_cluster(x)) >= least
    return model


@pytest.mark.parametrize("noise", NOISES)
def test_five_far_blobs_are_five_and_one_is_one(noise):
    assert_finds(*far_apart(noise)[::-1])
    for d in (1, 2):
        assert assert_finds(*far_apart(noise, 1000, d, 1)[::-1]).n_components > 1


@pytest.mark.parametrize("covariance", STRUCTURES)
def test_every_structure(covariance):
    assert assert_finds(*far_apart("gamma", 1200, 3, 2)[::-1], **structure(covariance)).n_components > 2


def test_a_stream_in_the_order_of_its_clusters():
    x, labels = far_apart("gamma", 6000, 2, 3)
    model = pgmm.select(iter(torch.from_numpy(x[labels.argsort()]).split(1000)), reservoir_size=1024).model
    assert model.n_clusters == 3 and adjusted_rand_score(labels, model.predict_cluster(x)) == 1


@pytest.mark.parametrize("seed", range(2))
def test_gaussians_that_cross_stay_apart_and_the_patches_of_a_curve_do_not(seed):
    assert pgmm.select(example_one().sample(600, seed=seed)).model.n_clusters == 3
    assert_finds(*make_moons(1000, noise=0.05, random_state=seed)[::-1])
    assert_finds(*make_circles(800, noise=0.05, factor=0.5, random_state=seed)[::-1])


@pytest.mark.parametrize(("source", "n"), [(example_one, 150), (example_two, 1000)])
def test_gaussians_without_a_valley_are_not_joined_for_want_of_evidence(source, n):
    """The signs are tests, and about one sample in 20 passes one by chance."""
    truth = source()
    counts = [truth.find_clusters(truth.sample(n, seed=seed)).n_clusters for seed in range(20)]
    assert counts.count(truth.n_components) >= 17


@pytest.mark.parametrize(
    ("noise", "shape", "k"),
    [("t", (600, 1), 3), ("gamma", (400, 4), 2)],
    ids=["blurred", "skewed"],
)
def test_blur_or_skew_is_evidence_of_patches(noise, shape, k):
    x = NOISES[noise](np.random.default_rng(0), shape)
    assert pgmm.fit(x, k).find_clusters(x).n_clusters == 1


def test_flatness_is_evidence_of_patches():
    x = make_circles((600, 0), noise=0.01, random_state=0)[0]
    assert pgmm.fit(x, 8).find_clusters(x).n_clusters == 1


def test_tails_in_other_columns_stay_with_their_blobs():
    rng, labels = np.random.default_rng(0), np.arange(600) % 3
    x = np.c_[rng.normal(size=(900, 2))[:600] + 10 * labels[:, None], rng.lognormal(size=(600, 3))]
    assert assert_finds(labels, x, 1).n_components > 3


@pytest.mark.parametrize(("field", "n"), [("normal", 40), ("laplace", 80)])
def test_a_star_cluster_stands_out_of_its_field(field, n):
    rng = np.random.default_rng(0)
    x = np.r_[getattr(rng, field)(size=(5000, 5)), 0.5 + 0.03 * rng.normal(size=(n, 5))]
    assert_finds(np.arange(len(x)) < 5000, x, 0.95)


def test_neither_the_seed_nor_the_order_of_the_rows_changes_the_tree():
    x = far_apart("gamma", 9000, 2, 3)[0].round(1)
    model = pgmm.fit(x, 9, max_epochs=10)
    first = model.find_clusters(x, seed=0).linkage
    np.testing.assert_allclose(model.find_clusters(x[::-1].copy(), seed=1).linkage, first, atol=1e-6)


def test_the_levels_hold_the_groups_of_groups():
    rng = np.random.default_rng(0)
    centres = [[60 * (index // 2), 5 * (index % 2)] for index in range(6)]
    x = np.repeat(centres, 200, 0) + rng.normal(size=(1200, 2))
    assert list(pgmm.select(x).model.cluster_levels[:2]) == [6, 3]


def test_units_and_idle_columns_change_nothing():
    x, labels = make_moons(1000, noise=0.06, random_state=0)
    assert_finds(labels, x * [1e-6, 1e8] + [0, 1e10])
    assert_finds(labels, np.c_[x, np.ones(1000)])


def test_missing_values():
    x, labels = far_apart("gamma", 900, 3, 2)
    x[labels == 1] += 50  # so that any column tells them apart
    x[np.arange(450), np.arange(450) % 3] = np.nan
    assert assert_finds(labels, x, missing="marginalize").n_components > 2


def test_weights_decide_whether_a_bridge_joins():
    rng = np.random.default_rng(0)
    x = np.c_[np.linspace(0, 3, 3000), rng.random(3000)]
    model, is_bridge = pgmm.fit(x, 6), np.abs(x[:, 0] - 1.5) < 0.25
    assert model.find_clusters(x).n_clusters == model.find_clusters(x, rng.exponential(size=3000)).n_clusters == 1
    weights = np.where(is_bridge, 0.02, 1)
    assert pgmm.select(x, sample_weight=weights).model.n_clusters == 2


def test_counts_on_a_lattice():
    rng = np.random.default_rng(0)
    counts, edges = np.histogram(np.r_[rng.gamma(2, size=9000), 20 + rng.gamma(3, size=5000)], 60)
    model = pgmm.select(edges[1:], sample_weight=counts).model
    assert model.n_components > model.n_clusters == 2
    model = pgmm.select(rng.geometric(0.2, 5000).astype(float)).model
    assert model.n_components > model.n_clusters == 1


def test_a_small_tight_group_is_a_cluster_and_stray_rows_are_not():
    rng = np.random.default_rng(0)
    bulk = rng.normal(size=(5000, 2))
    assert_finds(np.arange(5008) < 5000, np.r_[bulk, 20 + rng.normal(size=(8, 2))])
    model = pgmm.select(np.r_[bulk, [[90, 0], [-70, 40], [0, -150]]]).model
    assert model.n_components > model.n_clusters == 1


def test_scarce_rows_in_many_columns_keep_their_gaussians():
    rng, labels = np.random.default_rng(0), np.arange(240) % 12
    x = 6 * np.eye(20)[labels] + rng.normal(size=(240, 20))
    assert_finds(labels, x, 0.95, covariance="EII")


@pytest.mark.parametrize(("name", "least"), [("cytometry/lymph_003", 0.95), ("shapes/square", 0.95)])
def test_public_data(data_dir, name, least):
    data = np.load(data_dir / "labelled" / f"{name}.npz")
    found, is_labelled = pgmm.select(data["x"]).model.predict_cluster(data["x"]).numpy(), data["y"] >= 0
    assert adjusted_rand_score(data["y"][is_labelled], found[is_labelled]) > least


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_wild_value_does_not_hide_the_clusters():
    x, labels = far_apart("gamma", 1200, 2, 3)
    model = pgmm.select(np.r_[x, [[1e12, 0]]]).model
    assert model.n_clusters == 3 and adjusted_rand_score(labels, model.predict_cluster(x)) == 1


@pytest.mark.filterwarnings("error::RuntimeWarning")
@settings(max_examples=15, derandomize=True, deadline=None)
@given(
    st.sampled_from(STRUCTURES), st.integers(2, 9), st.sampled_from([3, 7, 300]), st.sampled_from([1, 2, 5, 40, 600])
)
def test_any_rows_give_a_tree_whose_branches_below_a_half_are_the_clusters(covariance, k, d, n):
    model = random_model(k, d, covariance if d < 300 else "diag", seed=n, spread=3 / d**0.5)
    model.find_clusters(model.sample(n, seed=0))
    assert is_valid_linkage(model.linkage) and model.cluster_of.unique().tolist() == list(range(model.n_clusters))
    assert adjusted_rand_score(model.cluster_of, fcluster(model.linkage, 0.5, "distance")) == 1


@pytest.mark.parametrize(
    "centres",
    [4.0 * np.indices((20, 20)).reshape(2, -1).T, 2 * np.random.default_rng(0).normal(size=(300, 16))],
    ids=["a grid", "16 columns"],
)
def test_hundreds_of_gaussians_stay_apart(centres):
    truth = pgmm.PenalizedGMM.from_parameters(np.ones(len(centres)), centres, np.ones(len(centres)), "spherical")
    assert truth.find_clusters(truth.sample(40_000, seed=0)).n_clusters >= 0.98 * len(centres)


def test_hundreds_of_patches_make_two_moons():
    x, labels = make_moons(30_000, noise=0.06, random_state=0)
    model = pgmm.fit(x, 250, lam=0, tol=1e-2).find_clusters(x)
    assert model.n_clusters == 2 and adjusted_rand_score(labels, model.predict_cluster(x)) > 0.99
