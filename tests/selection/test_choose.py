import numpy as np
import pytest
import torch
from helpers import normal
from hypothesis import given
from hypothesis import strategies as st
from sklearn.datasets import load_iris, load_wine
from sklearn.metrics import adjusted_rand_score

import torch_pgmm as pgmm
from torch_pgmm.selection.choose import adjusted_rand


def test_the_vote_finds_classes_that_the_lowest_score_misses():
    x, species = load_iris(return_X_y=True)
    result = pgmm.select(x)
    assert min(result.path, key=lambda entry: entry.score).n_components == 2
    assert adjusted_rand_score(species, result.model.predict(x)) > 0.85


def test_a_small_table_s_answer_hangs_on_neither_the_seed_nor_the_order():
    x, cultivar = load_wine(return_X_y=True)
    first = pgmm.select(x).model.predict(x)
    second = pgmm.select(np.random.default_rng(0).permutation(x), seed=1).model.predict(x)
    assert adjusted_rand_score(first, second) == 1 and adjusted_rand_score(cultivar, first) > 0.85


def test_nor_does_that_of_a_small_wide_table():
    x = normal(200, 60) + normal(200, 60, seed=1).cumsum(0)
    first, second = (pgmm.select(rows, seed=seed).model for seed, rows in enumerate((x, x.flip(0))))
    assert first.n_clusters > 1 and adjusted_rand_score(first.predict_cluster(x), second.predict_cluster(x)) == 1


@given(st.integers(0, 999))
def test_the_rand_index_is_scikit_learns_on_many_rows(seed):
    first = (2 * normal(3000, seed=seed)).abs().long()
    second = torch.where(normal(3000, seed=seed + 1) > 0, first, first.flip(0))
    expected = adjusted_rand_score(first, second)
    assert adjusted_rand(first, second, torch.ones(3000).double()) == pytest.approx(expected, abs=0.01)
