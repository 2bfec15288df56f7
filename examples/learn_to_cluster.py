"""Train a network through EM, so that a mixture fitted to its features groups any small set of digits.

Each set holds three random digits. `fit_each` clusters all the sets of a batch, and the loss asks that two images share
a component if they show the same digit. The data is scikit-learn's copy of the UCI handwritten digits (Alpaydin and
Kaynak, 1998).
"""

import numpy as np
import torch
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score
from torch import Tensor, nn

import torch_pgmm as pgmm

N_GROUPS, N_IMAGES = 3, 30  # in a set


def draw_sets(images: Tensor, digits: Tensor, n_sets: int) -> tuple[Tensor, Tensor]:
    """(n_sets, N_IMAGES, 64) images and their digits."""
    chosen = torch.rand(n_sets, 10).argsort(1) < N_GROUPS
    rows = torch.multinomial(chosen[:, digits].float(), N_IMAGES)
    return images[rows], digits[rows]


def posteriors(features: Tensor) -> Tensor:
    """Each row's probability of each component of its own set's mixture, (n_sets, N_IMAGES, N_GROUPS)."""
    # Without a generous floor the assignments would be hard, and would pass no gradient.
    mixtures = pgmm.fit_each(features, N_GROUPS, covariance="spherical", n_steps=3, min_variance=0.25)
    return mixtures.predict_log_proba(features).exp()


@torch.no_grad()
def agreement(features: Tensor, digits: Tensor) -> float:
    return float(np.mean(list(map(adjusted_rand_score, digits, posteriors(features).argmax(2)))))


def run(seed: int = 0, n_updates: int = 200, n_test_sets: int = 200) -> dict[str, float]:
    """The adjusted Rand index on sets of held-out images."""
    torch.manual_seed(seed)
    pixels, labels = load_digits(return_X_y=True)
    images, digits = torch.tensor(pixels / 16, dtype=torch.float32), torch.tensor(labels)
    is_test = torch.rand(len(digits)) < 0.3

    network = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 16), nn.LayerNorm(16))
    optimizer = torch.optim.Adam(network.parameters(), 3e-3)
    for _ in range(n_updates):
        sets, truth = draw_sets(images[~is_test], digits[~is_test], 32)
        probabilities = posteriors(network(sets))
        together = probabilities @ probabilities.mT
        loss = nn.functional.mse_loss(together, (truth[:, :, None] == truth[:, None]).float())
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()

    sets, truth = draw_sets(images[is_test], digits[is_test], n_test_sets)
    return {
        "EM on the pixels": agreement(4 * sets, truth),
        "EM on the learnt features": agreement(network(sets), truth),
    }


if __name__ == "__main__":
    for name, value in run().items():
        print(f"{name:26} {value:.3f}")
