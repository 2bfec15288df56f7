import gc
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pandas as pd
import pytest
import torch
from hypothesis import settings
from pretend import call

from torch_pgmm.kernels import fused

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")
torch.set_num_threads(1)  # the jobs are small, and on a busy machine threads wait on each other


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="The device for the tests that take one, such as cuda.")
    parser.addoption("--kernel", help="Another build of the compiled kernel, for tests/kernels/test_reference.py.")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    # The longest tests go first, so that no worker is left alone with one at the end.
    items.sort(key=lambda item: item.path.name not in ("test_distributed.py", "test_packaging.py"))
    for item in items:
        if "device" in item.fixturenames:
            item.add_marker("device")


def pytest_collection_finish():
    gc.freeze()  # what has been imported stays, so the collector need not look at it


@pytest.fixture
def device(request):
    return torch.empty(0, device=request.config.getoption("--device")).device


@pytest.fixture(scope="session")
def pretend():
    """`pretend("costs.select", *arguments)` calls that function of tests/pretend/ in a process of its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield lambda name, *arguments: pool.submit(call, name, *arguments).result()


@pytest.fixture(params=["fused", "torch"])
def backend(request, monkeypatch):
    """Runs a test with the compiled kernel and without it."""
    if request.param == "torch":
        monkeypatch.setattr(fused, "LIBRARY", None)
    elif fused.LIBRARY is None:
        pytest.skip("the fused kernel was not built")
    return request.param


@pytest.fixture
def few_pictures(monkeypatch):
    """Pictures for TensorBoard take most of a small command's time."""
    from torch_pgmm.training import LogMixture

    monkeypatch.setattr(LogMixture.__init__, "__defaults__", (1,))


@pytest.fixture
def data_dir():
    if not Path(os.environ.get("PGMM_DATA_DIR", ""), "faithful.csv").exists():
        pytest.skip("PGMM_DATA_DIR does not name the public data")
    return Path(os.environ["PGMM_DATA_DIR"])


@pytest.fixture
def public(data_dir):
    def read(name):
        frame = pd.read_csv(data_dir / f"{name}.csv").drop(columns="label", errors="ignore")
        return torch.tensor(frame.select_dtypes("number").to_numpy(float))

    return read
