import pickle
from copy import deepcopy

import numpy as np
import pytest
from helpers import CLOSED_FORM, blobs, normal, random_model
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from torch_pgmm import AdaptiveEM
from torch_pgmm.estimator import PenalizedGaussianMixture
from torch_pgmm.estimator.continuation import Seen, engine_after

X = blobs(900, k=3).numpy()


@parametrize_with_checks([PenalizedGaussianMixture()])
def test_scikit_learn_s_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("covariance", CLOSED_FORM)
def test_attributes_match_gaussian_mixture(covariance):
    ours = PenalizedGaussianMixture(3, lam=0, covariance_type=covariance, random_state=0).fit(X)
    theirs = GaussianMixture(3, covariance_type=covariance, means_init=ours.means_, random_state=0, tol=1e-9).fit(X)
    for name in ("weights_", "means_", "covariances_", "precisions_", "precisions_cholesky_", "lower_bound_"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-4)
    assert (ours.bic(X), ours.aic(X), ours.score(X)) == pytest.approx((theirs.bic(X), theirs.aic(X), theirs.score(X)))
    rows, labels = ours.sample(50)
    assert ours.converged_ and (ours.predict(rows) == labels).all()


def test_in_a_pipeline_under_clone_and_pickle():
    pipeline = clone(make_pipeline(StandardScaler(), PenalizedGaussianMixture(random_state=0))).fit(X)
    assert pipeline[-1].n_components_ == 3
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(pipeline)).score_samples(X), pipeline.score_samples(X))


def test_partial_fit_finds_k_across_a_pickle():
    estimator = PenalizedGaussianMixture(random_state=0)
    for batch in np.split(X, 9):
        estimator = pickle.loads(pickle.dumps(estimator.partial_fit(batch)))
    assert estimator.n_components_ == 3


def test_partial_fit_goes_on_from_fit():
    estimator = PenalizedGaussianMixture(random_state=0).fit(X).partial_fit(blobs(100, k=1).numpy() - 20)
    assert np.sort(estimator.weights_) == pytest.approx([0.1, 0.3, 0.3, 0.3], abs=0.01)


OVERLAPPING = random_model(spread=1.5).sample(400, seed=0).numpy()
ARRAYS = ("weights_", "means_", "covariances_", "precisions_", "precisions_cholesky_")


def assert_alike(ours, theirs):
    for name in ARRAYS:
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(ours.score_samples(OVERLAPPING), theirs.score_samples(OVERLAPPING), rtol=1e-6)


def both(lam=None, **options):
    options = {"n_components": 3, "reg_covar": 0.1, "tol": 1e-3, "max_iter": 100, "random_state": 0, **options}
    return PenalizedGaussianMixture(lam=lam, **options).fit(OVERLAPPING), GaussianMixture(**options).fit(OVERLAPPING)


@pytest.mark.parametrize("covariance", CLOSED_FORM)
@pytest.mark.parametrize("given", [["means_"], ["weights_", "precisions_"], ["weights_", "means_", "precisions_"]])
def test_from_a_given_start_it_is_gaussian_mixture_step_for_step(covariance, given):
    other = GaussianMixture(3, covariance_type=covariance, random_state=1).fit(OVERLAPPING[:40])
    ours, theirs = both(covariance_type=covariance, **{f"{name}init": getattr(other, name) for name in given})
    assert_alike(ours, theirs)
    assert (ours.n_iter_, ours.lower_bounds_) == (theirs.n_iter_, pytest.approx(theirs.lower_bounds_))
    np.testing.assert_array_equal(ours.labels_, theirs.predict(OVERLAPPING))


@pytest.mark.parametrize("method", ["kmeans", "k-means++", "random", "random_from_data"])
def test_every_start(method):
    ours, theirs = both(init_params=method, max_iter=0)
    theirs.weights_ /= theirs.weights_.sum()  # which it leaves at 1 / n for single rows
    assert_alike(ours, theirs)
    assert PenalizedGaussianMixture(init_params=method, random_state=0).fit(X).n_components_ == 3


