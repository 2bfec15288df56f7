"""Random models, and references that share no code with the package."""

import torch
from torch.distributions import MultivariateNormal

from torch_pgmm import PenalizedGMM
from torch_pgmm.buffers import snapshot_of

CLOSED_FORM = ["full", "diag", "spherical", "tied"]
STRUCTURES = [*CLOSED_FORM, "lowrank"]


def structure(name, rank=1):
    return {"covariance": name, "rank": rank if name == "lowrank" else None}


def normal(*shape, seed=0, dtype=torch.float64):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def random_model(k=3, d=3, covariance="full", seed=0, spread=4.0, dtype=torch.float64, width=1.0, **options):
    weights, means = 1 + normal(k, seed=seed).abs(), (spread * normal(k, d, seed=seed + 1)).to(dtype)
    roots = width * normal(k, d, d, seed=seed + 2)
    matrices = roots @ roots.mT / d + 0.3 * width**2 * torch.eye(d)
    variances = matrices.diagonal(dim1=1, dim2=2)
    if covariance == "lowrank":
        return PenalizedGMM.from_parameters(weights, means, variances, loadings=roots[:, :, :2] / 2, **options)
    given = {"full": matrices, "diag": variances, "spherical": variances[:, 0], "tied": matrices[0]}[covariance]
    return PenalizedGMM.from_parameters(weights, means, given, covariance, **options)


def blobs(n=600, d=2, k=2, seed=0, gap=10.0):
    """Unit clusters along the diagonal, in turn."""
    return normal(n, d, seed=seed) + gap * (torch.arange(n) % k).unsqueeze(1)


def mixture_of(model):
    return snapshot_of(model).live


def naive_log_joint(model, x):
    rows, means, covariances = (part.cpu().double() for part in (x, model.means, model.covariances))
    components = map(MultivariateNormal, means, covariances)  # one at a time, which is faster than broadcasting
    return torch.stack([one.log_prob(rows) for one in components], -1) + model.weights.cpu().double().log()


def assert_same_model(first, second, tolerance=0.0):
    for name in ("weights", "means", "covariances"):
        torch.testing.assert_close(getattr(first, name), getattr(second, name), rtol=tolerance, atol=tolerance)


def events(folder):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    accumulator = EventAccumulator(str(next(folder.rglob("events*")).parent), {"scalars": 0, "images": 0})
    return accumulator.Reload()
