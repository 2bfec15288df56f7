import pickle
from dataclasses import replace

import pytest
import torch
from helpers import blobs, normal

import torch_pgmm as pgmm


def test_a_far_cluster_is_firm_and_the_pieces_of_a_cut_gaussian_are_not():
    result = pgmm.select(torch.cat([normal(500, 2), 20 + normal(400, 2, seed=1)]))
    assert result.stability.tolist() == [1, 1]
    x = torch.cat([normal(800, 2).exp(), 60 + normal(1000, 2, seed=1)])
    result = pgmm.select(x)
    cut = replace(result, model=result.model.with_clusters(result.model.n_components))
    assert cut.stability.shape == (result.model.n_components,) and cut.stability[0] == 1 and cut.stability.min() < 0.7


def test_it_is_found_on_a_bounded_sample_that_keeps_a_small_cluster_and_survives_a_pickle():
    x = torch.cat([blobs(60_000), 40 + normal(90, 2)])
    stored = pickle.dumps(pgmm.select(x))
    assert len(stored) < x.nbytes / 2
    assert pickle.loads(stored).stability.tolist() == pytest.approx([1, 1, 1], abs=0.01)


def test_it_does_not_follow_later_changes_to_the_caller_s_rows():
    result = pgmm.select(x := blobs())
    x.zero_()
    assert result.stability.tolist() == [1, 1]
    with pytest.raises(ValueError, match="run select again"):
        _ = pgmm.Selection(result.model, result.path, result.best).stability