def test_n_init_keeps_the_best():
    options = {"lam": 0, "n_components": 5, "init_params": "random_from_data"}
    ours, theirs = both(n_init=4, **options)
    assert_alike(ours, theirs)
    assert ours.lower_bound_ > both(**options)[0].lower_bound_


def test_a_warm_start_goes_on():
    with pytest.warns(ConvergenceWarning):
        ours, theirs = both(means_init=OVERLAPPING[:3], warm_start=True, max_iter=1)
        while not theirs.converged_:
            assert ours.fit(OVERLAPPING).converged_ == theirs.fit(OVERLAPPING).converged_
    assert_alike(ours, theirs)


@pytest.mark.parametrize("options", [{}, {"covariance_type": "lowrank", "rank": 1}])
def test_reg_covar_is_added_after_the_search_too(options):
    constant = np.column_stack([X, np.ones(len(X))])
    estimator = PenalizedGaussianMixture(reg_covar=0.5, random_state=0, **options).fit(constant)
    assert estimator.n_components_ == 3
    np.testing.assert_allclose(estimator.covariances_[:, 2, 2], 0.5, rtol=1e-4)
    assert (estimator.covariances_[:, 0, 0] > 1.3).all()


def test_verbose(capsys):
    PenalizedGaussianMixture(3, lam=0, tol=1e-3, random_state=0).fit(OVERLAPPING)
    assert not capsys.readouterr().out
    both(means_init=OVERLAPPING[:3], verbose=1, verbose_interval=2)
    lines = capsys.readouterr().out.splitlines()
    assert "  Iteration 2" in lines and lines[: len(lines) // 2] == lines[len(lines) // 2 :]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"n_components": 2, "means_init": np.zeros((3, 2))}, r"means_init has shape \(3, 2\)"),
        ({"weights_init": [2, -1]}, "not negative"),
        ({"precisions_init": np.zeros((2, 2, 2))}, "positive definite"),
        ({"precisions_init": np.ones((2, 3))}, "square"),
        ({"n_init": 0}, "n_init"),
        ({"reg_covar": -1}, "reg_covar"),
        ({"init_params": "best"}, "random_from_data"),
    ],
)
def test_unsound_options(options, cause):
    with pytest.raises(ValueError, match=cause):
        PenalizedGaussianMixture(**options).fit(X)


@pytest.mark.parametrize("covariance", CLOSED_FORM)
def test_components_can_be_sorted_cut_and_set(covariance):
    pair = both(covariance_type=covariance, means_init=OVERLAPPING[:3])
    for estimator in pair:
        for name in ARRAYS[: 2 if covariance == "tied" else None]:
            setattr(estimator, name, getattr(estimator, name)[[2, 0]])
        estimator.weights_ = np.array([0.25, 0.75])
        means = estimator.means_
        estimator.predict(OVERLAPPING)
        means[:] += 1
    assert_alike(pickle.loads(pickle.dumps(pair[0])), pair[1])
    assert_alike(*pair)

    built = PenalizedGaussianMixture(covariance_type=covariance)
    built.weights_, built.means_, built.precisions_ = [0.25, 0.75], pair[1].means_, pair[1].precisions_
    np.testing.assert_array_equal(built.predict(OVERLAPPING), pair[1].predict(OVERLAPPING))
    assert_alike(built, pair[1])


def test_edits_reach_partial_fit_and_a_bad_one_can_be_undone():
    estimator = PenalizedGaussianMixture(random_state=0).partial_fit(X)
    estimator.weights_[:] = 0, 0.5, 0.5
    assert estimator.predict_proba(X).shape[1] == 3
    estimator.weights_ = [0.2, 0.2, 0.6]
    estimator.covariances_ *= -1
    with pytest.raises(ValueError, match="positive definite"):
        estimator.predict(X)
    estimator.covariances_ *= -2
    assert estimator.partial_fit(X[:9]).weights_ == pytest.approx([0.2, 0.2, 0.6], abs=0.01)
    assert estimator.covariances_[:, 0, 0] == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize("options", [{}, {"n_components": 2, "lam": 0}])
