"""Wide rows: the clusters come from the neighbour graph, and the density follows."""

import io
import pickle

import numpy as np
import pytest
import torch
from helpers import assert_same_model, mixture_of, naive_log_joint, normal
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score

import torch_pgmm as pgmm
from torch_pgmm.clusters.graph.density import Residuals, component_means
from torch_pgmm.clusters.graph.graph import nearest_neighbours
from torch_pgmm.clusters.graph.partition import find_partition
from torch_pgmm.density.rows import Rows
from torch_pgmm.estimator import MixtureClustering
from torch_pgmm.runtime.devices import Random
from torch_pgmm.selection.graph import fit_on_graph


def topics(n, k, d=128, seed=0, style=0.25):
    """On the sphere, with a few directions in which all topics vary widely."""
    fixed, rng = np.random.default_rng(0), np.random.default_rng([1, seed])
    centres, styles, y = fixed.normal(size=(k, d)), fixed.normal(size=(8, d)), rng.integers(k, size=n)
    x = centres[y] + style * rng.normal(size=(n, 8)) @ styles + rng.normal(size=(n, d))
    return (x / np.linalg.norm(x, axis=1, keepdims=True)).astype("float32"), y


def agreement(model, x, y):
    return adjusted_rand_score(y, model.predict_cluster(x))


def embedded(x, max_components=None):
    rows = Rows(torch.as_tensor(x))
    return fit_on_graph(rows, torch.full((rows.n_features,), 1e-9, dtype=torch.float64), 0, max_components)


@pytest.fixture(scope="module")
def digits():
    x, y = load_digits(return_X_y=True)
    x, y = (part[np.random.default_rng(0).permutation(len(y))] for part in (x, y))
    return x, y, pgmm.select(x[:1200]).model


def test_many_topics_under_a_loud_style():
    model = pgmm.select(topics(1800, 50, style=0.7)[0]).model
    assert model.n_components == model.n_clusters == 50
    assert agreement(model, *topics(500, 50, seed=1, style=0.7)) > 0.99


def test_digits_and_their_other_levels(digits):
    x, y, model = digits
    assert agreement(model, x[:1200], y[:1200]) > 0.7 and agreement(model, x[1200:], y[1200:]) > 0.7
    assert model.cluster_levels[0] == model.n_clusters == 1 + (model.linkage[:, 2] > 0.5).sum()
    assert agreement(model.with_clusters(10), x, y) > 0.7 and np.ptp(model.linkage[:, 2]) > 0.5


def test_both_levels_of_nested_topics_are_listed():
    y = np.arange(900) % 30
    x = normal(5, 96)[y % 5] + 0.8 * normal(30, 96, seed=1)[y] + 0.7 * normal(900, 96, seed=2)
    model = pgmm.select(x).model
    assert set(model.cluster_levels[:2]) == {5, 30}
    assert agreement(model.with_clusters(5), x, y % 5) == agreement(model.with_clusters(30), x, y) == 1


SPOILT = {
    "sorted": lambda x, y: (x[y.argsort()], np.sort(y), {}),
    "half precision": lambda x, y: (x.astype("float16"), y, {}),
    "far from the origin": lambda x, y: (1e-3 * x.astype("float64") + 1e5, y, {}),
    "lengths": lambda x, y: (x * np.linspace(0.7, 1.4, len(x), dtype="float32")[:, None], y, {}),
    "a price beside them": lambda x, y: (np.c_[x, 1e3 * normal(len(x)).exp().numpy()], y, {}),
    "repeats": lambda x, y: (x.repeat(4, 0), y.repeat(4), {}),
    "weights": lambda x, y: (x, y, {"sample_weight": 1 + normal(len(x)).exp()}),
    "gaps": lambda x, y: (np.where(normal(*x.shape) > 1.7, np.nan, x), y, {"missing": "marginalize"}),
}


@pytest.mark.parametrize("name", SPOILT)
def test_the_topics_survive(name):
    x, y, options = SPOILT[name](*topics(400, 12))
    assert agreement(pgmm.select(x, **options).model, x, y) > 0.97


@pytest.mark.parametrize(("n", "d", "rank"), [(150, 100, 100), (100, 300, 5), (700, 400, 24)])
def test_one_gaussian_is_one_component(n, d, rank):
    assert len(embedded(normal(n, rank) @ normal(rank, d, seed=1) + normal(n, d, seed=2)).mixture) == 1


