import numpy as np
import pytest
import torch
from helpers import mixture_of

import torch_pgmm as pgmm
from torch_pgmm.density.rows import Rows
from torch_pgmm.selection.bridges import without_bridges

BLOB = np.arange(600) % 3


def beside_skewed_columns(seed):
    rng = np.random.default_rng(seed)
    return np.c_[rng.normal(size=(600, 2)) + 10 * BLOB[:, None], rng.lognormal(size=(600, 3))]


@pytest.mark.parametrize("seed", range(2))
def test_no_row_goes_to_a_far_blob_for_its_tail(seed):
    x = beside_skewed_columns(seed)
    clusters = pgmm.select(x).model.predict_cluster(x).numpy()
    assert all(len(set(BLOB[clusters == cluster])) == 1 for cluster in set(clusters))


def test_a_cut_keeps_to_the_limit():
    with pytest.warns(UserWarning, match="max_components"):
        assert pgmm.select(beside_skewed_columns(0), max_components=7).model.n_components == 7


def test_a_wide_component_that_fills_the_void_stays_whole():
    truth = pgmm.PenalizedGMM.from_parameters([9, 9, 1], [[0.0], [12.0], [6.0]], [1.0, 1.0, 36.0], "spherical")
    mixture = mixture_of(truth)
    assert without_bridges(mixture, Rows(truth.sample(2000, seed=0)), torch.full((1,), 1e-6), None) is mixture
