"""Summarise each tile of two photos by a palette, which has as many colours as the tile needs.

The photos are scikit-learn's samples, by danielbuechele and vultilion on Flickr (CC BY 2.0).
"""

import numpy as np
import torch
from sklearn.datasets import load_sample_images
from torch import Tensor

import torch_pgmm as pgmm

SIDE = 32  # pixels


def tiles_of(photos: Tensor) -> Tensor:
    """(photos, height, width, 3) -> (photos, rows of tiles, columns of tiles, SIDE ** 2, 3)."""
    return photos.unfold(1, SIDE, SIDE).unfold(2, SIDE, SIDE).flatten(-2).mT


def run(tiles: Tensor) -> tuple[pgmm.BatchedGMM, dict[str, float]]:
    """The palettes from half of each tile's pixels, and the mean log-density of the other half."""
    seen, held_out = tiles[..., ::2, :], tiles[..., 1::2, :]
    palettes = pgmm.select_each(seen, max_components=8)
    peers = {"one Gaussian": pgmm.fit_each(seen, 1, n_steps=0), "three colours each": pgmm.fit_each(seen, 3)}
    scores = {name: fitted.log_prob(held_out).mean().item() for name, fitted in peers.items()}
    return palettes, scores | {"its own count": palettes.log_prob(held_out).mean().item()}


def main() -> None:
    palettes, scores = run(tiles_of(torch.tensor(np.stack(load_sample_images().images), dtype=torch.float32)))
    print("The colours in each tile of the second photo:")
    for counts in palettes.n_components[1].tolist():
        print(*counts)
    tile = palettes[1, 6, 10]
    print("The palette of the tile at its centre:")
    for weight, colour in zip(tile.weights.tolist(), tile.means.round().int().tolist(), strict=True):
        print(f"{weight:5.0%}  #{bytes(colour).hex()}")
    print("The log-density of a held-out pixel:")
    for name, value in scores.items():
        print(f"  {name:20} {value:.2f}")


if __name__ == "__main__":
    main()