def test_a_pickle_after_fit_holds_no_rows_and_goes_on(options):
    rows = np.random.default_rng(0).permutation(blobs(30_000).numpy())
    estimator = PenalizedGaussianMixture(random_state=0, **options).fit(rows)
    assert len(estimator.labels_) == len(deepcopy(estimator).labels_) == len(rows)
    saved = pickle.dumps(estimator)
    assert len(saved) < 12_000
    assert not any(value.tobytes() in saved for value in rows[::20, 0])
    loaded = pickle.loads(saved).partial_fit(blobs(200, k=1, seed=1).numpy())
    assert 0.5005 < loaded.weights_.max() < 0.53
    np.testing.assert_allclose(loaded.means_, estimator.means_, atol=0.02)


def test_few_labels_survive_a_pickle():
    estimator = PenalizedGaussianMixture(3, lam=0).fit(X)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(estimator)).labels_, estimator.predict(X), strict=True)


def test_a_fit_of_more_rows_than_the_reservoir_holds_outlasts_a_review():
    model, batch = random_model(), normal(500, 3) + 50
    weights = model.weights
    engine_after(Seen(10**6, 2.0 * 10**6, None), model, AdaptiveEM, reservoir_size=1024).step(batch)
    expected = [500 / 2_000_500, *sorted(weights.tolist())]
    assert sorted(model.weights.tolist()) == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("covariance", ["EII", "VEI", "EEE", "EVE", "VEV"])
def test_mclust_s_structures(covariance):
    estimator = PenalizedGaussianMixture(4, covariance_type=covariance, random_state=0).fit(X[:300])
    assert estimator.n_components_ == 3
    start = {"means_init": estimator.means_, "precisions_init": estimator.precisions_}
    again = clone(estimator).set_params(n_components=3, **start).fit(X[:300])
    assert again.model_.covariance == estimator.model_.covariance
    np.testing.assert_allclose(again.covariances_, estimator.covariances_, atol=1e-3)
    assert again.partial_fit(X[300:]).n_components_ == 3


def test_shrinkage_is_for_scarce_rows_unless_another_remedy_is_given():
    rows = normal(15, 10).numpy()

    def is_plain(**options):
        covariance = PenalizedGaussianMixture(1, lam=0, **options).fit(rows).covariances_[0]
        return np.allclose(covariance, np.cov(rows.T, bias=True), atol=1e-4)

    assert is_plain(shrinkage=False) and is_plain(reg_covar=1e-6) and is_plain(means_init=rows[:1], shrinkage=False)
    assert not (is_plain() or is_plain(means_init=rows[:1]) or is_plain(reg_covar=1e-6, shrinkage=True))


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
@pytest.mark.parametrize("options", [{}, {"n_components": 1, "lam": 0}, {"means_init": np.zeros((1, 30))}])
def test_fewer_rows_than_columns_score_new_rows_well_on_every_path(method, options):
    rows, held_out = np.split(normal(220, 30).numpy(), [20])
    truth = -0.5 * (np.log(2 * np.pi) + held_out**2).sum(1).mean()
    estimator = PenalizedGaussianMixture(warm_start=True, random_state=0, **options)
    for _ in range(2 if method == "fit" else 1):
        assert getattr(estimator, method)(rows).score(held_out) > truth - 5
    assert getattr(clone(estimator).set_params(shrinkage=False), method)(rows).score(held_out) < truth - 1000


def test_small_batches_do_not_shrink_away_what_the_columns_share():
    rows = (normal(500, 2) @ normal(2, 20, seed=1) + 0.1 * normal(500, 20, seed=2)).numpy()
    estimator = PenalizedGaussianMixture(1, lam=0, random_state=0)
    for batch in np.split(rows[:80], 16):
        estimator.partial_fit(batch)
    assert estimator.score(rows[80:]) > clone(estimator).fit(rows[:80]).score(rows[80:]) - 3


