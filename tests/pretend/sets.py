"""Many sets in one call, on the pretend accelerator."""

import torch
from helpers import random_model

import torch_pgmm as pgmm
from pretend.costs import clusters
from pretend.device import DEVICE, PROFILES, counting, profile


def _calls(x, shared):
    sets = [rows[: 100 - index] for index, rows in enumerate(x)]
    return {
        "fit_each": lambda: pgmm.fit_each(sets, 3, lam=1e-3, n_steps=2).means,
        "select_each": lambda: pgmm.select_each(x, 3, sample_weight=x[..., 0].abs()).means,
        "adapt": lambda: pgmm.fit_each(x, init=shared, prior_rows=4, n_steps=2, min_variance=[0.1] * 3).means,
        "from_responsibilities": lambda: pgmm.BatchedGMM.from_responsibilities(x, x.softmax(-1), "tied").means,
        "score": lambda: _score(pgmm.BatchedGMM(x[:, 0].abs(), x[:, :3], 1 + x[:, :3].abs(), "diag")),
    }


def _score(batch):
    rows = batch.sample(20, seed=0)
    return batch.log_prob(rows) + batch.predict(rows) + batch.bic(rows)[:, None] / 1e3


def costs(name):
    """The most waits and float64 flops under any profile, and the largest difference from the CPU's result."""
    x, figures = clusters(400, 3, 2).view(4, 100, 3), []
    expected = _calls(x, random_model(dtype=torch.float32))[name]()
    for rules in PROFILES:
        with profile(rules):
            call = _calls(x.to(DEVICE), random_model(dtype=torch.float32).to(DEVICE))[name]
            with counting() as counts:
                result = call()
            figures.append((counts.waits, counts.flops[torch.float64], (result.cpu() - expected).abs().max().item()))
    return [max(column) for column in zip(*figures, strict=True)]
