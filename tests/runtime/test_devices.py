"""What must hold for EM to be right and quick on a GPU, checked without one."""

import pytest
import torch
from helpers import STRUCTURES, assert_same_model, blobs, random_model, structure
from torch.utils._python_dispatch import TorchDispatchMode

import torch_pgmm as pgmm
from torch_pgmm.runtime import devices

WAITING = {
    "_local_scalar_dense",
    "nonzero",
    "_linalg_check_errors",
    "_unique2",
    "masked_select",
    "equal",
    "_linalg_eigh",
}


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.waits, self.dtypes, self.precisions = 0, set(), set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name, result = func.overloadpacket.__name__, func(*args, **(kwargs or {}))
        by_mask = name == "index" and any(index is not None and index.dtype == torch.bool for index in args[1])
        self.waits += name in WAITING or by_mask
        if name in ("mm", "bmm"):
            self.dtypes.add(result.dtype)
            self.precisions.add(torch.backends.cuda.matmul.fp32_precision)
        return result


@pytest.mark.parametrize("covariance", STRUCTURES)
@pytest.mark.parametrize("penalty", ["log", "scad"])
@pytest.mark.parametrize("n", [300, 20_000])
def test_a_step_waits_on_the_device_once(covariance, penalty, n, backend, device, monkeypatch):
    x, model = blobs(n, 3).float().to(device), pgmm.PenalizedGMM(3, 8, **structure(covariance), device=device)
    em, tolist, operations = pgmm.StochasticEM(model, 0.03, penalty=penalty), torch.Tensor.tolist, Operations()
    em.step(x)

    def counted(tensor):  # the dispatcher does not see this one
        operations.waits += 1
        return tolist(tensor)

    monkeypatch.setattr(torch.Tensor, "tolist", counted)
    with operations:
        for _ in range(10):
            em.step(x, torch.ones(n, device=device))
    assert operations.waits == 10


@pytest.mark.parametrize(
    ("covariance", "backend"),
    [*((name, "torch") for name in STRUCTURES), ("full", "fused"), ("diag", "fused"), ("lowrank", "fused")],
    indirect=["backend"],
)
def test_no_tensor_is_made_on_the_default_device(covariance, backend, device):
    x = blobs(4000, 4).float().to(device)
    gappy = x.index_put((torch.arange(0, 4000, 9), torch.tensor(1)), torch.tensor(torch.nan, device=device))
    head = pgmm.DensityHead(4, **structure(covariance)).to(device)
    with torch.device("meta"):
        models = [
            pgmm.select(gappy, missing="marginalize", **structure(covariance)).model,
            pgmm.select(iter(x.split(500)), reservoir_size=1024, **structure(covariance)).model,
            pgmm.fit(x, 2, 0.001, penalty="scad", batch_size=500, max_epochs=2, **structure(covariance)),
        ]
        results = [head(x), models[0].impute(gappy), models[0].condition([0], x[:3, :1]).mean]
        results += [result for model in models for result in (model.sample(5), model.predict(x), model.covariances)]
    assert {result.device for result in results} == {device}
    assert [model.n_components for model in models] == [2, 2, 2]


@pytest.fixture
def tf32():
    before, torch.backends.cuda.matmul.fp32_precision = torch.backends.cuda.matmul.fp32_precision, "tf32"
    yield
    torch.backends.cuda.matmul.fp32_precision = before


def test_autocast_and_tf32_are_off_inside_em(backend, device, tf32):
    x = blobs(20_000, 3).float().to(device)
    expected = pgmm.select(x).model
    with torch.autocast(device.type, torch.bfloat16):
        assert_same_model(pgmm.select(x).model, expected)
        with Operations() as operations:
            pgmm.fit(x, 2, max_epochs=2).log_prob(x)
    assert operations.precisions == {"ieee"} and torch.bfloat16 not in operations.dtypes
    assert torch.backends.cuda.matmul.fp32_precision == "tf32"


def test_the_older_switch_for_tf32_is_honoured_too(device):
    torch.set_float32_matmul_precision("high")
    try:
        with devices.full_precision(device):
            assert not torch.backends.cuda.matmul.allow_tf32
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("covariance", STRUCTURES)
def test_a_device_without_float64_needs_none(covariance, monkeypatch):
    monkeypatch.setattr(devices, "WITHOUT_FLOAT64", {"cpu"})
    monkeypatch.setattr("torch_pgmm.kernels.fused.LIBRARY", None)
    x = random_model(3, 4, covariance, dtype=torch.float32).sample(6000, seed=0)
    with Operations() as operations:
        model = pgmm.fit(x, 3, **structure(covariance, rank=2), batch_size=2000, max_epochs=3)
        model.log_prob(x)
    assert operations.dtypes == {torch.float32}
    assert pgmm.select(x, **structure(covariance, rank=2)).model.n_components == 3


def test_eigenvectors_are_found_where_float32_does_not_converge(monkeypatch):
    def fragile(matrices, eigh=torch.linalg.eigh):
        if matrices.dtype == torch.float32:
            raise torch.linalg.LinAlgError("failed to converge")
        return eigh(matrices)

    monkeypatch.setattr(torch.linalg, "eigh", fragile)
    values, _ = devices.eigh(torch.tensor([[2.0, 1.0], [1.0, 2.0]]))
    torch.testing.assert_close(values, torch.tensor([1.0, 3.0]))
