import re
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from torch_pgmm.runtime.threads import threads_for


@pytest.fixture(autouse=True)
def three_threads():
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(1)


def pool_sizes():
    """Those of torch, of OpenMP and, if there is one, of MKL."""
    return re.findall(r"(?:get_num_threads|get_max_threads)\(\) : (\d+)", torch.__config__.parallel_info())


def test_small_work_has_one_thread_and_other_threads_keep_their_pool():
    before = pool_sizes()
    with pytest.raises(KeyError), threads_for(torch.empty(178, 13)), ThreadPoolExecutor(1) as other:
        assert set(pool_sizes()) == {"1"}
        assert other.submit(torch.get_num_threads).result() == 3
        raise KeyError
    assert pool_sizes() == before


def test_large_work_keeps_the_pool():
    with threads_for(torch.empty(1000, 64), n_components=500):
        assert torch.get_num_threads() == 3
