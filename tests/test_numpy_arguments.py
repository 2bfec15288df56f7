"""NumPy's scalars serve wherever Python's do."""

import numpy as np
import pytest
import torch
from helpers import blobs, random_model

import torch_pgmm as pgmm
from torch_pgmm.selection.plan import Rules

X = blobs(200, 3).float()


def stepped(em):
    em.step(X)
    return em.model.means


CALLS = {
    "fit": lambda n, no: pgmm.fit(X, n(2), batch_size=n(100), max_epochs=n(2), seed=n(5), shrinkage=no).means,
    "select": lambda n, no: pgmm.select(iter([X]), max_components=n(4), half_life=n(120), shrinkage=no).model.means,
    "fit_each": lambda n, no: pgmm.fit_each(X, n(100), n_steps=n(2)).sample(n(100), seed=n(3)),
    "StochasticEM": lambda n, no: stepped(pgmm.StochasticEM(pgmm.PenalizedGMM(n(3), n(4)), seed=n(3), prune=no)),
    "AdaptiveEM": lambda n, no: stepped(pgmm.AdaptiveEM(pgmm.PenalizedGMM(3, 1), half_life=n(120), shrinkage=no)),
    "DensityHead": lambda n, no: pgmm.DensityHead(n(3), max_components=n(100), half_life=n(120), seed=n(3))(X),
    "sample": lambda n, no: random_model().sample(n(100), seed=n(3)) + random_model().rsample(n(100), seed=n(3)),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_result_is_the_same(name):
    assert torch.equal(CALLS[name](np.int8, np.False_), CALLS[name](int, False))


@pytest.mark.parametrize("no", [False, np.False_, 0])
def test_no_shrinkage_rules_out_the_graph_however_it_is_spelled(no):
    assert Rules("bic").allow_the_graph and not Rules("bic", shrinkage=no).allow_the_graph
