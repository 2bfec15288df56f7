from pathlib import Path
from runpy import run_path

import torch
from sklearn.datasets import load_sample_image

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_a_network_learns_through_em():
    scores = run_path(str(EXAMPLES / "learn_to_cluster.py"))["run"](n_updates=40, n_test_sets=40)
    assert scores["EM on the learnt features"] > scores["EM on the pixels"] + 0.05


def test_a_tile_s_own_count_beats_one_gaussian():
    example = run_path(str(EXAMPLES / "tile_palettes.py"))
    photo = torch.tensor(load_sample_image("flower.jpg")[None, 128:256, 128:256], dtype=torch.float32)
    palettes, scores = example["run"](example["tiles_of"](photo))
    assert palettes.batch_shape == (1, 4, 4) and scores["its own count"] > scores["one Gaussian"] + 0.3
