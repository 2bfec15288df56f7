"""The search's sweeps in the compiled kernel, against plain arithmetic."""

import pytest
import torch
from helpers import mixture_of, normal, random_model

from torch_pgmm.density.rows import Rows
from torch_pgmm.em.floor import variance_floor
from torch_pgmm.kernels.pairs import group_kernel
from torch_pgmm.selection.criterion import Criterion, summarise
from torch_pgmm.selection.moves import apply, propose_merges


def log_joints(mixture, x):
    return mixture.log_joint(x.double().T - mixture.means.unsqueeze(2))


@pytest.mark.parametrize(("covariance", "d", "size"), [("full", 3, 5), ("full", 8, 20), ("diag", 20, 40)])
def test_scores_and_merges_are_right(covariance, d, size, backend):
    model = random_model(size, d, covariance, spread=1.0)
    x, weights = model.sample(4200, seed=0).float(), 1 + normal(4200).abs()
    criterion = Criterion(rows := Rows(x, weights, weights.sqrt()), variance_floor(rows), "bic")
    mixture = mixture_of(model)
    summary, posterior = summarise(mixture, criterion.rows, True), log_joints(mixture, x).softmax(0)
    before = log_joints(mixture, x).logsumexp(0) @ weights
    assert summary.log_likelihood == pytest.approx(before.item(), abs=0.1)
    assert summary.entropy == pytest.approx(-(posterior.xlogy(posterior).sum(0) @ weights).item(), rel=1e-3)
    torch.testing.assert_close(
        summary.distinct_rows, (posterior @ weights) ** 2 / (posterior @ weights**2), rtol=1e-3, atol=0
    )
    torch.testing.assert_close(
        summary.sampling_weights, posterior @ weights**1.5 / (posterior @ weights), rtol=1e-3, atol=0
    )
    scored = criterion.score(mixture)
    for move in propose_merges(scored, criterion)[:3]:
        after = log_joints(apply(mixture, [move]), x).logsumexp(0) @ weights
        assert move.change == pytest.approx(
            (2 * (before - after) - scored.prices[[*move.removed]].min()).item(), abs=0.5
        )


@pytest.mark.parametrize("covariance", ["full", "diag", "lowrank"])
def test_each_pair_shares_only_its_own_group_s_rows(covariance, backend):
    pairs, values = mixture_of(random_model(12, 12, covariance, spread=0.3)), normal(3, 50, 12)
    weights = normal(3, 50, seed=1).clamp(min=0)
    kernel = group_kernel(pairs, values, weights, torch.ones_like(weights))
    claims, (log_likelihoods, _) = kernel.shared(pairs), kernel.evaluate(pairs)
    for pair in range(6):
        own, log_joint = slice(2 * pair, 2 * pair + 2), log_joints(pairs[2 * pair : 2 * pair + 2], values[pair // 2])
        members = log_joint.softmax(0) * weights[pair // 2]
        torch.testing.assert_close(claims.sums[1][own], members.sum(1), rtol=1e-3, atol=1e-2)
        torch.testing.assert_close(claims.squares[own], members.square().sum(1), rtol=1e-3, atol=1e-2)
        assert abs(log_likelihoods.flatten()[pair] - log_joint.logsumexp(0) @ weights[pair // 2]) < 1e-2
