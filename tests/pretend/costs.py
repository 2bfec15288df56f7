"""What each job costs an accelerator: operations launched, waits, and float64's share of the products' flops."""

from functools import partial
from statistics import median_low

import torch
from helpers import random_model

import torch_pgmm as pgmm
from pretend.device import DEVICE, counting


def clusters(n, d, k):
    draw = partial(torch.randn, generator=torch.Generator().manual_seed(0))
    labels = draw(n, k).argmax(1)
    return 6 * draw(k, d)[labels] + draw(n, d)


def measure(call, batches, warm_up=0):
    """The median of each cost after the warm-up, and the costs of the call with most operations."""
    calls = []
    for x in [batch.to(DEVICE) for batch in batches]:
        with counting() as counts:
            call(x)
        share = counts.flops[torch.float64] / max(counts.flops.total(), 1)
        calls.append({"operations": counts.ops, "waits": counts.waits, "float64": share})
    calls = calls[warm_up:]
    medians = {key: median_low(costs[key] for costs in calls) for key in calls[0]}
    return medians, max(calls, key=lambda costs: costs["operations"])


def stochastic_step():
    em = pgmm.StochasticEM(pgmm.PenalizedGMM(16, 32, device=DEVICE))
    return measure(em.step, clusters(20 * 4096, 16, 32).split(4096), warm_up=10)[0]


def adaptive_step():
    em = pgmm.AdaptiveEM(pgmm.PenalizedGMM(16, 1, device=DEVICE))
    return measure(em.step, clusters(8 * 4096, 16, 8).split(4096), warm_up=1)[0]


def select():
    return measure(pgmm.select, [clusters(20_000, 16, 8)])[0]


def query(name, covariance):
    """Of a model with many components, which has no calibration."""
    model = random_model(40, 8, covariance, dtype=torch.float32).to(DEVICE)
    return measure(model.p_value if name == "p_value" else lambda x: model.sample(len(x)), [clusters(500, 8, 2)])[0]


def head_calls():
    return measure(pgmm.DensityHead(64).to(DEVICE), clusters(130 * 128, 64, 8).split(128))


def select_on_a_small_table():
    return measure(pgmm.select, [clusters(178, 13, 3)])[0]
