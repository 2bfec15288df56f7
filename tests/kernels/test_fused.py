"""What guards the compiled kernel. Its arithmetic is in test_reference.py."""

import pytest
import torch
import torch.distributed as dist
from helpers import mixture_of, normal, random_model
from torch.testing._internal.two_tensor import TwoTensor

import torch_pgmm as pgmm
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.steps import e_step
from torch_pgmm.kernels import fused, library
from torch_pgmm.runtime.threads import THREAD_BYTES

pytestmark = pytest.mark.skipif(fused.LIBRARY is None, reason="the fused kernel was not built")


def freed(x):
    """As FSDP leaves a tensor between uses."""
    (x := x.clone()).untyped_storage().resize_(0)
    return x


WITHOUT_STORAGE = {
    "wrapper": lambda x: TwoTensor(x, x.clone()),
    "meta": lambda x: x.to("meta"),
    "sparse": lambda x: x.to_sparse(),
    "nested": lambda x: torch.nested.nested_tensor([x, x[:5]], layout=torch.jagged),
    "freed": freed,
}


@pytest.fixture
def tasks(monkeypatch):
    """Those that reach the library, with 64 threads on offer."""
    seen, sweep = [], fused.LIBRARY.sweep
    monkeypatch.setattr(torch, "get_num_threads", lambda: 64)
    monkeypatch.setattr(fused.LIBRARY, "sweep", lambda task: (seen.append(task), sweep(task)))
    return seen


@pytest.mark.parametrize("kind", WITHOUT_STORAGE)
def test_a_tensor_without_storage_gets_a_clear_error(kind):
    model, x = random_model(), WITHOUT_STORAGE[kind](normal(50, 3))
    for call in (model.log_prob, model.predict, pgmm.select, pgmm.DensityHead(3), pgmm.StochasticEM(model).step):
        with pytest.raises(ValueError, match="give a dense"):
            call(x)


def test_a_dtensor_gets_a_clear_error_as_rows_and_as_parameters():
    from torch.distributed.tensor import DTensor, init_device_mesh

    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    try:
        mesh, mixture = init_device_mesh("cpu", (1,)), mixture_of(model := random_model())
        with pytest.raises(ValueError, match="to_local"):
            model.log_prob(DTensor.from_local(normal(50, 3), mesh))
        with pytest.raises(TypeError, match="DTensor with no plain storage"):
            e_step(mixture.with_weights(DTensor.from_local(mixture.weights, mesh)), Rows(normal(50, 3)))
    finally:
        dist.destroy_process_group()


def test_views_and_subclasses_with_storage_are_scored():
    model, x = random_model(), normal(1, 3)
    negated = torch.complex(x, -x).conj().imag  # whose sign is a flag
    for same in (negated, torch.nn.Parameter(x, False), x.as_subclass(type("Own", (torch.Tensor,), {}))):
        assert torch.equal(model.log_prob(same), model.log_prob(x))


@pytest.mark.parametrize(("candidates", "turn"), [([3, 0], 0), ([-1, 0], 0), ([0, 3], 0), ([0, -2], 0), ([0, 1], -9)])
def test_candidates_that_are_no_components_are_refused(candidates, turn):
    kernel = fused.FusedKernel(mixture_of(random_model(3)), torch.float64)
    with pytest.raises(ValueError, match="not among the components"):
        kernel.absorb_ranked(normal(1, 3), None, fused.Shortlists(torch.tensor([candidates]), 1, turn))


def test_threads_are_bounded_by_the_work_the_tiles_and_their_memory(tasks):
    e_step(mixture_of(random_model(3, 13)), Rows(normal(600, 13)))
    wide = mixture_of(random_model(500, 64, spread=30))
    e_step(wide, Rows(wide.means[:200].float()))
    assert [task.n_threads for task in tasks] == [1, 1]
    e_step(wide, Rows(wide.means.repeat(10, 1).float()))
    assert 0 < (tasks[-1].n_threads - 1) * 8 * 500 * 64**2 <= THREAD_BYTES


def test_the_check_of_memory_counts_the_threads(monkeypatch):
    """A fit of this size peaked at 232 MB on one thread, and at 390 MB with 64 on offer."""
    monkeypatch.setattr("torch_pgmm.runtime.checks._free_memory", lambda device: 380e6)
    with pytest.raises(MemoryError, match="500 components in 64 dimensions"):
        pgmm.PenalizedGMM(64, 500)


@pytest.mark.parametrize(("size", "d", "is_routed"), [(8, 8, False), (64, 2, True), (4, 64, True)])
def test_rows_are_routed_to_many_or_wide_components(size, d, is_routed, tasks):
    random_model(size, d).log_prob(normal(600, d))
    assert bool(tasks[-1].candidates) == is_routed


def test_a_library_from_other_sources_counts_as_absent(monkeypatch):
    monkeypatch.setattr(library, "INTERFACE", library.INTERFACE + 1)
    monkeypatch.setattr(fused, "LIBRARY", library.load())
    assert "install torch_pgmm again" in fused.why_absent()
