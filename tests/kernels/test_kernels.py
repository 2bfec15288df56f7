import pytest
import torch
from helpers import STRUCTURES, mixture_of, naive_log_joint, normal, random_model

from torch_pgmm import PenalizedGMM
from torch_pgmm.density.covariance import Pooled
from torch_pgmm.density.mixture import Mixture
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.steps import e_step
from torch_pgmm.kernels import autograd, choose_kernel, fused, scoring


def assert_accurate(model, x):
    expected = naive_log_joint(model.double(), x).logsumexp(-1)
    errors = (model.float().log_prob(x).cpu() - expected).abs()
    assert (errors <= (1e-5 * expected.abs()).clamp(min=1e-3)).all()


@pytest.mark.parametrize("covariance", ["full", "diag", "lowrank"])
@pytest.mark.parametrize("d", [2, 5, 17, 64])
def test_float32_log_densities_are_accurate_at_every_separation(covariance, d, backend, device):
    n = max(4100, 8000 // d)
    for spread, width in [(0.3, 1), (3, 1), (8, 1), (20, 1), (100, 1), (1e4, 1e-2), (1e16, 1e15), (1e-20, 1e-21)]:
        model = random_model(6, d, covariance, spread=spread, width=width, dtype=torch.float32).to(device)
        x = model.sample(n, seed=0)
        x[::7] *= 30  # far-out rows
        assert_accurate(model, x)


@pytest.mark.parametrize(
    ("covariance", "d", "kernel"),
    [("full", 16, "FullQuadratic"), ("full", 64, "Whitened"), ("diag", 64, "Diagonal"), ("lowrank", 12, "LowRank")],
)
def test_ordinary_clusters_take_the_fast_path(covariance, d, kernel, backend):
    chosen = choose_kernel(mixture_of(random_model(8, d, covariance, spread=2)), torch.empty(5000, d))
    expected = "Fused" if backend == "fused" else kernel
    assert (type(chosen).__name__, chosen.dtype) == (f"{expected}Kernel", torch.float32)


@pytest.mark.parametrize(("spread", "dtype"), [(0.2, torch.float32), (4, torch.float32), (4, torch.float64)])
@pytest.mark.parametrize(
    ("covariance", "d"),
    [("full", d) for d in (1, 2, 3, 4, 7, 16, 25, 40)] + [(c, d) for c in STRUCTURES[1:] for d in (3, 19)],
)
def test_statistics_match_a_naive_e_step(covariance, d, spread, dtype, backend, device):
    model = random_model(9, d, covariance, spread=spread).to(device)
    x, weights = model.sample(5003, seed=0).to(dtype), normal(5003).abs()
    mixture, log_joint = mixture_of(model), naive_log_joint(model, x)
    statistics = e_step(mixture, Rows(x, weights.to(device)))
    shares = (log_joint.softmax(1) * weights.unsqueeze(1)).to(device)
    means = shares.T @ x.double() / shares.sum(0).unsqueeze(1)
    centred = x.double() - means.unsqueeze(1)
    scatter = mixture.covariance.scatter_of((shares.T.unsqueeze(2) * centred).mT @ centred)
    tolerance = dict.fromkeys(("rtol", "atol"), 2e-4 if dtype == torch.float32 else 1e-9)
    torch.testing.assert_close(statistics.counts, shares.sum(0), **tolerance)
    torch.testing.assert_close(statistics.means, means, **tolerance)
    torch.testing.assert_close(statistics.scatter / 500, scatter / 500, **tolerance)
    torch.testing.assert_close(statistics.log_likelihood.cpu(), log_joint.logsumexp(1) @ weights, **tolerance)


def test_threads_do_not_change_the_statistics(backend):
    model = random_model(8, 6)
    rows = Rows(model.sample(30_001, seed=0))
    alone = e_step(mixture_of(model), rows)
    torch.set_num_threads(3)
    try:
        torch.testing.assert_close(e_step(mixture_of(model), rows).scatter, alone.scatter)
    finally:
        torch.set_num_threads(1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_wide_tied_covariance_gives_the_pooled_statistics_of_a_full_one(dtype, device):
    model = random_model(6, 40, "tied", spread=0.4).to(device)
    tied, rows = mixture_of(model), Rows(model.sample(700, seed=0).to(dtype), normal(700).abs().to(device))
    assert type(choose_kernel(tied, rows.values)).__name__ == "TiedKernel"
    found, full = e_step(tied, rows), e_step(Mixture(tied.weights, tied.means, tied.covariance.untied()), rows)
    tolerance = dict.fromkeys(("rtol", "atol"), 2e-3 if dtype == torch.float32 else 1e-9)
    for name in ("counts", "means", "log_likelihood"):
        torch.testing.assert_close(getattr(found, name), getattr(full, name), **tolerance)
    torch.testing.assert_close(found.scatter.sum(0), full.scatter.sum(0), **tolerance)
    unequal = Mixture(
        tied.weights, tied.means, type(tied.covariance)(tied.covariance.factor * tied.weights[:, None, None])
    )
    assert type(choose_kernel(unequal, rows.values)).__name__ != "TiedKernel"


def pooled(d, spread, thinness=1.0):
    """Nine components with one matrix, whose last column is all but a sum of the others if it is thin."""
    factor = normal(d, d).tril(-1) / (2 * d**0.5) + torch.eye(d)
    factor[-1, -1] = thinness
    means = spread * normal(9, d, seed=1) @ factor.T / d**0.5
    rows = means.repeat(40, 1) + normal(360, d, seed=2) @ factor.T
    return Mixture(normal(9).softmax(0), means + 5, Pooled.of(factor[None], 9)), rows + 5


@pytest.mark.parametrize(
    ("spread", "thinness", "dtype"),
    [
        (2, 1, torch.float32),
        (30, 1, torch.float32),
        (2, 0.01, torch.float32),
        (300, 1, torch.float64),
        (2, 1e-4, torch.float64),
    ],
)
def test_one_wide_matrix_is_scored_in_float32_as_far_as_that_is_accurate(spread, thinness, dtype):
    mixture, x = pooled(300, spread, thinness)
    kernel, x = choose_kernel(mixture, x.float()), x.float()
    expected = mixture.log_joint(x.T - mixture.means.unsqueeze(2))
    assert (type(kernel).__name__, kernel.dtype) == ("TiedKernel", dtype)
    torch.testing.assert_close(kernel.log_density(x).double(), expected.logsumexp(0), atol=1e-3, rtol=0)
    torch.testing.assert_close(kernel.logits(x).double().softmax(0), expected.softmax(0), atol=1e-3, rtol=0)


def test_a_pooled_matrix_gives_the_statistics_scores_and_gradients_of_its_copies():
    mixture, x = pooled(14, 3)
    copies = Mixture(mixture.weights, mixture.means, mixture.covariance.untied())
    gappy = x.index_put((torch.arange(0, 360, 3), torch.arange(120) % 14), x.new_tensor(torch.nan))
    for rows in (Rows(x), Rows(gappy, incomplete=True)):
        found, expected = e_step(mixture, rows), e_step(copies, rows)
        torch.testing.assert_close(found.means, expected.means)
        torch.testing.assert_close(found.scatter, expected.scatter.sum(0, keepdim=True))
    both = (mixture, copies)
    torch.testing.assert_close(*(scoring.score(each, gappy, "marginalize", scoring.log_density) for each in both))
    x.requires_grad_()
    torch.testing.assert_close(*(torch.autograd.grad(autograd.log_density(each, x).sum(), x) for each in both))


@pytest.mark.parametrize("spread", [0.1, 0.7, 1.5, 5])
def test_screening_wide_components_changes_no_answer(spread, backend):
    """The compiled kernel routes the rows unless they overlap, and torch picks them by their first coordinates."""
    model = random_model(12, 64, spread=spread)
    x = model.sample(4200, seed=0).float()
    x[::50] *= 3
    expected, kernel = naive_log_joint(model, x).T, choose_kernel(mixture_of(model), x)
    torch.testing.assert_close(kernel.log_density(x).double(), expected.logsumexp(0), atol=1e-3, rtol=1e-5)
    assert (expected.amax(0) - expected.gather(0, kernel.labels(x)[None])).max() < 2e-3
    kernel.absorb(x, None)
    torch.testing.assert_close(kernel.sums()[1], expected.softmax(0).sum(1), atol=0.02, rtol=0)
    assert (kernel.leading_log_joint(x) > expected + 1).any() == (backend == "torch" and spread > 1)
    torch.testing.assert_close(kernel.log_joint(x).double(), expected, atol=1e-3, rtol=1e-5)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_collapsed_component_does_not_slow_the_others(dtype, monkeypatch):
    monkeypatch.setattr(fused, "LIBRARY", None)
    model = random_model(6, 5)
    covariances = model.covariances.index_copy(0, torch.tensor([2]), 1e-12 * torch.eye(5).double()[None])
    model = PenalizedGMM.from_parameters(model.weights, model.means, covariances)
    x = model.sample(3000, seed=0).to(dtype)
    kernel, expected = choose_kernel(mixture_of(model), x), naive_log_joint(model, x)
    parts = {type(part).__name__: own.tolist() for part, own in zip(kernel.kernels, kernel.members, strict=True)}
    assert parts == {"FullQuadraticKernel": [0, 1, 3, 4, 5], "CentredKernel": [2]}
    torch.testing.assert_close(model.log_prob(x).double(), expected.logsumexp(1), atol=1e-3, rtol=0)
    counts = e_step(mixture_of(model), Rows(x)).counts
    torch.testing.assert_close(counts, expected.softmax(1).sum(0), atol=0.01, rtol=0)


@pytest.mark.skipif(fused.LIBRARY is None, reason="the fused kernel was not built")
@pytest.mark.parametrize(("spread", "dtype"), [(1, torch.float32), (3000, torch.float32), (1, torch.float64)])
def test_many_tied_components_are_scored_as_spheres(spread, dtype):
    model = random_model(130, 8, "tied", spread=spread)
    x, ones = model.sample(4100, seed=0).to(dtype), torch.ones(4100, dtype=torch.float64)
    kernel, expected = choose_kernel(mixture_of(model), x), naive_log_joint(model, x)
    assert type(kernel).__name__ == "SpheredKernel"
    tolerance = {"atol": 1e-3 if dtype == torch.float32 else 1e-9, "rtol": 0}
    torch.testing.assert_close(kernel.log_density(x).double(), expected.logsumexp(1), **tolerance)
    torch.testing.assert_close(kernel.assignments(x)[1].double(), expected.softmax(1).amax(1), **tolerance)
    torch.testing.assert_close(expected.gather(1, kernel.labels(x)[:, None])[:, 0], expected.amax(1), **tolerance)
    torch.testing.assert_close(kernel.tally(x, ones, ones, False)[1][:, 0], expected.softmax(1).sum(0), **tolerance)
