import numpy as np
import pytest
import torch
from helpers import CLOSED_FORM, assert_same_model, blobs, normal, random_model, structure
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torch_pgmm as pgmm
from torch_pgmm import BatchedGMM, fit_each, select_each
from torch_pgmm.datasets import example_one

each_structure = pytest.mark.parametrize("covariance", CLOSED_FORM)
each_way = pytest.mark.parametrize("fit", [fit_each, select_each])


def some_sets(n_sets=3, n=80, d=2, k=2, **options):
    return torch.stack([blobs(n, d, k, seed, **options) for seed in range(n_sets)])


def parts(fitted):
    return fitted.weights, fitted.means, fitted.covariances


@each_structure
@pytest.mark.parametrize(
    ("d", "n_steps", "lam", "penalty"), [(1, 1, 0, "log"), (3, 6, 0, "log"), (2, 9, 0.1, "scad"), (2, 9, 0.02, "log")]
)
def test_it_agrees_with_fit_step_for_step(covariance, d, n_steps, lam, penalty):
    start = random_model(3, d, covariance, spread=1.5)
    x, weights = start.sample(600, seed=0).view(2, 300, d) * 1.1, 0.5 + normal(2, 300).abs()
    fitted = fit_each(x, lam=lam, penalty=penalty, init=start, sample_weight=weights, n_steps=n_steps)
    options = {"penalty": penalty, "init": start, "max_epochs": n_steps, "tol": 0, "shrinkage": False}
    for index in range(2):
        assert_same_model(fitted[index], pgmm.fit(x[index], lam=lam, sample_weight=weights[index], **options), 1e-7)


def test_the_penalty_prunes_each_set_by_itself():
    x = torch.stack([blobs(300, 2, k, gap=8.0) for k in (2, 3)]).float()
    fitted = fit_each(x, 5, lam=0.015)
    assert fitted.n_components.tolist() == [2, 3]
    assert all(torch.equal(fitted.predict(x)[index], fitted[index].predict(x[index])) for index in range(2))


def test_the_default_steps_prune_the_paper_s_first_example():
    counts = fit_each(example_one().sample(6000, seed=0).float().view(10, 600, 2), 10, lam=0.01).n_components
    assert (counts == 3).sum() >= 9


@each_way
@each_structure
def test_a_list_a_mask_and_a_set_alone_give_the_same(fit, covariance):
    sets = [blobs(n, seed=n) for n in (40, 150, 61)]
    x, mask = torch.full((3, 200, 2), torch.nan, dtype=torch.float64), torch.zeros(3, 200, dtype=torch.bool)
    for index, rows in enumerate(sets):
        places = normal(200, seed=index).argsort()[: len(rows)].sort().values
        x[index, places], mask[index, places] = rows, True
    listed = fit([rows.numpy() for rows in sets], 3, covariance=covariance)
    assert_close(parts(fit(x, 3, mask=mask, covariance=covariance)), parts(listed))
    assert_same_model(fit(sets[0], 3, covariance=covariance)[()], listed[0], 1e-9)


@each_way
def test_a_weight_counts_as_copies(fit):
    x, copies = blobs(60), 1 + torch.arange(60) % 3
    weighted = fit([x], 2, sample_weight=[copies], min_variance=1e-6)
    assert_close(parts(weighted), parts(fit([x.repeat_interleave(copies, 0)], 2, min_variance=1e-6)))


def test_the_scale_of_the_weights_does_not_matter():
    x, weights = some_sets().float(), 0.5 + normal(3, 80).abs()
    assert_close(parts(fit_each(x, 2, sample_weight=1e-30 * weights)), parts(fit_each(x, 2, sample_weight=weights)))


@each_way
@pytest.mark.parametrize("shape", [(), (1,), (2, 3), (0,), (2, 0)])
def test_any_batch_shape(fit, shape):
    fitted = fit(normal(*shape, 30, 2), 2)
    assert (fitted.n_components.shape, fitted.covariances.shape) == (shape, (*shape, 2, 2, 2))
    assert fitted.log_prob(fitted.sample(5)).shape == (*shape, 5)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.uint8, torch.int64])
def test_half_and_integer_rows_are_widened(dtype):
    x = (20 + 4 * some_sets()).to(dtype)
    wide = torch.float32 if dtype.is_floating_point else torch.float64
    assert_close(parts(fit_each(x, 2)), parts(fit_each(x.to(wide), 2)), rtol=0, atol=0)


@each_way
def test_no_set_depends_on_its_neighbours(fit):
    x = some_sets(4).float()
    others = torch.stack([1e20 * x[0], x[1], torch.ones_like(x[0]), blobs(80, 2, 4).float()])
    for first, second in zip(parts(fit(x, 5)), parts(fit(others, 5)), strict=True):
        assert torch.equal(first[1], second[1])


