import numpy as np
import pytest
import torch
from helpers import blobs

import torch_pgmm as pgmm
from torch_pgmm.data.files import Block
from torch_pgmm.reporting.projector import write_projector
from torch_pgmm.reporting.survey import Picked, survey
from torch_pgmm.runtime.ranks import Ranks

MODEL = pgmm.PenalizedGMM.from_parameters(
    [0.5, 0.5], [[0.0, 0], [10, 10]], [1.0, 1], "spherical", missing="marginalize"
)


def surveyed(x, size=1000, weights=None, **options):
    starts = range(0, len(x), size)
    parts = [slice(start, start + size) for start in starts]
    ids = [f"id {row}" for row in range(len(x))]
    blocks = (Block(x.numpy()[part], None if weights is None else weights[part], ids[part]) for part in parts)
    return survey(MODEL, blocks, Ranks(), False, 0, **options)


@pytest.mark.parametrize(("n", "size"), [(100, 7), (6000, 1000)])
def test_rows_keep_their_numbers_and_ids_whatever_the_blocks(n, size):
    found = surveyed(x := blobs(n), size)
    nearest = [(x - mean).norm(dim=1).argsort()[:3] for mean in MODEL.means]
    assert found.typical.numbers.tolist() == torch.cat(nearest).tolist()
    assert found.oddest.numbers.tolist() == MODEL.outlier_score(x).topk(5).indices.tolist()
    assert len(found.sample.numbers) == min(n, 5000) and np.ptp(found.sample.numbers.numpy()) > 0.95 * n
    for picked in found:
        assert picked.ids == [f"id {row}" for row in picked.numbers.tolist()] and torch.equal(
            picked.values, x[picked.numbers]
        )
        assert torch.equal(picked.clusters, picked.numbers % 2)


def test_repeats_gaps_weightless_and_faded_rows_are_passed_over():
    nan = torch.nan
    x = torch.tensor([[0, 0], [0.1, 0], [0.1, 0], [0, nan], [nan, nan], [0, 0], [99, 0], [1, 0], [2, 0]]).double()
    found = surveyed(x, 2, np.array([1.0, 1, 1, 1, 1, 0, 0, 1, 1]), first_row=1)
    assert found.typical.numbers.tolist() == [1, 7, 8] and sorted(found.oddest.numbers.tolist()) == [1, 2, 3, 7, 8]
    assert surveyed(x, first_row=9) is None


def test_the_projector_gets_few_colours_for_many_clusters(tmp_path):
    numbers = torch.arange(60)
    write_projector(tmp_path, MODEL, Picked(numbers, numbers - 1, blobs(60), None, numbers))
    lines = (tmp_path / "metadata.tsv").read_text().splitlines()
    assert [lines[0], lines[1], lines[-1]] == [
        "cluster\tcolour\trow",
        "background\tnone\t0",
        "cluster 58\tcolour 8\t59",
    ]
