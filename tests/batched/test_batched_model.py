import doctest
import pickle

import pytest
import torch
from helpers import CLOSED_FORM, assert_same_model, blobs, naive_log_joint, normal, random_model
from torch.autograd import gradcheck
from torch.testing import assert_close

from torch_pgmm import BatchedGMM, PenalizedGMM, fit_each, select_each

each_structure = pytest.mark.parametrize("covariance", CLOSED_FORM)


def stacked(covariance="full", n_models=4, k=3, d=2):
    models = [random_model(k, d, covariance, seed) for seed in range(n_models)]
    return models, [torch.stack([getattr(one, name) for one in models]) for name in ("weights", "means", "covariances")]


def short_form(matrices, covariance):
    variances = matrices.diagonal(dim1=-2, dim2=-1)
    return {"full": matrices, "diag": variances, "spherical": variances[..., 0], "tied": matrices[:, 0]}[covariance]


@each_structure
@pytest.mark.parametrize("d", [1, 3])
def test_the_answers_are_those_of_each_model(covariance, d):
    models, (weights, means, matrices) = stacked(covariance, d=d)
    batch, x = BatchedGMM(2 * weights, means, short_form(matrices, covariance), covariance), 3 * normal(4, 30, d)
    assert_close(batch.covariances, BatchedGMM(weights, means, matrices, covariance).covariances)
    assert_close(batch.distribution().log_prob(x.transpose(0, 1)).T, batch.log_prob(x))
    for index, model in enumerate(models):
        log_joint = naive_log_joint(model, x[index])
        assert_close(batch.log_prob(x)[index], log_joint.logsumexp(1))
        assert_close(batch.predict_log_proba(x)[index], log_joint.log_softmax(1))
        assert torch.equal(batch.predict(x)[index], log_joint.argmax(1))
        assert batch.bic(x, x[..., 0].abs())[index].item() == pytest.approx(model.bic(x[index], x[index, :, 0].abs()))
        assert_same_model(batch[index], model, 1e-10)


@each_structure
def test_samples_follow_the_mixtures_and_leave_out_the_pruned(covariance):
    _, (weights, means, matrices) = stacked(covariance, n_models=2)
    weights[0, 0] = weights[1, 2] = 0
    means[weights == 0] = 1e6
    batch = BatchedGMM(weights, means, matrices, covariance)
    rows, law = batch.sample(20_000, seed=0), batch.distribution()
    assert_close((rows.mean(1), rows.var(1)), (law.mean, law.variance), rtol=0.05, atol=0.1)
    assert torch.equal(batch.sample(5, seed=1), batch.sample(5, seed=1)) and batch.sample(0).shape == (2, 0, 2)
    assert batch.n_components.tolist() == [model.n_components for model in batch] == [2, 2]


def test_indexing_broadcasting_and_pickles():
    models, parameters = stacked()
    batch, x = BatchedGMM(*(part.unflatten(0, (2, 2)) for part in parameters)), normal(7, 2)
    assert_same_model(batch[1, 0], models[2], 1e-10)
    assert_same_model(batch[..., -1][torch.tensor([False, True])][0], models[3], 1e-10)
    assert_close(batch.log_prob(x)[1, 0], models[2].log_prob(x))
    assert_close(pickle.loads(pickle.dumps(batch)).to(torch.float32).log_prob(x), batch.log_prob(x), rtol=1e-5, atol=0)
    with pytest.raises(ValueError, match="two ways"):
        batch.log_prob(normal(2, 2, 2))
    with pytest.raises(ValueError, match="do not agree"):
        batch.log_prob(normal(3, 7, 2))


def test_padding_and_lists_in_scoring():
    batch, sets = BatchedGMM(*stacked(n_models=2)[1]), [normal(3, 2), normal(5, 2)]
    x = torch.nn.utils.rnn.pad_sequence(sets, batch_first=True, padding_value=torch.nan)
    mask = x[..., 0].isfinite()
    assert_close(torch.cat(batch.log_prob(sets)), batch.log_prob(x)[mask])
    assert_close(batch.bic(sets), batch.bic(x, mask=mask))
    assert batch.log_prob(x)[~mask].isnan().all() and not batch.log_prob(x, mask=mask)[~mask].any()
    assert (batch.predict(x)[~mask] == -1).all() and not batch.predict_log_proba(x, mask=mask)[~mask].exp().any()


@each_structure
def test_from_responsibilities_is_one_m_step(covariance):
    start, x = random_model(3, 2, covariance, spread=1.0), 2 * normal(2, 50, 2)
    expected = fit_each(x, init=start, n_steps=1)
    fitted = BatchedGMM.from_responsibilities(list(x), list(start.predict_proba(x)), covariance)
    assert_close(fitted.log_prob(x), expected.log_prob(x))
    with pytest.raises(ValueError, match=r"Set 0 has responsibilities .* not logits"):
        BatchedGMM.from_responsibilities(x, start.predict_proba(x).log())