def test_a_warm_start_counts_rows_as_scarce_when_the_search_did():
    rows = normal(80, 10).numpy()  # ample for plain EM
    estimator = PenalizedGaussianMixture(warm_start=True, random_state=0).fit(rows).fit(rows)
    assert not np.allclose(estimator.covariances_[0], np.cov(rows.T, bias=True), atol=0.01)


def test_from_a_start_on_ample_rows_nothing_is_shrunk():
    options = {"n_components": 3, "means_init": X[:3], "tol": 1e-9}
    ours, theirs = PenalizedGaussianMixture(**options).fit(X), GaussianMixture(reg_covar=0, **options).fit(X)
    np.testing.assert_allclose(ours.covariances_, theirs.covariances_, atol=1e-6)


RELATIVES = {"spherical": "EII VII", "diag": "EEI VEI EVI VVI", "tied": "EEE", "full": "VEE EVE VVE EEV VEV EVV VVV"}


@pytest.mark.parametrize(("name", "form"), [(name, form) for form in RELATIVES for name in RELATIVES[form].split()])
def test_mclust_s_arrays_are_those_of_the_relative(name, form):
    ours = PenalizedGaussianMixture(2, lam=0, covariance_type=name, tol=0.1, random_state=0).fit(OVERLAPPING)
    start = {f"{part}init": getattr(ours, part) for part in ("weights_", "means_", "precisions_")}
    theirs = GaussianMixture(2, covariance_type=form, max_iter=0, **start)
    theirs.covariances_ = np.linalg.inv(ours.precisions_) if form in ("tied", "full") else 1 / ours.precisions_
    assert_alike(ours, theirs.fit(OVERLAPPING))
    for given in (name, "auto"):
        assert_alike(PenalizedGaussianMixture(covariance_type=given, max_iter=0, **start).fit(OVERLAPPING), theirs)
    bic = ours.bic(OVERLAPPING)
    for part in ARRAYS[: 2 if form == "tied" else 3]:
        setattr(ours, part, getattr(ours, part)[::-1].copy())
    assert ours.model_.covariance == name and ours.bic(OVERLAPPING) == pytest.approx(bic)


def test_auto_shows_spheres_as_such_and_an_edit_may_untie_them():
    estimator = PenalizedGaussianMixture(covariance_type="auto", random_state=0).fit(X[:300])
    assert estimator.model_.covariance == "EII" and estimator.covariances_.shape == (3,)
    estimator.covariances_[:] = 1, 2, 4
    assert estimator.model_.covariance == "spherical" and estimator.precisions_ == pytest.approx([1, 0.5, 0.25])


@pytest.mark.parametrize("options", [{}, {"rank": 1}, {"n_components": 3, "lam": 0}])
def test_auto_is_full_for_a_first_partial_fit_unless_a_rank_is_given(options):
    estimator = PenalizedGaussianMixture(covariance_type="auto", random_state=0, **options).partial_fit(X)
    assert estimator.covariances_.shape == (3, 2, 2)
    assert estimator.model_.covariance == ("lowrank" if "rank" in options else "full")


def test_a_half_life_fades_old_rows_in_a_plain_run():
    rows = np.r_[np.zeros(500), np.full(500, 10.0)][:, None] + np.random.default_rng(0).normal(size=(1000, 1))
    assert PenalizedGaussianMixture(1, lam=0, half_life=50).fit(rows).means_.item() == pytest.approx(10, abs=0.3)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("fit", {"criterion": "icl", "lam": 0}),
        ("partial_fit", {"half_life": 100, "lam": 0}),
    ],
)
def test_an_option_that_a_path_cannot_use_is_refused(method, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        getattr(PenalizedGaussianMixture(**options), method)(np.random.default_rng(0).normal(size=(100, 3)))
