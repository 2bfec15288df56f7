import pickle

import numpy as np
import pytest
from helpers import blobs
from scipy.cluster.hierarchy import fcluster
from sklearn.datasets import make_moons
from sklearn.metrics import adjusted_rand_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_sample_weight_equivalence_on_dense_data, parametrize_with_checks

from torch_pgmm.estimator import MixtureClustering

X, TRUTH = blobs(900, k=3).numpy(), np.arange(900) % 3


@parametrize_with_checks([MixtureClustering(covariance_type="full")])  # the default tries many on so few rows
def test_scikit_learn_s_checks(estimator, check):
    check(estimator)


def test_neither_order_nor_repeats_tip_the_choice_of_a_structure():
    check_sample_weight_equivalence_on_dense_data("MixtureClustering", MixtureClustering())


def test_it_finds_shapes_in_a_pipeline():
    rows, truth = make_moons(1000, noise=0.05, random_state=1)
    pipeline = make_pipeline(StandardScaler(), clusterer := MixtureClustering(random_state=0))
    assert adjusted_rand_score(truth, pipeline.fit_predict(rows)) == 1
    assert clusterer.n_clusters_ == 2 < clusterer.n_components_
    np.testing.assert_array_equal(clusterer.probabilities_, pipeline.predict_proba(rows).max(1))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(pipeline)).predict(rows), clusterer.labels_)


def test_rows_of_low_density_get_minus_one():
    clusterer = MixtureClustering(min_p_value=0.02, random_state=0).fit(X)
    is_noise = clusterer.labels_ == -1
    assert is_noise.mean() == pytest.approx(0.02, abs=0.01) and not clusterer.probabilities_[is_noise].any()
    assert clusterer.score_samples(X[is_noise]).max() < clusterer.score_samples(X[~is_noise]).min()
    assert clusterer.predict([[5.0, 5.0]]) == -1
    assert clusterer.set_params(min_p_value=0).predict([[5.0, 5.0]]) >= 0


@pytest.mark.parametrize("n_clusters", [2, 5])
def test_a_given_number_of_clusters(n_clusters):
    assert set(MixtureClustering(n_clusters, random_state=0).fit_predict(X)) == set(range(n_clusters))


@pytest.mark.parametrize("first", ["fit", "partial_fit"])
def test_a_new_cluster_leaves_the_others_their_numbers(first):
    clusterer = getattr(MixtureClustering(random_state=0), first)(X)
    before = clusterer.labels_
    assert adjusted_rand_score(TRUTH, before) == 1
    clusterer = pickle.loads(pickle.dumps(clusterer)).partial_fit(blobs(100, k=1, seed=1).numpy() - 20)
    assert clusterer.n_clusters_ == 4 and clusterer.labels_.tolist() == [3] * 100
    np.testing.assert_array_equal(clusterer.predict(X), before)


@pytest.mark.parametrize("first", ["fit", "partial_fit"])
def test_a_given_number_keeps_its_labels_on_steady_data(first):
    """Five equal groups at equal gaps, so that neither the heaviest nor the nearest two are settled."""
    rng, centres = np.random.default_rng(0), 12.0 * np.c_[np.arange(5), np.zeros(5)]
    batches = [centres[rng.integers(5, size=300)] + rng.normal(size=(300, 2)) for _ in range(12)]
    clusterer = getattr(MixtureClustering(4, covariance_type="full", random_state=0), first)(batches[0])
    labels = clusterer.predict(centres).tolist()
    assert set(labels) == set(range(4))
    for batch in batches[1:]:
        assert clusterer.partial_fit(batch).predict(centres).tolist() == labels
        assert adjusted_rand_score(clusterer.model_.cluster_of, fcluster(clusterer.model_.linkage, 4, "maxclust")) == 1


@pytest.mark.parametrize(("method", "n_clusters"), [("fit", None), ("fit", 4), ("partial_fit", None)])
def test_noise_labels_the_background(method, n_clusters):
    rng = np.random.default_rng(0)
    rows = np.r_[rng.normal(size=(900, 2)) + 20 * TRUTH[:, None], rng.uniform(-20, 60, (300, 2))]
    order = rng.permutation(1200)
    clusterer = getattr(MixtureClustering(n_clusters, noise=True, random_state=0), method)(rows[order])
    is_noise = clusterer.labels_ == -1
    assert (is_noise == (order >= 900)).mean() > 0.97 and not clusterer.probabilities_[is_noise].any()
    assert clusterer.n_clusters_ == (n_clusters or 3)
    assert clusterer.set_params(noise=False).predict(rows).min() == 0


def test_a_pickle_without_noise_opens():
    state = MixtureClustering(covariance_type="full").fit(X).__getstate__()
    del state["noise"]
    (opened := object.__new__(MixtureClustering)).__setstate__(state)
    assert opened.get_params()["noise"] is False and adjusted_rand_score(TRUTH, opened.predict(X)) == 1


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_embeddings_get_their_topics_and_p_values_unless_a_structure_is_named(method):
    rng, topics = np.random.default_rng(0), np.arange(3600) % 20
    rows = rng.normal(size=(20, 96))[topics] + rng.standard_t(4, (3600, 1)).clip(0.5) * rng.normal(size=(3600, 96))
    rows = (rows / np.linalg.norm(rows, axis=1, keepdims=True)).astype(np.float32)
    clusterer = getattr(MixtureClustering(random_state=0), method)(rows[:1200])
    before = clusterer.predict(rows[2400:])
    assert adjusted_rand_score(topics[2400:], before) > 0.9 and clusterer.model_.covariance != "full"
    for batch in np.split(rows[1200:2400], 3):
        clusterer.partial_fit(batch)
    assert (clusterer.predict(rows[2400:]) == before).mean() > 0.9
    assert 0.02 < (clusterer.set_params(min_p_value=0.05).predict(rows[2400:]) == -1).mean() < 0.1
    named = MixtureClustering(covariance_type="full", max_components=2)
    assert getattr(named, method)(rows[:600]).model_.covariance == "full"


@pytest.mark.parametrize(
    "options", [{"min_p_value": 5}, {"n_clusters": 0}, {"noise": 0.05}, {"max_components": 2, "n_clusters": 3}]
)
def test_unsound_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        MixtureClustering(**options).fit(X)
