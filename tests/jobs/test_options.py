"""An option works on every route, or is refused there."""

import pickle

import pytest
import torch
from helpers import blobs, normal

import torch_pgmm as pgmm

X = blobs(900, k=3)
ROUTES = [{}, {"batch_size": 300}, {"search": "grid"}]


@pytest.mark.parametrize("route", ROUTES)
def test_a_named_structure_overrules_that_of_init(route):
    start = pgmm.fit(X, 4, covariance="diag")
    assert pgmm.select(X, init=start, **route).model.covariance == "diag"
    assert pgmm.select(X, init=start, covariance="full", **route).model.covariance == "full"
    with pytest.raises(ValueError, match="give a model that matches"):
        pgmm.select(X, init=start, covariance="tied", **route)


def test_fit_takes_the_structure_of_init_unless_one_is_named():
    start = pgmm.fit(X, 3, covariance="lowrank", rank=1)
    assert pgmm.fit(X, init=start).rank == 1 and pgmm.fit(X, init=start, covariance="full").covariance == "full"
    with pytest.raises(ValueError, match="of rank 2"):
        pgmm.fit(X, init=start, rank=2)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.filterwarnings("ignore:The best model has max_components")
def test_limits_hold(route):
    model = pgmm.select(X, max_components=2, min_variance=50.0, **route).model
    assert model.n_components <= 2 and model.variances.min() >= 49.9


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"search": "grid", "reservoir_size": 500}, "drop it or reservoir_size"),
        ({"search": "grid", "half_life": 500}, "drop it or half_life"),
        ({"rank": 1}, "rank has no meaning"),
        ({"covariance": "lowrank"}, "rank"),
    ],
)
def test_what_cannot_work_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        pgmm.select(X, **options)


def test_the_grid_refuses_a_start_above_the_limit():
    with pytest.raises(ValueError, match="more components than max_components"):
        pgmm.select(X, search="grid", init=pgmm.fit(X, 4), max_components=3)


@pytest.mark.parametrize("route", ROUTES[:2])
@pytest.mark.filterwarnings("ignore:The best model has max_components")
def test_the_limit_holds_for_a_start_above_it(route):
    assert pgmm.select(X, init=pgmm.fit(X, 4), max_components=2, **route).model.n_components == 2


def test_a_named_sphere_keeps_its_best_though_a_column_is_coarse():
    x = torch.cat([X, 10 * (torch.arange(900) // 300).unsqueeze(1)], 1)
    result = pgmm.select(x, covariance="spherical")
    assert result.best.bic < min(entry.bic for entry in result.path) + 1


def test_a_model_with_a_background_can_be_refitted_at_its_own_size():
    x = torch.cat([X, 40 * normal(60, 2)])
    model = pgmm.select(x).model
    assert pgmm.fit(x, model.n_components, init=model).n_components == model.n_clusters == model.n_components - 1


@pytest.mark.parametrize("route", ROUTES)
def test_weights_that_add_up_to_one_are_refused(route):
    with pytest.raises(ValueError, match="give counts"):
        pgmm.select(X, sample_weight=torch.full((900,), 1 / 900), **route)


@pytest.mark.filterwarnings("ignore:The best model has max_components")
def test_auto_tries_every_structure_on_wide_rows():
    x = (normal(240, 24) + 2 * normal(12, 24, seed=1).repeat(20, 1)).float()
    assert {entry.covariance for entry in pgmm.select(x, covariance="auto", max_components=3).path} >= {
        "diag",
        "lowrank",
        "full",
    }


@pytest.mark.parametrize("kind", [pgmm.StochasticEM, pgmm.AdaptiveEM])
def test_an_engine_draws_a_seed_for_none_and_keeps_it(kind):
    engine = kind(pgmm.PenalizedGMM(2, 3), seed=None)
    twin = pickle.loads(pickle.dumps(engine))
    for each in (engine, twin):
        each.step(blobs(600, k=3))
    assert torch.equal(engine.model.means, twin.model.means) and engine.model.n_components == 3


def test_a_float32_engine_warns_of_rows_that_it_would_round_away(recwarn):
    x = blobs(300).double()
    pgmm.StochasticEM(pgmm.PenalizedGMM(2, 2)).step(x)
    pgmm.StochasticEM(pgmm.PenalizedGMM(2, 2).double()).step(x + 1.7e9)
    assert not recwarn
    with pytest.warns(UserWarning, match=r"model\.double"):
        pgmm.StochasticEM(pgmm.PenalizedGMM(2, 2)).step(x + 1.7e9)


def test_errors_name_a_remedy_that_exists_there():
    with pytest.raises(ValueError, match="pgmm predict"):
        pgmm.fit(blobs(100), 2).predict("rows.csv")
    with pytest.raises(ValueError, match="mask="):
        pgmm.DensityHead(2)(torch.full((3, 2), torch.nan))
