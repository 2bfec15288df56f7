"""Draws the pictures in docs/images, but for the screenshot of TensorBoard.

The histograms show the runs that reproduce_paper.py has stored, and are left as they are if there are none.
"""

import argparse
import shutil
import tempfile
from pathlib import Path

import numpy as np
from paper import figures, histograms, store

from torch_pgmm.cli import main as pgmm

IMAGES = Path(__file__).parents[1] / "docs" / "images"


def spirals(n_rows: int = 6000) -> np.ndarray:
    random = np.random.default_rng(0)
    angles = np.sqrt(random.uniform(2**2, 8**2, n_rows))  # even along the arms
    arms = random.choice([-1, 1], n_rows) * angles * np.array([np.cos(angles), np.sin(angles)])
    return random.normal(arms.T, 0.3)


def draw_clusters() -> None:
    with tempfile.TemporaryDirectory() as folder:
        np.save(rows := Path(folder, "spirals.npy"), spirals())
        pgmm(["fit", str(rows), "--out", folder, "--quiet"])
        shutil.copy(Path(folder, "clusters.png"), IMAGES)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--study", type=Path, default=Path("runs/paper"), metavar="DIR", help="default: runs/paper")
    histograms.draw(store.read(parser.parse_args().study), IMAGES)
    figures.draw_pruning(IMAGES)
    draw_clusters()


if __name__ == "__main__":
    main()
