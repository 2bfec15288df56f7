"""Outliers, noise and fill values, in memory and on streams; and p-values that need no `calibrate`."""

import copy
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import STRUCTURES, assert_same_model, blobs, random_model, structure
from scipy.cluster import hierarchy

import torch_pgmm as pgmm
from torch_pgmm.buffers import snapshot_of
from torch_pgmm.datasets import example_one, example_two
from torch_pgmm.density.rows import Rows
from torch_pgmm.outliers.oddness import odd_cells
from torch_pgmm.outliers.screen import Aside, BatchScreen, screen
from torch_pgmm.outliers.separation import find_background

ROUTES = pytest.mark.parametrize("route", [{}, {"batch_size": 300}], ids=["held", "streamed"])


def draws(seed=0):
    return np.random.default_rng(seed)


def three_blobs(n=900, d=2, seed=0):
    return draws(seed).normal(size=(n, d)) + 20 * (np.arange(n) % 3)[:, None]


def noisy(n_noise=300, d=2):
    return np.r_[three_blobs(900, d), draws(1).uniform(-20, 60, (n_noise, d))]


def is_noise(model, x):
    return (model.predict_cluster(x, noise=True) < 0).numpy()


def rate(model, x):
    return (model.p_value(x) < 0.05).double().mean().item()


@pytest.fixture(scope="module")
def model():
    return pgmm.select(noisy(900)).model


@pytest.mark.parametrize("covariance", STRUCTURES)
@pytest.mark.parametrize("columns", [slice(None), 3], ids=["row", "cell"])
def test_a_far_row_is_the_least_likely_of_all(covariance, columns):
    x = draws().normal(size=(1000, 8))
    x[0, columns] = 100
    result = pgmm.select(x, **structure(covariance))
    model = result.model
    assert (model.covariance, model.n_clusters, np.flatnonzero(is_noise(model, x)).tolist()) == (covariance, 1, [0])
    assert model.p_value(x[0]) < 0.002 and model(x).argmin() == 0 == model.outlier_score(x).argmax()
    assert result.best.bic == pytest.approx(model.bic(x))


def test_a_lone_row_does_not_stretch_a_streamed_group():
    x = np.r_[draws().normal(size=(1000, 20)), [[100] * 20]]
    assert pgmm.select(x, batch_size=500).model.variances[0].max() < 1.2


def test_a_lone_row_does_not_take_a_group_with_it():
    x = np.r_[draws().normal(size=(600, 64)) + 3 * draws(1).normal(size=(6, 64))[np.arange(600) % 6], [[100] * 64]]
    model = pgmm.select(x).model
    assert model.n_clusters == 6 and np.flatnonzero(is_noise(model, x)).tolist() == [600]


def test_uniform_noise_is_the_background(model):
    x = noisy(900)
    assert (model.n_components, model.n_clusters) == (4, 3) and model.weights[-1] == pytest.approx(0.5, abs=0.02)
    assert is_noise(model, x[:900]).mean() < 0.02 and is_noise(model, x[900:]).mean() > 0.96
    assert torch.equal(model.predict_cluster(model.means[:3] + 7), model.cluster_of[:3])  # each gets the nearest


@ROUTES
@pytest.mark.parametrize("noise", [draws(1).uniform(-20, 60, (100, 5)), 20 + 40 * draws(1).normal(size=(100, 5))])
def test_noise_of_either_shape(noise, route):
    model = pgmm.select(draws().permutation(np.r_[three_blobs(d=5), noise]), covariance="full", **route).model
    assert model.n_clusters == 3 and is_noise(model, noise).all() and not is_noise(model, three_blobs(d=5)).any()


def test_a_group_is_refitted_without_the_outlier_that_stretched_it():
    x = draws().normal(size=(1000, 20))
    x[0] = 4.5  # too near for the screen
    model = pgmm.select(x, covariance="full").model
    assert model.covariances[0].numpy() == pytest.approx(np.cov(x[1:].T), abs=0.005)


@pytest.mark.parametrize(
    "x",
    [
        example_one().sample(600, seed=0),
        example_two().sample(1000, seed=0),
        draws().uniform(size=(600, 2)),
        np.r_[draws().normal(size=(2000, 3)), 0.5 + 0.03 * draws(1).normal(size=(40, 3))],
        np.r_[draws().normal(size=(300, 2)), 6 * draws(1).normal(size=(300, 2)) + [12, 0]],
        draws().normal(size=(1500, 2)) * 4 ** (np.arange(1500) % 3)[:, None],
        np.r_[three_blobs(20_000), draws(1).normal(size=(12, 2)) + np.array([0, 30])],
    ],
    ids=[
        "example I",
        "example II",
        "a square",
        "a clump in its field",
        "a broad group",
        "concentric",
        "a rare group",
    ],
)
def test_clean_data_has_no_background(x):
    assert not snapshot_of(pgmm.select(x).model).has_background


