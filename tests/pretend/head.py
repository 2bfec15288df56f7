"""The head in eval mode on the pretend accelerator."""

import torch

import torch_pgmm as pgmm
from pretend.costs import clusters, measure
from pretend.device import DEVICE


def scoring():
    """The waits of each way to score, and the largest difference from the model's own log-density."""
    head, x = pgmm.DensityHead(64, n_classes=2).to(DEVICE), clusters(512, 64, 8)
    head(x.to(DEVICE), torch.arange(512) % 2)
    calls = [head.eval(), lambda rows: head(rows.requires_grad_()), head.class_log_prob]
    error = (head(x.to(DEVICE)) - head.model(x.to(DEVICE))).abs().max().item()
    return [measure(call, [x])[0]["waits"] for call in calls], error