def outputs(batch):
    return torch.cat([batch.weights.flatten(), batch.means.flatten(), batch.covariances.flatten()])


def check(function, *inputs):
    assert gradcheck(function, [part.clone().requires_grad_() for part in inputs], fast_mode=True)


@each_structure
@pytest.mark.parametrize("d", [1, 2])
def test_gradcheck(covariance, d):
    _, (weights, means, matrices) = stacked(covariance, 2, 2, d)
    given = weights, means / 4, short_form(matrices, covariance)
    x, row_weights = normal(2, 12, d), 0.5 + normal(2, 12).abs()
    mask = torch.arange(12) < torch.tensor([[12], [9]])

    def scores(x, *given):
        batch = BatchedGMM(*given, covariance)
        answers = batch.log_prob(x), batch.predict_log_proba(x), batch.bic(x), batch[1].log_prob(x)
        return torch.cat([part.flatten() for part in (*answers, batch.distribution().log_prob(x[:, 0]))])

    def m_step(x, row_weights, assigned):
        return outputs(BatchedGMM.from_responsibilities(x, assigned, covariance, mask=mask, sample_weight=row_weights))

    def from_k_means(x, row_weights):
        return outputs(fit_each(x, 3, 0.01, covariance=covariance, mask=mask, sample_weight=row_weights, n_steps=4))

    def adapted(x, *given):
        return outputs(fit_each(x, init=BatchedGMM(*given, covariance), prior_rows=2.0, n_steps=2))

    def from_a_model(*given):
        return outputs(fit_each(x, init=PenalizedGMM.from_parameters(*given, covariance), n_steps=2))

    check(scores, x, *given)
    check(m_step, x, row_weights, normal(2, 12, 3).softmax(-1))
    check(from_k_means, x, row_weights)
    check(adapted, x, *given)
    check(from_a_model, *(part[0] for part in given))


def test_gradcheck_at_the_floor_and_through_the_search():
    check(lambda x: fit_each(x, 3, n_steps=2).factors.diagonal(dim1=-2, dim2=-1).log(), normal(4, 2))
    check(lambda x: outputs(select_each(x, 3)), blobs(30))


@each_structure
def test_pruned_components_and_padding_give_finite_gradients(covariance):
    x, mask = blobs(120).float().view(2, 60, 2), torch.arange(60) < 50
    x = x.masked_fill(~mask[:, None], torch.nan).requires_grad_()
    assigned = torch.eye(3)[torch.arange(60) % 2].masked_fill(~mask[:, None], torch.nan).requires_grad_()
    pruned = fit_each(x, 5, lam=0.06, covariance=covariance, mask=mask, n_steps=20)
    stepped = BatchedGMM.from_responsibilities(x, assigned, covariance, mask=mask)
    assert (pruned.n_components < 5).all() and (stepped.n_components == 2).all()
    sum(batch.log_prob(x)[:, mask].sum() + outputs(batch).sum() for batch in (pruned, stepped)).backward()
    assert x.grad.isfinite().all() and x.grad[:, mask].all() and not x.grad[:, ~mask].any()
    assert assigned.grad.isfinite().all()


@pytest.mark.parametrize(
    ("part", "index", "value", "message"),
    [
        (0, (2, 0), -0.1, "Mixture 2 has a weight that is negative"),
        (0, 1, 0.0, "Mixture 1 has no weight"),
        (1, (3, 1), torch.nan, "Mixture 3 has a mean that is not finite in component 1"),
        (2, (0, 2), 0.0, "Mixture 0 .* not positive definite in component 2"),
        (2, (1, 0, 0, 1), 0.0, "Mixture 1 .* not symmetric"),
    ],
)
def test_bad_parameters_are_refused(part, index, value, message):
    parameters = stacked()[1]
    parameters[part][index] = value
    with pytest.raises(ValueError, match=message):
        BatchedGMM(*parameters)


@pytest.mark.parametrize("covariance", ["diag", "spherical", "tied"])
def test_matrices_of_another_structure_are_refused(covariance):
    with pytest.raises(ValueError, match=f'structure "{covariance}"'):
        BatchedGMM(*stacked()[1], covariance)


@pytest.mark.parametrize("public", [BatchedGMM, fit_each, select_each], ids=lambda public: public.__name__)
def test_the_example_in_a_docstring_runs(public):
    test = doctest.DocTestParser().get_doctest(public.__doc__, {public.__name__: public, "torch": torch}, "", None, 0)
    assert test.examples and not doctest.DocTestRunner().run(test).failed