def test_a_diffuse_class_beside_a_tight_one_is_a_cluster():
    model = pgmm.select(np.r_[draws().uniform(0, 10, (200, 6)), 1 + 0.3 * draws().normal(size=(300, 6))]).model
    assert model.predict_cluster([[1.0] * 6, [6.0] * 6]).tolist() == [0, 1]


@pytest.mark.filterwarnings("ignore:The best model has max_components")
def test_the_background_counts_towards_max_components():
    assert pgmm.select(noisy(20), max_components=3).model.n_components <= 3


def test_the_background_is_a_component_but_no_cluster(model, tmp_path):
    x = torch.from_numpy(noisy()[::7])
    torch.testing.assert_close(model.distribution().log_prob(x), model(x))
    assert model.cluster_of.tolist() == [0, 1, 2, 0] and model.predict_cluster_proba(x).shape == (len(x), 3)
    assert hierarchy.is_valid_linkage(model.linkage) and model.linkage[-1, 3] == 4
    two = model.with_clusters(2)
    assert len(set(zip(hierarchy.fcluster(model.linkage, 2, "maxclust"), two.cluster_of.tolist(), strict=True))) == 2
    assert (model.cluster_levels[0], two.cluster_levels[:2]) == (3, [2, 3])
    assert model.with_clusters(4).predict_cluster([[0.0, 40]], noise=True) == 0  # the heaviest of four
    model.save(tmp_path / "model")
    (loaded := pgmm.PenalizedGMM(2, 1)).load_state_dict(model.state_dict())
    found_again = copy.deepcopy(model).find_clusters(x)
    for same in (pgmm.load(tmp_path / "model"), loaded, two, found_again, model.marginal([0, 1])):
        assert np.array_equal(is_noise(same, x), is_noise(model, x))


def test_em_starts_from_the_groups(model):
    assert pgmm.fit(three_blobs(), init=model).n_components == 3
    (em := pgmm.StochasticEM(copy.deepcopy(model))).step(three_blobs())
    assert em.model.n_components == em.model.n_clusters == 3


@ROUTES
@pytest.mark.parametrize(("value", "dtype"), [(1e20, "f4"), (-9999, "f8")])
def test_fill_values_are_named_and_left_out(value, dtype, route):
    x = pd.DataFrame(three_blobs().astype(dtype), columns=["a", "b"])
    x.iloc[0, 0] = x.iloc[1, 1] = value
    with pytest.warns(UserWarning, match="fill values") as caught:
        model = pgmm.select(x, **route).model
    said = " ".join(str(warning.message) for warning in caught)
    for row, column in enumerate("ab"):  # a stream's rows have no numbers
        assert f"{value:g} in {'' if route else f'row {row}, '}column '{column}'" in said
    assert model.n_clusters == 3 and model.variances[:3].max() < 1.3
    assert np.flatnonzero(is_noise(model, x)).tolist() == [0, 1] and model.p_value(x)[:2].max() < 1e-3


@pytest.mark.filterwarnings("error")
def test_far_values_that_are_real_pass_the_screen():
    rare_group = np.r_[draws().normal(size=5000), 1e4 + draws().normal(size=30)]
    for column in (rare_group, draws().lognormal(0, 3, 5000), 1e9 * (np.arange(500) == 7), np.arange(500) % 3 * 1e6):
        assert screen(Rows(torch.from_numpy(column)[:, None]))[1].filled == 0


def test_a_stream_is_screened_row_by_row_but_may_move_for_good():
    x, batches = torch.from_numpy(np.r_[draws().normal(size=400), [1e20] * 200])[:, None], BatchScreen()
    with pytest.warns(UserWarning, match=r"1e\+20 in row 400") as caught:
        kept = [len(batches(Rows(row))) for row in x.split(1)]
    assert len(caught) == 1 and all(kept[:400]) and not any(kept[400:450]) and all(kept[500:])


def test_p_values_are_rates_on_scarce_rows():
    mixing = draws().normal(size=(40, 40))
    x = draws(1).normal(size=(2500, 40)) @ mixing
    rates = [rate(pgmm.select(part, covariance="full").model, x[500:]) for part in np.split(x[:500], 5)]
    assert np.mean(rates) == pytest.approx(0.05, abs=0.025)


def watched(x, size=50, **options):
    """The engine, and the p-values of the batches from the eleventh on, each before it was learnt."""
    em, p_values = pgmm.AdaptiveEM(pgmm.PenalizedGMM(x.shape[1], 1, dtype=torch.float64), **options), []
    for number, batch in enumerate(torch.from_numpy(x).split(size)):
        p_values += [em.model.p_value(batch)] if number >= 10 else []
        em.step(batch)
    return em, torch.cat(p_values or [torch.zeros(0)])


def test_a_drifting_stream_raises_alarms_at_the_rate_asked_for():
    _, p_values = watched(draws().normal(size=(4000, 3)) + np.arange(4000)[:, None] / 150, half_life=500)
    assert (p_values < 0.05).double().mean() == pytest.approx(0.05, abs=0.025)


