import pickle

import numpy as np
import pytest
from helpers import CLOSED_FORM, blobs
from sklearn.base import clone
from sklearn.mixture import GaussianMixture
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from torch_pgmm.estimator import PenalizedGaussianMixture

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
