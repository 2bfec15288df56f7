"""Inputs that break other mixture libraries, and the invariants that must survive them."""

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import STRUCTURES, assert_same_model, blobs, mixture_of, normal, random_model, structure
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import torch_pgmm as pgmm
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.steps import e_step

BLOBS = blobs(300, 3)
HARD = {
    "constant column": torch.cat([BLOBS, torch.full((300, 1), 7.0)], dim=1),
    "sum of columns": torch.cat([BLOBS, BLOBS.sum(1, keepdim=True)], dim=1),
    "100 rows in 99 columns": normal(100, 99),
    "fewer rows than components": normal(3, 2),
    "all rows equal": torch.full((50, 3), 2.5),
    "one row": torch.zeros(1, 2),
    "9999 and 0": torch.tensor([[9999.0], [0.0]]),
    "Unix times": BLOBS[:, :2] * torch.tensor([1e5, 1e-6]) + torch.tensor([1.7e9, 0]),
    "far row": torch.cat([BLOBS, torch.full((1, 3), 1e8)]),
    "tight and far": blobs(300, gap=1e6) * 1e-2,
}
DTYPES = [torch.float32, torch.float64]


def assert_sound(model, x):
    assert model.weights.sum().item() == pytest.approx(1) and (model.weights > 0).all()
    assert torch.linalg.cholesky_ex(model.covariances.double()).info.eq(0).all()
    assert model(x).isfinite().all() and model.sample(5, seed=0).isfinite().all()


@pytest.mark.parametrize(
    ("covariance", "dtype"),
    [(name, torch.float32) for name in STRUCTURES] + [(name, torch.float64) for name in ("full", "diag", "lowrank")],
)
@pytest.mark.parametrize("name", HARD)
def test_fits_are_sound(name, dtype, covariance, device):
    x = HARD[name].to(device, dtype)
    for batch_size in (None, 64):
        assert_sound(pgmm.fit(x, 5, batch_size=batch_size, max_epochs=4, **structure(covariance)), x)
    assert_sound(pgmm.select(x, batch_size=None if dtype == torch.float64 else 256, **structure(covariance)).model, x)


@pytest.mark.parametrize(("batch_size", "dtype"), [(None, torch.float32), (None, torch.float64), (64, torch.float32)])
@pytest.mark.parametrize(("name", "k"), [*zip(HARD, [2, 2, 1, 1, 1, 1, 1, 2, 3, 2], strict=True)])
def test_selections_are_sensible(name, k, batch_size, dtype):
    x = HARD[name].to(dtype)
    model = pgmm.select(x, batch_size=batch_size).model
    assert model.n_components == k
    if k > 1:
        assert model.predict(x[:300]).view(-1, 2).unique(dim=0).sort().values.tolist() == [[0, 1]]
        assert model.variances[0, 0].item() == pytest.approx(x[:300:2, 0].double().var().item(), rel=0.3)


@pytest.mark.parametrize("covariance", STRUCTURES)
@pytest.mark.parametrize("name", ["segmentation", "shuttle", "diamonds", "rectified"])
def test_real_and_wide_data(name, covariance, request):
    x = (normal(2000, 300) - 1.2).relu() if name == "rectified" else request.getfixturevalue("public")(name)
    options = {"shrinkage": False, **structure(covariance, 2)}  # which would lower the density of these same rows
    single = pgmm.fit(x, 1, max_epochs=5, **options)(x).median()
    for dtype, batch_size in ((torch.float32, None), (torch.float32, 2048), (torch.float64, None)):
        model = pgmm.fit(x.to(dtype), 6, batch_size=batch_size, max_epochs=2, **options)
        assert_sound(model, x)
        assert model(x).median() > single - 1


def test_components_do_not_feed_on_columns_of_zeros():
    assert pgmm.select((normal(2000, 300) - 1.2).relu().float(), covariance="diag").model.variances.min() > 1e-3


@pytest.mark.parametrize("covariance", STRUCTURES)
@pytest.mark.parametrize(("k", "n", "batch_size"), [(200, 3200, 16), (3, 10_000, 999)])
def test_awkward_batches(k, n, batch_size, covariance):
    x = blobs(n, 6, k=3).float()
    model = pgmm.fit(x, k, batch_size=batch_size, max_epochs=1, **structure(covariance))
    assert_sound(model, x)
    assert model(blobs(n, 6, k=3, seed=1)).mean() > -13  # the truth has -9.6, and one Gaussian -11.5 at best


