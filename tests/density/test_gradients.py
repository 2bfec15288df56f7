"""Gradients reach the tensors that a model was made from."""

import pytest
import torch
from helpers import STRUCTURES, naive_log_joint, normal, random_model
from torch.testing import assert_close

import torch_pgmm as pgmm

X = normal(3, 2, seed=5)
GAPPY = torch.tensor([[0.5, torch.nan], [torch.nan, torch.nan], [1, 2], [torch.nan, -1], [0, torch.nan]]).double()


def parameters(covariance):
    model = random_model(2, 2, "diag" if covariance == "lowrank" else covariance, spread=1)
    short = {"full": model.covariances, "tied": model.covariances[0], "spherical": model.variances[:, 0]}
    loadings = [normal(2, 2, 1)] if covariance == "lowrank" else []
    parts = [model.weights, model.means, short.get(covariance, model.variances), *loadings]
    return [part.clone().requires_grad_() for part in parts]


def built(covariance, weights, means, covariances, loadings=None):
    options = {"loadings": loadings, "missing": "marginalize"}
    return pgmm.PenalizedGMM.from_parameters(weights, means, covariances, covariance, **options)


def answers(model, x):
    found = [model(x), model(GAPPY), model.predict_log_proba(x), model.predict_log_proba(GAPPY)]
    found += [model.distribution().log_prob(x), model.with_clusters(1)(x), model.marginal([1, 0]).marginal(0).cdf(0.3)]
    conditional = model.condition(0, x[:, :1])
    return torch.cat([part.flatten() for part in (*found, conditional.mean, conditional.log_prob(x[:, 1]))])


@pytest.mark.parametrize("covariance", STRUCTURES)
def test_every_answer_has_the_same_value_and_the_right_gradient(covariance):
    parts, x = parameters(covariance), X.clone().requires_grad_()
    assert_close(answers(built(covariance, *parts), x), answers(built(covariance, *map(torch.detach, parts)), X))
    assert torch.autograd.gradcheck(lambda x, *p: answers(built(covariance, *p), x), [x, *parts], fast_mode=True)


@pytest.mark.parametrize("covariance", STRUCTURES)
def test_log_posteriors_stay_finite_and_follow_the_rows(covariance):
    model, x = random_model(covariance=covariance), 100 * normal(2, 3, 3)
    assert_close(model.predict_log_proba(x), naive_log_joint(model, x).log_softmax(-1))
    assert torch.autograd.gradcheck(model.predict_log_proba, normal(2, 3).requires_grad_())
    assert model.predict_log_proba(x[:0]).shape == (0, 3, 3)


def test_a_weight_of_zero_and_float32_under_autocast(device):
    weights, means = (
        torch.tensor(part, device=device, requires_grad=True) for part in ([1.0, 0, 1], [[0.0], [1], [2]])
    )
    model = pgmm.PenalizedGMM.from_parameters(weights, means, torch.ones(3), "spherical")
    for _ in range(2):  # each result has a graph of its own
        with torch.autocast(device.type, torch.bfloat16):
            log_density = model(torch.ones(4, 1))
        log_density.sum().backward()
    assert log_density.dtype == torch.float32 and weights.grad.isfinite().all()
    assert means.grad.flatten().tolist() == pytest.approx([4, 0, -4])
    assert model.predict_log_proba([[1.0]]).shape == (1, 2) and not model.predict_proba([[1.0]]).requires_grad


def test_a_model_that_an_optimiser_has_left_behind_warns():
    parts = parameters("diag")
    (model := built("diag", *parts))(X).sum().backward()
    torch.optim.SGD(parts, 0.01).step()
    with pytest.warns(UserWarning, match="make it anew"):
        model(X)
