"""What the penalty and the budget do, and statistics that are not finite."""

import math
from dataclasses import replace

import pytest
import torch
from helpers import blobs, normal

import torch_pgmm as pgmm
from torch_pgmm.datasets import example_two
from torch_pgmm.em import converge
from torch_pgmm.selection import criterion, search


def test_the_penalty_prunes_a_start_before_any_merge(monkeypatch):
    x = example_two().sample(1000, seed=0)
    penalized = pgmm.select(x, max_components=50).path
    monkeypatch.setattr(search, "path_lambda", lambda *_: 0.0)
    plain = pgmm.select(x, max_components=50).path
    assert plain[0].n_components == 50 and penalized[0].n_components < 40 and len(penalized) < len(plain)


def test_the_penalty_spares_a_small_tight_group():
    x = torch.cat([normal(5000, 5), 0.5 + 0.03 * normal(40, 5, seed=1)])
    assert pgmm.select(x).model.n_components == 2


def test_a_spent_budget_reaches_as_good_a_score_with_fewer_trials(monkeypatch):
    angles = 3 * normal(3000).abs().sqrt()
    x = (torch.stack([angles * angles.cos(), angles * angles.sin()], 1) + 0.002 * normal(3000, 2, seed=1)).float()
    careful = pgmm.select(x, init=pgmm.fit(x, 8))
    monkeypatch.setattr(search, "BUDGET", 1.0)
    quick = pgmm.select(x, init=pgmm.fit(x, 8))
    assert len(quick.path) < len(careful.path) / 2
    assert quick.best.bic < careful.best.bic + 0.2 * len(x) and quick.model.n_components > 25


def test_a_spent_budget_does_not_cut_short_a_search_among_gaussians(monkeypatch):
    monkeypatch.setattr(search, "BUDGET", 1.0)
    assert pgmm.select(example_two().sample(30_000, seed=0)).model.n_components == 4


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
