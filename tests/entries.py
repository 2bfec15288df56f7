"""Every public entry as a function of a device. Each returns tensors that should be about the same on any."""

import tempfile
from functools import cache, partial
from pathlib import Path

import torch
from helpers import blobs, normal, random_model

import torch_pgmm as pgmm
from torch_pgmm.estimator import MixtureClustering, PenalizedGaussianMixture

X = blobs(900, 3, k=3).float()
GAPPY = X.index_put((torch.arange(0, 900, 9), torch.tensor(1)), torch.tensor(torch.nan))


def summary(model, x=X):
    x = x.to(model.means.device)
    return [model.log_prob(x).mean(), x.new_tensor([model.n_components, model.n_clusters])]


def fitting(device, **options):
    return summary(pgmm.fit(X.to(device), 3, 1e-4, max_epochs=2, **options))


def selecting(device, x=X, **options):
    return summary(pgmm.select(x.to(device), max_components=5, **options).model, x)


def structures(device):
    return [part for name in ("EII", "VEI", "EVI", "VEE", "EVE", "VEV") for part in fitting(device, covariance=name)]


def many_components(device):
    x = normal(3000, 2).float()
    return [pgmm.fit(x.to(device), 130, covariance="diag", max_epochs=3).log_prob(x.to(device)).mean() / 10]


def wide_with_heavy_tails(device):
    noise = normal(120, 34) * (0.6 * normal(120, 1, seed=1)).exp()
    x = (noise + 30 * (torch.arange(120) % 2).unsqueeze(1)).float()
    return [pgmm.select(x.to(device), max_components=2).model.means.sort(0).values]


def engine(device, kind):
    model = pgmm.PenalizedGMM(3, 3 if kind is pgmm.StochasticEM else 1, device=device)
    em = kind(model)
    for batch in X.to(device).split(450):
        em.step(batch, torch.ones(450, device=device))
    em.end_pass()
    moved = kind(pgmm.PenalizedGMM(3, 1).double())  # a state comes back to the CPU, and widens
    moved.load_state_dict(em.state_dict())
    moved.step(X)
    return [*summary(model), moved.model.log_prob(X).mean().to(device, torch.float32)]


def head(device, n_classes=None):
    layer, x = pgmm.DensityHead(3, n_classes=n_classes).to(device), X.to(device)
    labels = (torch.arange(900) % 3).to(device)
    for batch, own in zip(x.split(100), labels.split(100), strict=True):
        layer(batch.clone().requires_grad_(), own if n_classes else None).mean().backward()
    layer.load_state_dict(layer.state_dict())
    by_class = [layer.class_log_prob(x).argmax(1).float()] if n_classes else []
    return [layer.eval()(x).mean() / 10, layer.p_value(x).mean(), layer.calibrate(x).p_value(x).mean(), *by_class]


def queries(device):
    model, x = random_model(dtype=torch.float32, missing="marginalize").to(device), X[:50].to(device)
    results = [model(x), model.predict(x), model.predict_proba(x), model.impute(GAPPY[:50].to(device))]
    results += [model.distribution().log_prob(x), model.covariances, x.new_tensor([model.bic(x), model.aic(x)]) / 1e3]
    given, single = model.condition([0, 1], x[:, :2]), model.marginal([2])
    results += [given.mean, given.icdf(0.3), given.cdf(x[:, 2]), single.cdf(x[:, 2]), single.icdf([0.1, 0.9])]
    results += [0 * model.sample(5, seed=0), 0 * model.rsample(5), 0 * given.rsample((2,)), 0 * model.p_value(x)]
    rows = random_model(dtype=torch.float32).sample(300, seed=0).to(device)
    model = model.calibrate(rows).find_clusters(rows)
    results += [model.p_value(rows), model.predict_cluster_proba(x), model.with_clusters(2).predict_cluster(x)]
    results += torch.autograd.grad(model(x.requires_grad_()).sum(), x)
    with tempfile.TemporaryDirectory() as folder:
        model.save(Path(folder, "model"))
        return [*results, pgmm.load(Path(folder, "model"), device=device).cluster_of]


def estimators(device):
    options = {"n_components": 5, "device": str(device)}
    mixture = PenalizedGaussianMixture(**options).fit(X.numpy()).partial_fit(X.numpy())
    labels = MixtureClustering(device=str(device)).fit_predict(X.numpy())
    return [torch.tensor([mixture.score(X.numpy()), labels.max()], dtype=torch.float32, device=device)]


ENTRIES = {
    "fit": fitting,
    "fit, low rank in batches": partial(fitting, covariance="lowrank", rank=1, batch_size=450),
    "fit, mclust's structures": structures,
    "fit, many components": many_components,
    "select, low rank": partial(selecting, covariance="lowrank", rank=1),
    "select, too many rows for the host": partial(selecting, x=blobs(22_000, 3, k=3).float()),
    "select, with gaps": partial(selecting, x=GAPPY, missing="marginalize"),
    "select, on a grid": partial(selecting, search="grid", max_epochs=2),
    "select, a weighted stream": partial(selecting, sample_weight=torch.ones(900), batch_size=450, covariance="diag"),
    "select, few rows": partial(selecting, x=X[:45, :1]),
    "select, few values": partial(selecting, x=(X[:, :1] / 10).round() ** 2),
    "select, wide": wide_with_heavy_tails,
    "StochasticEM": partial(engine, kind=pgmm.StochasticEM),
    "AdaptiveEM": partial(engine, kind=pgmm.AdaptiveEM),
    "DensityHead": head,
    "DensityHead with labels": partial(head, n_classes=3),
    "queries": queries,
    "estimators": estimators,
}


@cache
def on_the_cpu(name):
    return ENTRIES[name](torch.device("cpu"))


def assert_as_on_the_cpu(name, device):
    results = ENTRIES[name](device)
    assert {result.device for result in results} == {device}
    for result, expected in zip(results, on_the_cpu(name), strict=True):
        torch.testing.assert_close(result.detach().cpu(), expected.detach(), rtol=0.01, atol=0.01)
