import copy

import pytest
import torch
from helpers import STRUCTURES, normal, random_model

import torch_pgmm as pgmm


def flagged(model, x, level=0.05):
    return (model.p_value(x) < level).double().mean().item()


def heavy_tailed(n, seed):
    return normal(n, 3, seed=seed) * (0.4 * normal(n, 1, seed=seed + 100)).exp()


def test_calibration_mends_the_rate_of_a_model_that_is_wrong(device):
    model, fresh = pgmm.fit(heavy_tailed(2000, 0), 1, device=device), heavy_tailed(20_000, 1)
    assert flagged(model, fresh, 0.01) > 0.03
    assert flagged(model.calibrate(heavy_tailed(10_000, 2)), fresh, 0.01) == pytest.approx(0.01, abs=0.003)
    assert model.p_value(fresh.view(2, -1, 3)).shape == (2, 10_000) and model.p_value(fresh[:0]).shape == (0,)


@pytest.mark.filterwarnings("ignore:The best model has max_components")
@pytest.mark.parametrize("options", [{}, {"reservoir_size": 2048}], ids=["held", "streamed"])
def test_select_calibrates_on_its_own_rows(options):
    model = pgmm.select(heavy_tailed(10_000, 0), max_components=1, **options).model
    assert flagged(model, heavy_tailed(20_000, 1), 0.01) == pytest.approx(0.01, abs=0.004)


@pytest.mark.parametrize("covariance", STRUCTURES)
@pytest.mark.parametrize("n_gaps", [0, 2, 5])
def test_rows_with_gaps_are_flagged_as_often_as_complete_ones(covariance, n_gaps):
    model = random_model(3, 8, covariance, width=30.0, spread=200.0, missing="marginalize")
    x = model.sample(5000, seed=1).scatter(1, normal(5000, 8).argsort(1)[:, :n_gaps], torch.nan)
    assert flagged(model, x) == pytest.approx(0.05, abs=0.015)
    assert flagged(model, x + 1000) == 1 and model.p_value(torch.full((8,), torch.nan)) == 1


def test_the_scale_is_saved_with_the_model_and_ends_with_an_update(tmp_path):
    model, x = random_model(), normal(500, 3)
    expected = model.calibrate(x).p_value(x)
    model.save(tmp_path / "model")
    loaded = random_model(seed=5)
    loaded.load_state_dict(model.state_dict())
    for same in (pgmm.load(tmp_path / "model"), loaded, copy.deepcopy(model)):
        assert torch.equal(same.p_value(x), expected)
    pgmm.StochasticEM(model).step(x)
    plain = pgmm.PenalizedGMM.from_parameters(model.weights, model.means, model.covariances)
    torch.testing.assert_close(model.p_value(x), plain.p_value(x), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([torch.ones(0, 3)], "at least one row"),
        ([torch.full((2, 3), torch.nan)], "NaN"),
        ([torch.ones(2, 3), [1, -1]], "not negative"),
    ],
)
def test_bad_rows_leave_the_scale_as_it_was(arguments, cause):
    model = random_model().calibrate(x := normal(50, 3))
    expected = model.p_value(x)
    with pytest.raises(ValueError, match=cause):
        model.calibrate(*arguments)
    assert torch.equal(model.p_value(x), expected)
