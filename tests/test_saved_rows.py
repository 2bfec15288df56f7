"""Each line of the manual's table of which saved states hold rows, against the stored bytes."""

import contextlib
import copy
import io
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import blobs
from stored_samples import JOBS, Failing, X, train

import torch_pgmm as pgmm
from torch_pgmm.estimator import MixtureClustering, PenalizedGaussianMixture
from torch_pgmm.training import PGMMModule

pytestmark = pytest.mark.filterwarnings("ignore")


def saved(value):
    torch.save(value, buffer := io.BytesIO())
    return buffer.getvalue()


def model_file(folder):
    pgmm.select(X).model.save(folder / "model")
    return (folder / "model").read_bytes()


def stepped(kind, n_rows=None):
    (engine := kind(pgmm.PenalizedGMM(2, 3))).step(X[:n_rows])
    return engine


def checkpoint(job, folder, fail_at):
    with contextlib.suppress(ConnectionError):
        JOBS[job](iter(Failing(fail_at=fail_at)) if job == "select" else Failing(fail_at=fail_at), folder / "state")
    return (folder / "state").read_bytes()


def lightning_checkpoint(folder):
    train(1)[1].save_checkpoint(folder / "state")
    return (folder / "state").read_bytes()


def head():
    layer = pgmm.DensityHead(2)
    for batch in X.split(50):
        layer(batch)
    return layer


def format_1_head(_):
    return (Path(__file__).parent / "stored" / "format_1" / "head_state.pt").read_bytes()


STATES = {
    "a model's file": (model_file, False),
    "a model's state_dict": (lambda _: saved(pgmm.select(X).model.state_dict()), False),
    "a model's pickle": (lambda _: pickle.dumps(pgmm.select(X).model), False),
    "a Selection": (lambda _: pickle.dumps(pgmm.select(X)), False),
    "a Selection of a stream": (lambda _: saved(pgmm.select(X, batch_size=200)), False),
    "a mixture after fit": (lambda _: pickle.dumps(PenalizedGaussianMixture().fit(X.numpy())), False),
    "a clusterer after fit": (lambda _: pickle.dumps(MixtureClustering().fit(X.numpy())), False),
    "after partial_fit": (lambda _: pickle.dumps(PenalizedGaussianMixture().partial_fit(X.numpy())), True),
    "its model_": (lambda _: pickle.dumps(PenalizedGaussianMixture().partial_fit(X.numpy()).model_), False),
    "AdaptiveEM": (lambda _: saved(stepped(pgmm.AdaptiveEM).state_dict()), True),
    "a checkpoint of select": (lambda folder: checkpoint("select", folder, 10), True),
    "a checkpoint of fit": (lambda folder: checkpoint("fit", folder, 33), False),
    "StochasticEM before its start": (lambda _: pickle.dumps(stepped(pgmm.StochasticEM, 100)), True),
    "StochasticEM": (lambda _: pickle.dumps(stepped(pgmm.StochasticEM)), False),
    "a Lightning checkpoint": (lightning_checkpoint, False),
    "Lightning with AdaptiveEM": (lambda _: saved(PGMMModule(stepped(pgmm.AdaptiveEM))), True),
    "a head": (lambda _: saved(head().state_dict()) + pickle.dumps(head()), False),
    "a head of format 1": (format_1_head, True),
}


@pytest.mark.parametrize("name", STATES)
def test_whether_it_holds_rows(name, tmp_path):
    make, holds_rows = STATES[name]
    stored = make(tmp_path)
    n_found = sum(any(row.astype(kind).tobytes() in stored for kind in (np.float32, np.float64)) for row in X.numpy())
    assert n_found >= 50 if holds_rows else n_found == 0


def test_a_selection_keeps_its_stability_without_its_rows():
    result = pgmm.select(blobs(300, k=3))
    assert "stability" not in vars(copy.deepcopy(result))
    assert torch.equal(pickle.loads(pickle.dumps(result)).stability, copy.deepcopy(result).stability)
