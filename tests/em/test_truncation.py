import pytest
import torch
from helpers import STRUCTURES, assert_same_model, mixture_of, naive_log_joint, normal, random_model

import torch_pgmm as pgmm
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.full_batch import BatchEM
from torch_pgmm.em.steps import e_step
from torch_pgmm.em.truncation import TruncatedEStep, labelled_statistics
from torch_pgmm.kernels import choose_truncated_kernel
from torch_pgmm.kernels.base import Shortlists
from torch_pgmm.runtime.storage import pack, unpack


def many(covariance="diag", d=12, spread=3.0, dtype=torch.float32):
    model = random_model(140, d, covariance, spread=spread)
    return model, Rows(model.sample(3000, seed=0).to(dtype), normal(3000).abs())


def assert_close(found, expected, tolerance):
    for name in ("counts", "means", "scatter", "log_likelihood"):
        torch.testing.assert_close(getattr(found, name), getattr(expected, name), rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("covariance", STRUCTURES)
def test_a_truncated_step_gives_the_exact_statistics_when_few_components_matter(covariance, dtype, backend):
    model, rows = many(covariance, dtype=dtype)
    step, mixture = TruncatedEStep(), mixture_of(model)
    exact = step(mixture, rows)
    assert step.is_sparse
    assert_close(exact, e_step(mixture, rows), 2e-3)
    assert_close(step(mixture, rows), exact, 1e-2)
    assert torch.equal(step.candidates[:, 0].cpu().long(), naive_log_joint(model, rows.values).argmax(1))


def test_wrong_candidates_give_a_lower_bound_that_rises_to_the_likelihood(backend):
    model, rows = many()
    mixture, bounds = mixture_of(model), []
    candidates = torch.nn.functional.pad(torch.arange(3000, dtype=torch.int32).unsqueeze(1) % 140, (0, 3), value=-1)
    for turn in range(50):  # with narrow vectors, 25 turns leave a row or two
        kernel = choose_truncated_kernel(mixture, rows.values)
        candidates, bound, _ = kernel.absorb_ranked(rows.values, rows.weights, Shortlists(candidates, 16, turn))
        bounds.append(bound.item() / 3000)
    exact = e_step(mixture, rows).log_likelihood.item() / 3000
    assert bounds[0] < exact - 1 and max(bounds) < exact + 1e-4 and bounds[-1] > exact - 0.01


@pytest.mark.parametrize("stray", [[140, 0], [-1, 0], [0, 140], [0, -2]])
def test_candidates_that_are_no_components_are_refused(stray, backend):
    model, rows = many()
    kernel, candidates = choose_truncated_kernel(mixture_of(model), rows.values), torch.tensor([stray] * len(rows))
    with pytest.raises(ValueError, match="not among the components"):
        kernel.absorb_ranked(rows.values, None, Shortlists(candidates, 8))


def test_steps_stay_exact_when_components_overlap(backend):
    model, rows = many(spread=0.3)
    step, mixture = TruncatedEStep(), mixture_of(model)
    step(mixture, rows)
    assert not step.is_sparse
    assert_close(step(mixture, rows), e_step(mixture, rows), 2e-3)


def test_candidates_follow_the_components_that_are_left(backend):
    model, rows = many()
    step, mixture, is_kept = TruncatedEStep(), mixture_of(model), torch.arange(140) % 20 > 0
    step(mixture, rows)
    step.keep(is_kept)
    assert step.n_components == 133
    found, exact = (each(mixture[is_kept], rows).log_likelihood / 3000 for each in (step, e_step))
    assert exact - 0.01 < found < exact + 1e-4


def test_a_resumed_run_is_the_unbroken_one(backend):
    model, rows = many(spread=2.2)
    runs = [BatchEM(mixture_of(model), True, truncate=True, lam=6e-5) for _ in range(2)]
    runs[0].start_from(rows)
    for turn in range(4):
        if turn == 2:
            runs[1].restore(unpack("BatchEM", pack("BatchEM", runs[0].state())))
        for em in runs[: 1 + (turn >= 2)]:
            em.step(rows[:1500]), em.step(rows[1500:]), em.end_pass()
    assert 128 <= len(runs[0].mixture) < 140
    assert torch.equal(runs[0].mixture.means, runs[1].mixture.means)


def test_exact_fits_are_plain_em_and_truncated_ones_as_good(backend):
    model, rows = many(spread=2.2, dtype=torch.float64)
    options = {"init": model, "max_epochs": 3, "tol": 0}
    exact, stepped = pgmm.fit(rows.values, exact=True, **options), model
    for _ in range(3):
        stepped = pgmm.fit(rows.values, init=stepped, max_epochs=1)
    assert_same_model(exact, stepped, 1e-9)
    truncated = pgmm.fit(rows.values, **options)
    assert not torch.equal(truncated.means, exact.means)
    assert abs((truncated.log_prob(rows.values) - exact.log_prob(rows.values)).mean()) < 0.01


def test_labelled_rows_go_wholly_to_their_components(backend, device):
    (model, rows), labels = many(), torch.arange(3000) % 140
    found = labelled_statistics(
        mixture_of(model.to(device)), *(t.to(device) for t in (rows.values, rows.weights, labels))
    )
    members = torch.nn.functional.one_hot(labels).T * rows.weights
    means = members @ rows.values.double() / members.sum(1, keepdim=True)
    torch.testing.assert_close(found.means.cpu(), means, atol=1e-4, rtol=0)
