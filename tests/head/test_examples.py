"""The examples of the head, cut short. tests/test_docs.py runs the detector."""

from pathlib import Path
from runpy import run_path

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_the_per_pixel_head_fits_better_than_one_gaussian_and_flags_the_patch():
    found = run_path(str(EXAMPLES / "per_pixel.py"))["run"](n_batches=30)
    log_density, ordinary, foreign = found["head"]
    assert log_density > found["one Gaussian"][0] and ordinary < 0.15 and foreign > 0.9


def test_the_autoencoder_s_prior_clusters_digits():
    assert run_path(str(EXAMPLES / "vae_prior.py"))["run"](epochs=10)["head as the prior"][1] > 0.3
