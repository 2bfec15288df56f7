"""The head on the pretend accelerator."""

import math

import torch
from torch.optim.swa_utils import AveragedModel
from torch.utils.checkpoint import checkpoint

import torch_pgmm as pgmm
from pretend.costs import clusters, measure
from pretend.device import DEVICE, profile


def scoring():
    """The waits of each way to score, and the largest difference from the model's own log-density."""
    head, x = pgmm.DensityHead(64, n_classes=2).to(DEVICE), clusters(512, 64, 8)
    head(x.to(DEVICE), torch.arange(512) % 2)
    calls = [head.eval(), lambda rows: head(rows.requires_grad_()), head.class_log_prob]
    error = (head(x.to(DEVICE)) - head.model(x.to(DEVICE))).abs().max().item()
    return [measure(call, [x])[0]["waits"] for call in calls], error


def labelled_waits():
    head, labels = pgmm.DensityHead(8, n_classes=2).to(DEVICE), (torch.arange(64) % 2).to(DEVICE)
    return measure(lambda x: head(x, labels), clusters(50 * 64, 8, 2).split(64), warm_up=35)[0]["waits"]


def every_option(device):
    head = pgmm.DensityHead(4, n_classes=2, n_components=2, normalize=True, half_life=math.inf).to(device)
    average, labels = AveragedModel(head, use_buffers=True, avg_fn=lambda a, b, _: (a + b) / 2), torch.arange(64) % 3
    labels = labels.masked_fill(labels == 2, -100).to(device)
    for batch in clusters(8 * 64, 4, 4).split(64):
        x = batch.index_fill(0, torch.tensor(2), torch.nan).to(device).requires_grad_()
        scores = checkpoint(head, x, labels, torch.arange(64) < 60, use_reentrant=False, preserve_rng_state=False)
        scores.sum().backward()
        average.update_parameters(head)
    head, rows = average.module.eval(), x.detach()[3:]
    found = [scores, x.grad, head.class_log_prob(rows), head.predict_log_proba(rows), head.p_value(rows)]
    found += [head.sample(labels=[1] * 4000, seed=0).mean(0), head.component_classes]
    return [part.detach().cpu() for part in found]


def beside_the_cpu(name):
    expected = every_option("cpu")
    with profile(name) as device:
        return every_option(device), expected
