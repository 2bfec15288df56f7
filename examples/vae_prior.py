"""A head as the prior of a variational autoencoder, whose components then cluster the images without labels.

The data is scikit-learn's copy of the UCI handwritten digits (Alpaydin and Kaynak, 1998).
"""

from collections.abc import Callable

import torch
from sklearn.cluster import KMeans
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score
from torch import Tensor, nn
from torch.distributions import Normal
from torch.nn.functional import mse_loss

import torch_pgmm as pgmm

N_LATENT, PIXEL_VARIANCE = 10, 0.04


def train(images: Tensor, log_prior: Callable[[Tensor], Tensor], seed: int, epochs: int) -> tuple[Tensor, float]:
    """The images' latent means, and the evidence lower bound of the last epoch, up to a constant."""
    torch.manual_seed(seed)
    encoder = nn.Sequential(nn.Linear(images.shape[1], 128), nn.ReLU(), nn.Linear(128, 2 * N_LATENT))
    decoder = nn.Sequential(nn.Linear(N_LATENT, 128), nn.ReLU(), nn.Linear(128, images.shape[1]), nn.Sigmoid())
    optimizer = torch.optim.Adam([*encoder.parameters(), *decoder.parameters()], 5e-3)
    for _ in range(epochs):
        total = 0.0
        for batch in images[torch.randperm(len(images))].split(128):
            means, log_scales = encoder(batch).chunk(2, dim=1)
            posterior = Normal(means, log_scales.exp())
            z = posterior.rsample()
            error = mse_loss(decoder(z), batch, reduction="sum") / (2 * PIXEL_VARIANCE)
            bound = log_prior(z).sum() + posterior.entropy().sum() - error  # a head learns from z as it scores it
            optimizer.zero_grad()
            (-bound / len(batch)).backward()
            optimizer.step()
            total += bound.item()
    return encoder(images)[:, :N_LATENT].detach(), total / len(images)


def run(seed: int = 0, epochs: int = 80) -> dict[str, tuple[float, float]]:
    """For each prior the bound, and the adjusted Rand index of its clusters against the digits."""
    pixels, digits = load_digits(return_X_y=True)
    images, results = torch.tensor(pixels / 16, dtype=torch.float32), {}

    head = pgmm.DensityHead(N_LATENT, n_components=10)  # without n_components it finds a count of its own
    means, bound = train(images, head, seed, epochs)
    results["head as the prior"] = bound, adjusted_rand_score(digits, head.model.predict(means))

    means, bound = train(images, lambda z: Normal(0, 1).log_prob(z).sum(1), seed, epochs)
    clusters = KMeans(10, n_init=10, random_state=seed).fit_predict(means.numpy())
    results["normal prior, then K-means"] = bound, adjusted_rand_score(digits, clusters)
    return results


if __name__ == "__main__":
    for name, (bound, agreement) in run().items():
        print(f"{name:27} bound {bound:.1f}, adjusted Rand index {agreement:.2f}")
