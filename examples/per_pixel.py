"""A head on every pixel: learn the colours of two photos from padded crops, and find a patch that does not belong.

The photos come with scikit-learn (by danielbuechele and vultilion on Flickr, CC BY 2.0), which needs Pillow for them.
"""

import torch
from sklearn.datasets import load_sample_images
from torch import Tensor
from torch.distributions import MultivariateNormal

import torch_pgmm as pgmm

SIDE, LEVEL, FOREIGN_COLOUR = 64, 0.05, (0.55, 0.4, 0.6)


def crops(photos: Tensor) -> Tensor:
    """Four crops as (4, 3, SIDE, SIDE), the way a convolution gives its features. NaN pads them beyond the edge."""
    height, width = photos.shape[2:]
    padded = torch.nn.functional.pad(photos, [SIDE // 2] * 4, value=torch.nan)
    corners = zip(*(torch.randint(n, (4,)).tolist() for n in (len(photos), height, width)), strict=True)
    return torch.stack([padded[photo, :, top : top + SIDE, left : left + SIDE] for photo, top, left in corners])


def run(seed: int = 0, n_batches: int = 100) -> dict[str, tuple[float, float, float]]:
    """For each model the pixels' mean log-density, the share of them that it flags, and that of the foreign patch."""
    torch.manual_seed(seed)
    photos = torch.stack([torch.tensor(photo) for photo in load_sample_images().images]).movedim(-1, 1) / 255
    head = pgmm.DensityHead(3)
    for _ in range(n_batches):
        features = crops(photos).movedim(1, -1)  # the channels go last
        head(features, mask=features.isfinite().all(-1))

    pixels, patch = photos.movedim(1, -1).reshape(-1, 3), torch.tensor(FOREIGN_COLOUR) + 0.02 * torch.randn(1024, 3)
    head.eval()
    gaussian = MultivariateNormal(pixels.mean(0), pixels.T.cov())  # the peer sees all pixels at once
    threshold = gaussian.log_prob(pixels).quantile(LEVEL)
    results = {
        "head": (head(pixels), *(head.p_value(x) < LEVEL for x in (pixels, patch))),
        "one Gaussian": (gaussian.log_prob(pixels), *(gaussian.log_prob(x) < threshold for x in (pixels, patch))),
    }
    return {name: tuple(part.float().mean().item() for part in parts) for name, parts in results.items()}


if __name__ == "__main__":
    for name, (log_density, ordinary, foreign) in run().items():
        print(
            f"{name:13} log-density {log_density:.2f}; flags {ordinary:.1%} of the photos, {foreign:.0%} of the patch"
        )
