"""Clusters as a model holds, answers and stores them."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import blobs, events, random_model
from scipy.cluster.hierarchy import fcluster, is_valid_linkage
from sklearn.datasets import make_moons
from sklearn.metrics import adjusted_rand_score

import torch_pgmm as pgmm
from torch_pgmm.buffers import snapshot_of
from torch_pgmm.runtime import storage

MOONS, SIDES = make_moons(1500, noise=0.06, random_state=0)


@pytest.fixture(scope="module")
def model():
    return pgmm.select(MOONS).model


def assert_same_clusters(first, second):
    assert torch.equal(first.cluster_of, second.cluster_of) and np.array_equal(first.linkage, second.linkage)


def test_a_clusters_probability_is_the_sum_over_its_components(model):
    assert model.n_clusters == 2 < model.n_components and model.cluster_of.dtype == torch.long
    x = 2 * torch.rand(5, 40, 2, generator=torch.Generator().manual_seed(0)) - 0.5
    expected = model.predict_proba(x) @ torch.nn.functional.one_hot(model.cluster_of).double()
    torch.testing.assert_close(model.predict_cluster_proba(x), expected)
    assert torch.equal(model.predict_cluster(x), expected.argmax(-1))
    assert model.predict_cluster_proba(x[0, :0]).shape == (0, 2)
    assert adjusted_rand_score(SIDES, model.predict_cluster(MOONS)) > 0.99
    assert adjusted_rand_score(model.cluster_of, fcluster(model.linkage, 0.5, "distance")) == 1


def test_another_cut_is_a_copy(model):
    five = model.with_clusters(5)
    assert (five.n_clusters, model.n_clusters) == (5, 2) and torch.equal(five.means, model.means)
    assert (torch.bincount(five.cluster_of, five.weights).diff() <= 0).all()
    assert_same_clusters(five.with_clusters(2), model)
    for count, message in [(0, "n_clusters"), (2.5, "n_clusters"), (99, f"at most {model.n_components}")]:
        with pytest.raises((ValueError, TypeError), match=message):
            model.with_clusters(count)


def test_every_way_of_storing_keeps_the_tree_and_the_cut(model, tmp_path):
    three, loaded = model.with_clusters(3), pgmm.PenalizedGMM(2, 1, model.covariance)
    three.save(tmp_path / "model")
    loaded.load_state_dict(three.state_dict())
    assert b"torch_pgmm.clusters" not in pickle.dumps(three)
    others = [pgmm.load(tmp_path / "model"), pickle.loads(pickle.dumps(three)), copy.deepcopy(three).float()]
    for other in (loaded, *others, three.marginal([0])):
        assert_same_clusters(other, three)
    loaded.load_state_dict(random_model(4, 2, model.covariance).state_dict())
    assert loaded.cluster_of.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("part", ["labels", "linkage"])
@pytest.mark.parametrize("spoil", [lambda values: values[1:], lambda values: values + 1])
def test_a_file_with_damaged_clusters_is_refused(model, tmp_path, part, spoil):
    state = snapshot_of(model).state()
    state["clusters"][part] = spoil(state["clusters"][part])
    (tmp_path / "model").write_bytes(storage.pack("model", state))
    with pytest.raises(ValueError, match=r"damaged \(its clusters"):
        pgmm.load(tmp_path / "model")


def test_until_they_are_found_each_component_is_its_own_cluster():
    old = pgmm.load(Path(__file__).parents[1] / "stored" / "format_1" / "full.safetensors")
    made = pgmm.PenalizedGMM.from_parameters([1, 1, 1], [[0.0], [9.0], [0.5]], [1, 1, 1], "spherical")
    for model in (old, made):
        x = model.sample(50, seed=0)
        assert model.n_clusters == model.n_components and torch.equal(model.predict_cluster(x), model.predict(x))
        assert is_valid_linkage(model.linkage)
    assert made.with_clusters(2).cluster_of.tolist() == [0, 1, 0]
    assert pgmm.select(blobs(k=1)).model.linkage.shape == (0, 4)


def test_find_clusters_reads_what_select_reads(tmp_path):
    fitted, ordered = pgmm.fit(MOONS, 10), MOONS[SIDES.argsort()]
    np.save(tmp_path / "rows.npy", MOONS)
    for data in (MOONS, iter(torch.from_numpy(ordered).split(100)), tmp_path / "rows.npy"):
        model = copy.deepcopy(fitted)
        assert model.find_clusters(data) is model
        assert adjusted_rand_score(SIDES, model.predict_cluster(MOONS)) > 0.99
    for data, message in [(MOONS[:0], "no rows"), (np.ones((9, 3)), "columns"), (MOONS * np.nan, "NaN")]:
        with pytest.raises(ValueError, match=message):
            model.find_clusters(data)
    assert model.n_clusters == 2
    with pytest.raises(ValueError, match="not fitted"):
        pgmm.PenalizedGMM(2, 3).find_clusters(MOONS)


def test_clusters_outlive_further_steps_and_the_death_of_a_component(model):
    tuned = copy.deepcopy(model)
    engine = pgmm.StochasticEM(tuned)
    engine.step(MOONS)
    assert_same_clusters(tuned, model)
    kept = tuned.weights > tuned.weights.min()
    engine.prune(float(tuned.weights[kept].min()))
    assert torch.equal(tuned.cluster_of, model.cluster_of[kept]) and is_valid_linkage(tuned.linkage)


def test_a_heavy_newcomer_takes_no_old_number():
    engine = pgmm.AdaptiveEM(model := pgmm.PenalizedGMM(2, 1))
    engine.step(old := blobs(900, k=3))
    before = model.predict_cluster(old)
    engine.step(new := blobs(400, k=1, seed=1) - 20)
    engine.end_pass()
    assert torch.equal(model.predict_cluster(old), before) and (model.predict_cluster(new) == 3).all()


def test_a_streams_clusters_keep_their_numbers():
    model, rng = pgmm.PenalizedGMM(2, 1), np.random.default_rng(0)
    engine, centres = pgmm.AdaptiveEM(model, reservoir_size=1024), np.array([[0, 0], [40, 0], [0, 40]])
    numbers = []
    for shares in ([0.8, 0.2, 0], [0.1, 0.9, 0], [0, 0, 1], [0, 0, 1]):  # each in turn becomes the heaviest
        for _ in range(2):
            engine.step(centres[rng.choice(3, 250, p=shares)] + rng.gamma(2, size=(250, 2)))
        engine.end_pass()
        numbers.append(model.predict_cluster(centres[: model.n_clusters] + 2.0).tolist())
    assert numbers == [[0, 1], [0, 1], [0, 1, 2], [0, 1, 2]] and model.n_components > 3
    resumed = pgmm.AdaptiveEM(pgmm.PenalizedGMM(2, 1), reservoir_size=1024)
    resumed.load_state_dict(engine.state_dict())
    assert_same_clusters(resumed.model, model)


def test_tensorboard_follows_the_clusters_of_a_stream(tmp_path, few_pictures):
    rng = np.random.default_rng(0)
    batches = [torch.from_numpy(rng.gamma(2, size=(300, 1)) + shift) for shift in (0, 0, 50, 50)]
    pgmm.select(iter(batches), batch_size=300, log_dir=tmp_path)
    counts = [entry.value for entry in events(tmp_path).Scalars("n_clusters")]
    assert counts[0] == 1 and counts[-2:] == [2, 2]