def test_one_skewed_cloud_is_one_cluster():
    assert embedded((normal(1000, 16) @ normal(16, 200, seed=1)).relu()).clusters.n_clusters == 1


def test_a_small_topic_beside_a_large_one():
    x = normal(700, 300) / torch.arange(1, 301) ** 0.5 + 0.3 * (torch.arange(700) < 35).unsqueeze(1)
    assert embedded(x).mixture.weights.tolist() == pytest.approx([0.95, 0.05])


def test_the_search_gets_what_it_does_better():
    y = torch.arange(900) % 3
    few_gaussians = normal(3, 40)[y] + normal(900, 40, seed=1)
    many_scales = (normal(900, 8) @ normal(8, 64, seed=1)).sin() * (2 * normal(900, 1, seed=2)).exp()
    assert embedded(few_gaussians) is embedded(many_scales) is embedded(load_digits().data[:, 18:30]) is None


@pytest.mark.parametrize("n_rare", [0, 20], ids=["by the search", "by the graph, for a small group"])
def test_a_few_gaussians_keep_their_own_covariances(n_rare):
    truth = pgmm.PenalizedGMM.from_parameters(
        [1, 1, 1], 2 * normal(3, 36), (roots := normal(3, 36, 72, seed=1)) @ roots.mT / 72
    )
    x = torch.cat([truth.sample(2500, seed=0), 2 * normal(36, seed=2) + normal(n_rare, 36, seed=3)])
    model, fresh, size = pgmm.select(x).model, truth.sample(500, seed=1), 3 + bool(n_rare)
    assert (embedded(x) is not None) == bool(n_rare)
    assert (model.n_components, model.n_clusters, model.covariance == "tied") == (size, size, False)
    assert (truth(fresh) - model(fresh)).mean() < 0.7


def test_what_the_user_names_is_obeyed():
    x = topics(300, 6, d=48)[0]
    assert pgmm.select(x, covariance="spherical").model.covariance == "spherical"
    engine = pgmm.AdaptiveEM(pgmm.PenalizedGMM(48, 1, "spherical"))
    engine.step(x)
    assert engine.model.covariance == "spherical"
    assert len(embedded(x, max_components=4).mixture) == 4
    assert len(embedded(load_digits().data[:600], max_components=20).mixture) < 20


def test_the_model_holds_one_matrix_and_is_saved_as_any_other(digits, tmp_path):
    x, _, model = digits
    model.save(tmp_path / "model")
    torch.save(model.state_dict(), buffer := io.BytesIO())
    assert model.n_components > 50
    for size in ((tmp_path / "model").stat().st_size, buffer.tell(), len(pickle.dumps(model))):
        assert size < 8 * (64 * 64 + 64 * model.n_components) + 40_000
    (blank := pgmm.PenalizedGMM(64, 1)).load_state_dict(model.state_dict())
    for copy in (pgmm.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)), blank):
        assert_same_model(copy, model)
        assert copy.cluster_levels == model.cluster_levels
    rows = torch.from_numpy(x[:20])
    torch.testing.assert_close(model(rows), naive_log_joint(model, rows).logsumexp(1))


def test_em_on_one_matrix_is_em_on_its_copies():
    x = torch.from_numpy(topics(400, 12)[0]).double()
    model = pgmm.select(x).model
    copies = pgmm.PenalizedGMM.from_parameters(model.weights, model.means, model.covariances, "tied")
    pooled, plain = (pgmm.fit(x, init=start, max_epochs=2, tol=0, shrinkage=False) for start in (model, copies))
    assert len(mixture_of(pooled).covariance.stored) == 1
    assert_same_model(pooled, plain, 1e-6)


def test_p_values_are_rates_with_more_columns_than_rows():
    model = pgmm.select(topics(300, 5, d=400)[0]).model
    assert 0.02 < (model.p_value(topics(1000, 5, d=400, seed=1)[0]) < 0.05).float().mean() < 0.1


