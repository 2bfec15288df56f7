"""Small groups beside large ones, copied rows, and overlapping windows."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics import adjusted_rand_score
from studies.embeddings import classes_found, groups, windows, with_small_topics, with_stock_rows

import torch_pgmm as pgmm

CASES = {
    "twelve small beside two large": lambda: groups([200, 200, *[12] * 12], 128, 0.7, 0),
    "a long tail": lambda: groups([200 // j for j in range(1, 23)], 64, 0.5, 1),
    "three small beside one large": lambda: groups([300, 10, 10, 10], 96, 0.3, 2),
    "nearly all small": lambda: groups([100, *range(8, 21), *range(8, 21)], 96, 0.7, 3),
    "stock answers": lambda: with_stock_rows(groups([60] * 4, 128, 1, 4), 2, 120, 4),
    "zero vectors": lambda: with_stock_rows(groups([60] * 4, 128, 1, 5), 1, 90, 5, length=0),
    "a stock answer beside one group": lambda: with_stock_rows(groups([150], 128, 1, 6), 1, 90, 6),
    "windows of two speakers": lambda: windows([150, 50], 128, 4, 7),
    "windows of one speaker": lambda: windows([200], 96, 2, 8),
    "short recordings of many speakers": lambda: windows([12] * 20, 128, 4, 9),
}


def assert_exact(model, x, y):
    assert model.n_clusters == y.max() + 1 and adjusted_rand_score(y, model.predict_cluster(x)) == 1


@pytest.mark.parametrize("name", CASES)
def test_every_group_is_found_in_an_array_and_in_a_stream(name):
    x, y = CASES[name]()
    assert_exact(pgmm.select(x).model, x, y)
    assert_exact(pgmm.select(iter(np.array_split(x[y.argsort()], 2)), batch_size=len(x)).model, x, y)


@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.integers(1, 3), st.integers(2, 8), st.sampled_from([0.4, 1.0]), st.integers(0, 99))
def test_windows_of_any_width_give_their_speakers(n_speakers, width, noise, seed):
    x, y = windows([160, 100, 60][:n_speakers], 128, width, seed, noise)
    model = pgmm.select(x).model
    assert_exact(model, x, y)
    assert 1 in model.cluster_levels


def test_recordings_that_may_be_of_one_speaker_offer_one_cluster():
    assert 1 in pgmm.select(groups([15] * 8, 96, 1, 0)[0]).model.cluster_levels[1:]
    assert 1 not in pgmm.select(groups([100] * 3, 96, 1, 0)[0]).model.cluster_levels


@pytest.mark.parametrize(("n_copies", "jitter"), [(100, 0), (8, 1e-4)], ids=["exact", "near"])
def test_copies_of_ordinary_rows_are_no_groups(n_copies, jitter):
    x, y = (np.concatenate([part, part[:6].repeat(n_copies, 0)]) for part in groups([100] * 3, 256, 1, 0))
    x += jitter * np.random.default_rng(0).normal(size=x.shape).astype(x.dtype)
    assert_exact(pgmm.select(x).model, x, y)


def test_a_topic_whose_every_row_is_copied_stays_whole():
    x, y = groups([100, 100, 30], 128, 1, 0)
    assert_exact(pgmm.select(x, sample_weight=np.where(y == 2, 20, 1)).model, x, y)


def test_a_stock_answer_is_found_among_more_rows_than_the_graph_takes():
    x, y = with_stock_rows(groups([9000] * 2, 24, 0.3, 0), 3, 100, 0)
    model = pgmm.fit(
        x,
        init=pgmm.PenalizedGMM.from_parameters(
            np.ones(5), [x[y == label].mean(0) for label in range(5)], np.full(5, 0.004), "spherical"
        ),
        max_epochs=1,
        lam=0,
    )
    assert_exact(model.find_clusters(x), x, y)


def test_a_class_is_found_by_a_cluster_that_shares_over_half_of_their_union():
    classes = np.repeat([0, 1, 2, 3], [10, 10, 10, 3])
    assert classes_found(classes, np.repeat([0, 1, 2, 3], [6, 4, 20, 3])) == 1 / 3


def test_public_topics(data_dir):
    large, tweets = (
        (data["x"].astype("float32"), data["y"])
        for data in (np.load(data_dir / "labelled" / "text" / f"{name}.npz") for name in ("stackoverflow", "tweets"))
    )
    for x, y in (tweets, with_small_topics(large, tweets, 0)):
        assert classes_found(y, pgmm.select(x).model.predict_cluster(x).numpy()) > 0.85