def test_a_stream_that_keeps_jumping_is_ready_for_the_next_jump():
    x = draws().normal(size=(1200, 3)) + 30 * np.repeat(draws(1).normal(size=(6, 3)), 200, axis=0)
    model = watched(x, half_life=1000)[0].model
    assert model([300.0, -300, 300]) > -50


def test_an_engine_keeps_its_background_through_a_cast_and_a_save():
    x = torch.from_numpy(draws().permutation(noisy()))
    em = watched(x[:1000].numpy(), 100)[0]
    assert em.model.n_clusters == 3 and is_noise(em.model, noisy()[900:]).mean() > 0.9
    (loaded := pgmm.AdaptiveEM(pgmm.PenalizedGMM(2, 1))).load_state_dict(em.state_dict())
    others, cast = [loaded, copy.deepcopy(em)], copy.deepcopy(em)
    cast.model.float()
    for batch in x[1000:].split(50):
        for engine in (em, cast, *others):
            engine.step(batch)
    for other in others:
        assert_same_model(other.model, em.model)
        assert torch.equal(other.model.p_value(x), em.model.p_value(x))
    assert_same_model(cast.model.double(), em.model, 1e-3)


@pytest.mark.parametrize("covariance", ["full", "tied"])
def test_an_engine_goes_on_from_a_background(covariance):
    em = pgmm.AdaptiveEM(pgmm.select(noisy(3), covariance=covariance).model)
    for batch in np.split(draws().permutation(noisy(3)[-300:]), 3):
        em.step(batch)
    assert em.model.n_clusters == 3 and is_noise(em.model, noisy(3)[900:]).all()


def test_an_engine_leaves_out_a_fill_value():
    x = three_blobs()
    x[700, 0] = 1e20
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = watched(x, 100)[0].model
    assert "row 700, column 0" in str(caught[0].message) and model.n_clusters == 3 and model.variances.max() < 1.3


def test_a_tight_clump_of_outliers_is_dense_but_odd():
    x = np.r_[draws().normal(size=(1000, 4)), 6 + 0.02 * draws(1).normal(size=(20, 4))]
    model = pgmm.select(x).model
    assert model(x[1000:]).min() > model(x[:1000]).median()
    assert model.outlier_score(x[1000:]).min() > model.outlier_score(x[:1000]).quantile(0.95)


def test_odd_cells_are_judged_given_the_others():
    covariance = torch.eye(4).double() * 0.01 + 0.99
    model = pgmm.PenalizedGMM.from_parameters([0.5, 0.5], [[0.0] * 4, [50.0] * 4], covariance.expand(2, 4, 4))
    groups = snapshot_of(model).groups
    (cell,) = odd_cells(groups, torch.tensor([52.0, 52, 50, torch.nan]))  # the one at the mean is the odd one
    assert cell.column == 2 and cell.expected == pytest.approx(52, abs=0.05) and cell.deviations < -10
    assert [cell.column for cell in odd_cells(groups, torch.tensor([0, 1e20, 0, -9]))] == [1, 3]


@pytest.mark.parametrize("covariance", STRUCTURES)
def test_a_model_that_leaves_the_meta_device_is_a_new_one(covariance):
    with torch.device("meta"):
        model = pgmm.PenalizedGMM(3, 2, **structure(covariance, 2))
    expected = pgmm.PenalizedGMM(3, 2, **structure(covariance, 2)).state_dict()
    torch.testing.assert_close(model.to_empty(device="cpu").state_dict(), expected)
    model.load_state_dict((fitted := random_model(covariance=covariance)).state_dict())
    assert_same_model(model, fitted)


@pytest.mark.parametrize("criterion", ["bic", "aic"])
def test_the_path_is_of_the_same_rows_as_the_model(criterion):
    x = torch.cat([blobs(300, 3, k=2), torch.full((1, 3), 200.0)])
    result = pgmm.select(x, criterion=criterion, shrinkage=False)
    others = [entry for entry in result.path if entry is not result.best]
    assert result.model.predict_cluster(x[-1:], noise=True) == -1 and result.best.bic == pytest.approx(
        result.model.bic(x)
    )
    assert min(entry.score for entry in others) == pytest.approx(result.best.score, abs=1)
    assert result.model.n_parameters == (result.model.n_components - 1) * 10 - 1 + 7


@pytest.mark.parametrize(("distance", "is_needed"), [(15.0, False), (60.0, True)])
def test_an_odd_row_in_the_tail_of_a_broad_group_needs_no_background(distance, is_needed):
    model = pgmm.PenalizedGMM.from_parameters(
        [0.7, 0.3], [[0.0, 0], [-4, 9]], torch.eye(2) * torch.tensor([[[0.1]], [[9]]])
    )
    rows, lone = Rows(model.sample(1000, seed=0)), Rows(torch.tensor([[-4.0, 9 + distance]]))
    assert (find_background(snapshot_of(model).live, rows, aside=Aside(lone))[1] is not None) == is_needed
