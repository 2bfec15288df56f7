"""Quantiles, draws and the estimators on the pretend accelerator."""

import torch

import torch_pgmm as pgmm
from pretend.costs import clusters
from pretend.device import profile
from torch_pgmm.estimator import MixtureClustering, PenalizedGaussianMixture

X = clusters(300, 2, 2)


def answers(device):
    fitted = pgmm.fit(X, 2).to(device)
    model = pgmm.PenalizedGMM.from_parameters(
        weights := fitted.weights.requires_grad_(), fitted.means, fitted.covariances
    )
    model.rsample(5, seed=0).sum().backward()
    mixture = PenalizedGaussianMixture(means_init=X[:2].numpy(), reg_covar=0.1, random_state=0, device=device).fit(
        X.numpy()
    )
    mixture.means_ += 1
    clusterer = MixtureClustering(min_p_value=0.1, random_state=0, device=device).fit(X.numpy())
    arrays = [mixture.partial_fit(X[:9].numpy()).means_, clusterer.partial_fit(X[:9].numpy()).probabilities_]
    quantiles = model.condition(0, X[:3, 0]).icdf(0.9).detach().cpu()
    return [weights.grad.isfinite().cpu(), quantiles, *map(torch.tensor, arrays)]


def beside_the_cpu(name):
    expected = answers("cpu")
    with profile(name) as device:
        return answers(device), expected