def read_only(array):
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "convert",
    [
        torch.Tensor.long,
        torch.Tensor.half,
        torch.Tensor.bfloat16,
        lambda x: x.T.contiguous().T,
        lambda x: x.repeat_interleave(2, 1)[:, ::2],
        lambda x: x.clone().requires_grad_(),
        lambda x: x.numpy().astype(np.uint16),
        lambda x: x.numpy().astype(">f8"),
        lambda x: x.flip(0).numpy()[::-1],
        lambda x: read_only(x.numpy().copy()),
        lambda x: pd.DataFrame(x.numpy()).astype("Int64"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_any_array_gives_the_same_model(convert):
    x = (3 * blobs(400) + 20).round()
    model = pgmm.select(convert(x)).model
    assert_same_model(model.double(), pgmm.select(x).model, 1e-5)
    assert model(convert(x)).isfinite().all()


def test_a_vector_is_one_column():
    x = blobs(d=1)
    model = pgmm.select(x[:, 0]).model
    assert model.n_components == 2 and torch.equal(model(x[:, 0]), model(x))


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (torch.empty(0, 2), {}, "no rows"),
        ([], {}, "no rows"),
        (torch.tensor([[1, torch.inf]]), {"missing": "marginalize"}, "Row 0, column 1.*infinite"),
        (BLOBS * 1e200, {}, "too large"),
        (BLOBS, {"sample_weight": -torch.ones(300)}, "not negative"),
        (BLOBS, {"sample_weight": torch.ones(5)}, "one weight per row"),
        (BLOBS.split(50), {"sample_weight": torch.ones(301)}, "one weight per row"),
        (BLOBS, {"sample_weight": torch.zeros(300)}, "weight of 0"),
        (BLOBS, {"covariance": "round"}, "Unknown covariance 'round'.*'full'"),
        (BLOBS, {"covariance": "lowrank"}, "rank"),
        (BLOBS, {"penalty": "l1"}, "Unknown penalty"),
        (BLOBS, {"batch_size": 0}, "batch_size"),
        (BLOBS, {"device": "abacus"}, "cannot be used"),
        (BLOBS, {"trainer": {"speed": 1}}, "Unknown trainer option"),
        (torch.ones(2, 2, 2), {}, r"\(rows, columns\)"),
        (pd.DataFrame({"a": [1.0], "b": ["x"]}), {}, r"\['b'\] are not numeric"),
    ],
)
def test_bad_input_names_its_cause(data, options, cause):
    for call in (lambda: pgmm.select(data, **options), lambda: pgmm.fit(data, 2, **options)):
        with pytest.raises(ValueError, match=cause):
            call()


def test_a_job_too_large_for_memory_says_how_much():
    with pytest.raises(MemoryError, match=r"need about [\d,.]+ GiB.*diagonal or low-rank"):
        pgmm.fit(torch.zeros(3, 200_000), 100)


@given(
    arrays(np.float32, st.tuples(st.integers(1, 40), st.integers(1, 4)), elements=st.floats(-1e6, 1e6, width=32)),
    st.sampled_from(STRUCTURES),
    st.sampled_from(["log", "scad"]),
    st.floats(0, 1),
)
def test_any_table_gives_a_sound_model(x, covariance, penalty, lam):
    assert_sound(pgmm.fit(x, 4, lam, penalty=penalty, max_epochs=5, **structure(covariance)), x)
    assert_sound(pgmm.select(x, penalty=penalty, **structure(covariance)).model, x)


@given(st.sampled_from(STRUCTURES), st.integers(2, 6), st.integers(1, 4999), st.integers(0, 1000))
def test_statistics_depend_on_neither_chunks_nor_order(covariance, d, cut, seed):
    model = random_model(4, d, covariance, seed)
    rows, mixture = Rows(model.sample(5000, seed=seed), normal(5000, seed=seed).abs()), mixture_of(model)
    shuffled = rows[normal(5000, seed=seed + 1).argsort()]
    parts = e_step(mixture, shuffled[:cut]) + e_step(mixture, shuffled[cut:])
    torch.testing.assert_close(parts.state(), e_step(mixture, rows).state())


@given(st.sampled_from(STRUCTURES), st.integers(1, 5), st.integers(2, 5), st.sampled_from(DTYPES), st.integers(0, 99))
def test_save_and_load_change_nothing(tmp_path_factory, covariance, k, d, dtype, seed):
    model, path = random_model(k, d, covariance, seed, dtype=dtype), tmp_path_factory.getbasetemp() / "model"
    model.save(path)
    torch.testing.assert_close(pgmm.load(path).state_dict(), model.state_dict(), rtol=0, atol=0)
