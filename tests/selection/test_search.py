"""What the penalty and the budget do, and statistics that are not finite."""

import math
from dataclasses import replace

import pytest
import torch
from helpers import blobs, normal

import torch_pgmm as pgmm
from torch_pgmm.datasets import example_two
from torch_pgmm.em import converge
from torch_pgmm.selection import criterion


def test_the_penalty_prunes_a_start_before_any_merge():
    x = example_two().sample(1000, seed=0)
    first = pgmm.select(x, max_components=50).path[0]
    assert first.lam > 0 and first.n_components < 40 and pgmm.fit(x, 50, max_epochs=6).n_components == 50


def test_the_penalty_spares_a_small_tight_group():
    x = torch.cat([normal(5000, 5), 0.5 + 0.03 * normal(40, 5, seed=1)])
    assert pgmm.select(x).model.n_components == 2


def test_a_search_that_spends_its_budget_says_so_and_can_go_on():
    angles = 6 * normal(40_000).abs().sqrt()
    x = (torch.stack([angles * angles.cos(), angles * angles.sin()], 1) + 1e-4 * normal(40_000, 2, seed=1)).float()
    x = torch.cat([x, (x[:, :1] * x[:, 1:]).sin(), (x[:, :1] + x[:, 1:]).cos()], 1)
    first = pgmm.select(x)
    assert "init=model" in first.note and "still fell" in repr(first)
    assert pgmm.select(x, init=first.model).best.bic < first.best.bic - 0.002 * len(x)


def test_a_search_among_gaussians_runs_to_its_end():
    result = pgmm.select(example_two().sample(30_000, seed=0))
    assert result.model.n_components == 4 and result.note is None


@pytest.mark.parametrize("part", ["counts", "means", "scatter", "log_likelihood"])
def test_statistics_that_are_not_finite_end_the_search(part, monkeypatch):
    def spoilt(*arguments, sound=converge.e_step):
        statistics = sound(*arguments)
        return replace(statistics, **{part: getattr(statistics, part) * math.nan})

    monkeypatch.setattr(converge, "e_step", spoilt)
    with pytest.raises(ValueError, match="not finite"):
        pgmm.select(blobs(), exact=True)


def test_a_score_that_is_not_finite_ends_the_search(monkeypatch):
    sound = criterion.summarise
    monkeypatch.setattr(criterion, "summarise", lambda *a, **k: replace(sound(*a, **k), log_likelihood=math.nan))
    with pytest.raises(ValueError, match="not finite"):
        pgmm.select(blobs())
