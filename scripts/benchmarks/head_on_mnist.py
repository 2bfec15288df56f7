"""The density head beside small networks that are trained on MNIST: as a detector, a classifier and a VAE's prior."""

import os
from collections.abc import Iterator
from pathlib import Path
from statistics import mean
from typing import Any

import numpy as np
import torch
from sklearn.metrics import adjusted_rand_score, roc_auc_score
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy, normalize

import torch_pgmm as pgmm
from benchmarks.results import Record

N_TRAIN, N_KNOWN, BATCH, EPOCHS, N_LATENT, VAE_EPOCHS = 20_000, 6, 128, 3, 10, 10


def folder() -> Path:
    return Path(os.environ.get("PGMM_DATA_DIR", ""), "labelled/images")


def images(name: str) -> tuple[Tensor, Tensor]:
    """Shuffled by torch's global generator."""
    stored = np.load(folder() / f"{name}.npz")
    order = torch.randperm(len(stored["x"]))
    return torch.tensor(stored["x"]).view(-1, 1, 28, 28)[order] / 255, torch.tensor(stored["y"]).long()[order]


def batches(n_rows: int, epochs: int) -> Iterator[Tensor]:
    for _ in range(epochs):
        yield from torch.randperm(n_rows).split(BATCH)


def trained(x: Tensor, y: Tensor, head: pgmm.DensityHead, is_classifier: bool = False) -> tuple[nn.Module, Any]:
    """A backbone and what gives its logits: a linear layer, beside which the head only learns, or the head itself."""
    width = head.model.n_features
    layers = [
        nn.Conv2d(1, 16, 5, 2),
        nn.ReLU(),
        nn.Conv2d(16, 32, 3, 2),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(800, width),
    ]
    backbone, linear = nn.Sequential(*layers, nn.ReLU()), nn.Linear(width, head.n_classes)
    optimizer = torch.optim.Adam([*backbone.parameters(), *linear.parameters()], 1e-3)
    logits_of = head.class_log_prob if is_classifier else linear
    for rows in batches(len(x), EPOCHS):
        features = backbone(x[rows])
        optimizer.zero_grad()
        cross_entropy(logits_of(features), y[rows]).backward()
        optimizer.step()
        head(features.detach(), y[rows])
    head.eval()
    return backbone.requires_grad_(False), logits_of


def class_gaussians(known: Tensor, labels: Tensor) -> Any:
    """The log-density of one Gaussian for each class (Mukhoti et al. 2023), with a little jitter."""
    parts = [known[labels == label].double() for label in labels.unique()]
    matrices = torch.stack([part.T.cov() for part in parts]) + 1e-6 * torch.eye(known.shape[1])
    sizes, means = [len(part) for part in parts], torch.stack([part.mean(0) for part in parts])
    return pgmm.PenalizedGMM.from_parameters(sizes, means, matrices)


def aurocs(width: int, seed: int) -> dict[str, float]:
    """For each score, the mean of its AUROCs against Fashion-MNIST and against the four digits that were held out."""
    torch.manual_seed(seed)
    (x, digits), clothes = images("mnist"), images("fashion_test")[0]
    y, is_train = torch.randperm(10)[digits], torch.arange(len(x)) < N_TRAIN
    head, is_fitted = pgmm.DensityHead(width, n_classes=N_KNOWN, normalize=True), is_train & (y < N_KNOWN)
    backbone = trained(x[is_fitted], y[is_fitted], head)[0]
    parts = x[is_fitted], x[~is_train & (y < N_KNOWN)], x[~is_train & (y >= N_KNOWN)], clothes
    known, *tests = (normalize(backbone(part)) for part in parts)
    scorers = {
        "head, learnt beside the network": head,
        "a Gaussian for each class, fitted afterwards": class_gaussians(known, y[is_fitted]),
        "fifth nearest neighbour": lambda z: (z @ known.T).topk(5).values[:, -1],
    }
    found = {}
    for name, scorer in scorers.items():
        familiar, *others = map(scorer, tests)
        pairs = [
            (np.arange(len(familiar) + len(other)) < len(familiar), torch.cat([familiar, other])) for other in others
        ]
        found[name] = mean(float(roc_auc_score(*pair)) for pair in pairs)
    return found


def detection(width: int, n_seeds: int) -> Iterator[Record]:
    runs = [aurocs(width, seed) for seed in range(n_seeds)]
    yield {"aurocs": {name: mean(run[name] for run in runs) for name in runs[0]}}


def classification(width: int = 64, seed: int = 0) -> Iterator[Record]:
    for name, is_classifier in (("head", True), ("linear", False)):
        torch.manual_seed(seed)
        (x, y), head = images("mnist"), pgmm.DensityHead(width, n_classes=10, normalize=True)
        backbone, logits_of = trained(x[:N_TRAIN], y[:N_TRAIN], head, is_classifier)
        yield {name: (logits_of(backbone(x[N_TRAIN:])).argmax(1) == y[N_TRAIN:]).float().mean().item()}


def prior(n_components: int | None, seed: int = 0) -> Iterator[Record]:
    """The agreement of the digits with the components of a head that is a VAE's prior from the first step."""
    torch.manual_seed(seed)
    (x, y), head = images("mnist"), pgmm.DensityHead(N_LATENT, n_components=n_components)
    encoder = nn.Sequential(nn.Flatten(), nn.Linear(784, 256), nn.ReLU(), nn.Linear(256, 2 * N_LATENT))
    decoder = nn.Sequential(nn.Linear(N_LATENT, 256), nn.ReLU(), nn.Linear(256, 784))
    optimizer = torch.optim.Adam([*encoder.parameters(), *decoder.parameters()], 2e-3, fused=True)
    for rows in batches(len(x), VAE_EPOCHS):
        means, log_scales = encoder(x[rows]).chunk(2, dim=1)
        z = means + log_scales.exp() * torch.randn_like(means)
        error = binary_cross_entropy_with_logits(decoder(z), x[rows].flatten(1), reduction="sum")
        optimizer.zero_grad()
        ((error - head(z).sum() - log_scales.sum()) / len(rows)).backward()
        optimizer.step()
    yield {"ari": adjusted_rand_score(y, head.model.predict(encoder(x)[:, :N_LATENT])), "k": head.model.n_components}