def test_leaving_a_row_out_is_refitting_without_it():
    x, weights, labels = normal(30, 5), 1 + normal(30, seed=1).abs(), torch.arange(30) % 3

    def residuals(kept):
        counts, means = component_means(Rows(x[kept], weights[kept]), labels[kept], 3)
        return Residuals.of(x[kept] - means[labels[kept]], weights[kept], counts[labels[kept]]), means

    whole, (others, means), prior = residuals(slice(None))[0], residuals(slice(1, None)), torch.eye(5).double()
    root, scores = whole.fitted(prior, 1.0, 1)
    scale = (root @ root.T / (whole.scatter + prior))[0, 0]
    expected = torch.distributions.MultivariateNormal(means[0], scale * (others.scatter + prior)).log_prob(x[0])
    torch.testing.assert_close(scores[0], expected)


@pytest.mark.parametrize(("n", "k"), [(30, 24), (1001, 7)])
def test_the_neighbours_are_exact(n, k):
    points = normal(n, 6)
    assert torch.equal(nearest_neighbours(points, k), (points @ points.T).fill_diagonal_(-torch.inf).topk(k).indices)


def test_a_sample_too_small_for_the_topics_is_enlarged():
    for n_topics, n_drawn in ((50, 1600), (3, 200)):
        x, y = topics(2000, n_topics)
        found = find_partition(Rows(torch.from_numpy(x).repeat(1, 2)), Random(0), (200, 1600))
        assert len(found.clusters) == n_drawn and adjusted_rand_score(y[found.near.drawn], found.clusters) > 0.99


def test_the_components_of_another_fit_are_grouped(digits):
    x, y, _ = digits
    model = pgmm.fit(x, 60, covariance="spherical").find_clusters(x)
    assert 8 <= model.n_clusters <= 20 and agreement(model, x, y) > 0.7


@pytest.mark.parametrize("n_clusters", [5, 20])
def test_a_count_that_is_asked_for(n_clusters):
    x, y = topics(400, 12)
    labels = MixtureClustering(n_clusters).fit_predict(x)
    assert len(set(labels)) == n_clusters and len(set(zip(labels, y, strict=True))) <= max(n_clusters, 12) + 2


def test_a_sorted_stream_in_a_small_reservoir():
    x, y = topics(4000, 20)
    model = pgmm.select(iter(np.split(x[y.argsort()], 8)), reservoir_size=1000, batch_size=500).model
    assert model.n_clusters == 20 and agreement(model, x, y) == 1


@pytest.mark.parametrize("start", ["blank", "selected", "fitted estimator"])
def test_a_late_topic_is_added_and_the_others_keep_their_numbers(start):
    x, y = topics(1100, 11)
    early, late = x[y < 10], x[y == 10]
    if start == "fitted estimator":
        estimator = MixtureClustering().fit(early)
        step, predict = estimator.partial_fit, estimator.predict
    else:
        engine = pgmm.AdaptiveEM(pgmm.select(early).model if start == "selected" else pgmm.PenalizedGMM(128, 1))
        step, predict = engine.step, lambda rows: engine.model.predict_cluster(rows).numpy()
    if start == "blank":
        for batch in np.array_split(early, 2):
            step(batch)
    before = predict(early)
    for batch in np.array_split(late, 2):
        step(batch)
    assert (predict(early) == before).all() and set(predict(late)) == {10}


def test_a_stream_keeps_to_the_start_that_is_asked_for():
    x = normal(600, 2) + 3 * (torch.arange(600) % 3).unsqueeze(1)
    models = [
        pgmm.select(iter([x]), batch_size=200, covariance="diag", init=init).model for init in ("kmeans", "kmeans++")
    ]
    assert not torch.equal(models[0].means, models[1].means)


def test_an_engine_resumes_exactly():
    whole, resumed = (pgmm.AdaptiveEM(pgmm.PenalizedGMM(128, 1)) for _ in range(2))
    first, *others = np.split(topics(600, 12)[0], [400, 450])
    whole.step(first)
    resumed.load_state_dict(whole.state_dict())
    for engine in (whole, resumed):
        for batch in others:
            engine.step(batch)
    assert_same_model(resumed.model, whole.model)
    assert torch.equal(resumed.model.cluster_of, whole.model.cluster_of)


@pytest.mark.parametrize(("name", "least"), [("text/banking77", 0.55), ("deep/fsdd_speakers", 0.85)])
def test_public_embeddings(name, least, data_dir):
    data = np.load(data_dir / "labelled" / f"{name}.npz")
    assert agreement(pgmm.select(data["x"]).model, data["x"], data["y"]) > least


@pytest.mark.parametrize("profile", ["deterministic", "mps"])
def test_on_a_pretend_device(profile, pretend):
    pretend("embeddings.check", profile)