def test_a_large_batch_is_worked_in_pieces_with_the_same_result():
    sizes = []

    class Sizes(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            if isinstance(result := function(*args, **kwargs or {}), torch.Tensor) and result.is_floating_point():
                sizes.append(result.numel())
            return result

    x = some_sets(3, 2000).float()
    start = fit_each(x[0], 20, n_steps=0)
    with Sizes():
        many = fit_each(x.repeat(20, 1, 1), init=start, n_steps=1)
    assert max(sizes) < 60 * 20 * x[0].numel() / 2
    assert_close(many.means[-3:], fit_each(x, init=start, n_steps=1).means, rtol=1e-4, atol=1e-4)


@each_structure
@given(exponent=st.integers(-30, 30), offset=st.sampled_from([0, 1e2, -1e4]))
def test_units_and_offsets_do_not_matter(covariance, exponent, offset):
    x, unit = blobs(80), 10.0**exponent
    fitted = fit_each(torch.stack([x, (x + offset) * unit]).float(), 2, covariance=covariance, n_steps=2)
    means, factors = fitted.means.double(), fitted.factors.double()
    assert_close(means[1] / unit - offset, means[0], rtol=0, atol=5e-3)
    assert_close(factors[1] / unit, factors[0], rtol=0, atol=5e-3)


def test_float64_has_its_whole_range():
    units = torch.tensor([1e-120, 1.0, 1e120], dtype=torch.float64)[:, None, None]
    means = fit_each(blobs(80) * units, 2, n_steps=2).means / units
    assert_close(means, means[1].expand_as(means))


@each_way
@each_structure
def test_tight_far_components_keep_their_width_in_float32(fit, covariance):
    x = (0.05 * normal(400, 2) + 1e4 * (torch.arange(400) % 2)[:, None]).float()
    fitted = fit(x, 2 if fit is fit_each else 6, covariance=covariance)[()]
    assert fitted.n_components == 2
    assert_close(fitted.variances.sqrt(), torch.full((2, 2), 0.05), rtol=0.15, atol=0)


@pytest.mark.parametrize("n", [4000, 100_000])
def test_a_long_set_far_from_the_origin_in_float32(n):
    fitted = fit_each((blobs(n) + 1e6).float(), 2, n_steps=2)
    assert_close(fitted.means.sort(0).values - 1e6, torch.tensor([[0.0, 0.0], [10.0, 10.0]]), rtol=0, atol=0.1)
    assert_close(fitted.variances, torch.ones(2, 2), rtol=0.1, atol=0)


@each_way
@each_structure
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_degenerate_sets_get_finite_models_and_gradients(fit, covariance, dtype):
    line = normal(50, 1) * torch.tensor([1.0, 2.0, -3.0])
    outlier = torch.cat([normal(50, 3), torch.full((1, 3), 1e12)])
    sets = [torch.zeros(9, 3), torch.full((30, 3), 7e8), normal(1, 3), normal(2, 3), line, outlier]
    sets = [rows.to(dtype).requires_grad_() for rows in [*sets, line * torch.tensor([1.0, 0.0, 1.0])]]
    fitted = fit(sets, 4, covariance=covariance)
    scores = torch.cat(fitted.log_prob(sets))
    assert all(part.isfinite().all() for part in (*parts(fitted), scores, *torch.autograd.grad(scores.sum(), sets)))
    assert fitted.n_components[:3].tolist() == [1, 1, 1]
    assert BatchedGMM(*parts(fitted), covariance).factors.isfinite().all()
    assert all(model.log_prob(rows).isfinite().all() for model, rows in zip(fitted, sets, strict=True))


def test_min_variance_is_the_floor():
    floor = torch.tensor([[4.0, 1e-3], [1e-3, 9.0]], dtype=torch.float64)
    variances = fit_each(some_sets(2, gap=50.0), 2, covariance="diag", min_variance=floor).variances
    assert_close(variances[[0, 1], :, [0, 1]], torch.tensor([[4.0, 4.0], [9.0, 9.0]], dtype=torch.float64))
    assert (variances[[0, 1], :, [1, 0]] < 2).all()


@each_structure
def test_a_prior_is_so_many_rows_of_each_component(covariance):
    shared = random_model(2, 2, covariance, spread=30.0)
    shared = pgmm.PenalizedGMM.from_parameters([0.5, 0.5], shared.means, shared.covariances, covariance)
    x, roots = shared.sample(40, seed=0) + 0.5, 2**0.5 * torch.linalg.cholesky(shared.covariances).mT
    imagined = (shared.means[:, None] + torch.cat([roots, -roots], 1)).flatten(0, 1)  # with each one's moments
    weights = torch.cat([torch.ones(40), torch.full((8,), 12 / 4)])
    expected = fit_each(torch.cat([x, imagined]), init=shared, sample_weight=weights, n_steps=3)
    assert_close(parts(fit_each(x, init=shared, prior_rows=12, n_steps=3)), parts(expected))


def test_a_strong_prior_gives_the_shared_model_and_a_component_without_rows_stays():
    shared = random_model(3, 2, spread=50.0)
    x = shared.means[0] + normal(2, 20, 2)
    assert_same_model(fit_each(x, init=shared, prior_rows=1e12)[1], shared, 1e-7)
    assert_close(fit_each(x, init=shared, prior_rows=5).means[0, 1:], shared.means[1:])


@pytest.mark.parametrize(("name", "becomes"), [("lowrank", "full"), ("VEI", "diag"), ("tied", "tied")])
def test_a_start_of_any_structure(name, becomes):
    x = blobs(200, 3)
    model = pgmm.fit(x, 2, **structure(name), max_epochs=3)
    unmoved = fit_each(x, init=model, n_steps=0)
    assert unmoved.covariance == becomes
    assert_close(unmoved.log_prob(x), model.log_prob(x))
    assert fit_each(x, init=model, covariance="spherical", n_steps=0)[()].covariance == "spherical"


def test_the_seed_changes_the_start_and_no_global_state():
    x, state = normal(100, 2), torch.get_rng_state()
    first, again, other = (fit_each(x, 4, n_steps=0, seed=seed).means for seed in (1, 1, 2))
    assert torch.equal(first, again) and not torch.equal(first, other) and torch.equal(state, torch.get_rng_state())


@each_way
def test_autocast_and_inference_mode_change_nothing(fit):
    x = some_sets().float()
    expected = fit(x, 3)
    with torch.autocast("cpu"), torch.inference_mode():
        fitted = fit(x, 3)
        assert_close((*parts(fitted), fitted.log_prob(x)), (*parts(expected), expected.log_prob(x)), rtol=0, atol=0)


def test_it_compiles_to_one_graph():
    def means(x, mask):
        fitted = pgmm.fit_each(x, 2, lam=1e-3, mask=mask, n_steps=0)
        return pgmm.fit_each(x, init=fitted, mask=mask, prior_rows=2.0, n_steps=1).means

    x, mask = some_sets(3, 30), torch.arange(30) < torch.tensor([[30], [9], [0]])
    compiled = torch.compile(means, fullgraph=True, backend="eager")(x, mask)
    assert_close(compiled[:2], means(x[:2], mask[:2]))
    assert compiled[2].isnan().all()


@pytest.mark.parametrize("name", ["fit_each", "select_each", "adapt", "from_responsibilities", "score"])
def test_an_accelerator_waits_twice_at_most_and_stays_in_float32(name, pretend):
    waits, float64_flops, error = pretend("sets.costs", name)
    assert waits <= 2 and not float64_flops and error < 1e-4


@each_way
def test_on_the_device(fit, device):
    x = some_sets().float()
    fitted = fit(x.to(device), 2)
    assert fitted.means.device == device
    assert_close(fitted.log_prob(x).cpu(), fit(x.double(), 2).log_prob(x).float(), rtol=1e-4, atol=1e-4)


def with_value(x, index, value):
    x = x.clone()
    x[index] = value
    return x


X, ONES = normal(2, 3, 20, 2), torch.ones(2, 3, 20)
START = BatchedGMM(torch.ones(2), normal(2, 2), torch.ones(2), "spherical")


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (with_value(X, (1, 2, 7, 0), torch.nan), {}, r"Set \(1, 2\) has NaN or an infinity in row 7"),
        (with_value(X[0], (1, 3), torch.inf), {}, "Set 1 has NaN or an infinity in row 3"),
        (X, {"mask": with_value(ONES, (0, 1), 0)}, r"Set \(0, 1\) is empty"),
        ([X[0, 0], X[0, 0, :0]], {}, "Set 1 is empty"),
        (X[0, 0, :0], {}, "The set is empty"),
        (X, {"sample_weight": with_value(ONES, (1, 0, 4), -1)}, r"Set \(1, 0\) has a sample_weight .* row 4"),
        (X, {"mask": ONES[..., :5]}, r"mask has shape \(2, 3, 5\)"),
        ([X[0, 0], X[0, 0, :5]], {"sample_weight": [np.ones(20), np.ones(6)]}, "Set 1 has 5 rows"),
        ([X[0, 0], X[0, 0, :, :1]], {}, r"set 1 has shape \(20, 1\)"),
        ([X[0, 0, :, 0]], {}, r"set 0 has shape \(20,\)"),
        (X[0, 0, :, 0], {}, "For one column"),
        ([], {}, "x has shape"),
        (X, {"covariance": "lowrank"}, "Unknown covariance"),
        (X, {"min_variance": [1.0, 0.0]}, "min_variance in column 1"),
        (X, {"n_components": None}, "n_components is missing"),
        (X, {"n_steps": -1}, "n_steps is -1"),
        (X, {"prior_rows": 1.0}, "give that model as init"),
        (X, {"init": START, "n_components": 3}, "give an init that matches"),
        (X, {"init": pgmm.PenalizedGMM(2, 2)}, "not fitted"),
    ],
)
def test_an_error_names_the_set_and_the_cause(x, options, message):
    with pytest.raises(ValueError, match=message):
        fit_each(x, **{"n_components": 2} | options)
