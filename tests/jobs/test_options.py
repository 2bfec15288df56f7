"""An option works on every route, or is refused there."""

import pytest
from helpers import blobs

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
