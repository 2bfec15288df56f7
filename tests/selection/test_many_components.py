"""Hundreds of clusters, from any source. The inputs are small versions of the benchmark's."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch
from benchmarks.many import crowd, lattice

import torch_pgmm as pgmm
from torch_pgmm.buffers import snapshot_of
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.floor import floors_of
from torch_pgmm.runtime.devices import Random
from torch_pgmm.selection.criterion import Criterion
from torch_pgmm.selection.divergence import divergence

SHEET, SHEET_LABELS = lattice(50_000, (16, 16), 5.0)


def assert_finds(model, count):
    assert abs(model.n_components - count) <= 0.03 * count
    assert abs(model.n_clusters - count) <= 0.03 * count and not snapshot_of(model).has_background


def with_noise(x, n_columns):
    return np.c_[x, np.random.default_rng(1).standard_normal((len(x), n_columns), dtype="float32")]


@pytest.mark.parametrize(
    ("make", "count"),
    [
        (lambda: lattice(60_000, (12, 12), 4.5)[0], 144),  # only a few more than the path starts from
        (lambda: lattice(80_000, (14, 14), 4.0)[0], 196),
        (lambda: lattice(50_000, (5, 40), 5.0)[0], 200),
        (lambda: (6 * SHEET).round(), 256),
        (lambda: with_noise(SHEET, 3), 256),
        (lambda: crowd(30_000, 200, 12, spread=3.0, inequality=0.6)[0], 200),
    ],
    ids=["just too many", "touching", "a strip", "integers", "columns of noise", "unequal sizes"],
)
def test_the_count_follows_all_the_rows(make, count):
    result = pgmm.select(x := make())
    assert_finds(result.model, count)
    assert result.best.is_exact and result.best.bic == pytest.approx(result.model.bic(x), rel=1e-5)
    assert result.best.bic < pgmm.fit(x, count, tol=1e-3).bic(x) + 0.02 * len(x)


def test_clusters_of_their_own_shapes_are_not_tiled_with_tied_components():
    random, spreads = np.random.default_rng(0), np.geomspace(0.6, 1.5, 12)
    turns = np.linalg.qr(random.standard_normal((60, 12, 12)))[0]
    x = 4 * random.standard_normal((60, 1, 12)) + (random.standard_normal((60, 500, 12)) * spreads) @ turns
    assert_finds(pgmm.select(x.reshape(-1, 12).astype("float32")).model, 60)


def test_uneven_weights_and_coarse_rounding_do_not_hide_them():
    x, weights = lattice(12_000, (13, 13), 6.0)[0], np.random.default_rng(9).uniform(0, 2, 12_000)
    results = pgmm.select(x, sample_weight=weights), pgmm.select(x.round()), pgmm.select(x, exact=True)
    assert all(abs(result.model.n_components - 169) <= 5 and result.note is None for result in results)
    assert all(entry.is_exact for entry in results[2].path)


def test_the_source_does_not_matter(tmp_path):
    pq.write_table(pa.table({"a": SHEET[:, 0], "b": SHEET[:, 1]}), path := tmp_path / "x.parquet")
    from_file, from_batches = pgmm.select(path), pgmm.select(iter(np.array_split(SHEET, 7)))
    assert_finds(from_file.model, 256)
    assert from_file.best.bic == pytest.approx(from_batches.best.bic)


@pytest.mark.parametrize("is_sorted", [False, True])
def test_one_pass_with_a_small_reservoir(is_sorted):
    x = SHEET[np.argsort(SHEET_LABELS, kind="stable")] if is_sorted else SHEET
    result = pgmm.select(iter(np.array_split(x, 20)), reservoir_size=20_000)
    assert_finds(result.model, 256)
    assert "reservoir_size" in result.note


def test_an_adaptive_engine_finds_them_and_is_saved_whole():
    em, fresh = (pgmm.AdaptiveEM(pgmm.PenalizedGMM(2, 1)) for _ in range(2))
    for batch in np.array_split(SHEET, 4):
        em.step(batch)
    em.end_pass()
    assert_finds(em.model, 256)
    fresh.load_state_dict(em.state_dict())
    em.step(SHEET[:500]), fresh.step(SHEET[:500])
    assert torch.equal(fresh.model.means, em.model.means)


@pytest.mark.filterwarnings("ignore:The best model has max_components")
def test_a_named_structure_and_a_limit_are_kept():
    model = pgmm.select(SHEET, covariance="full").model
    assert_finds(model, 256)
    assert model.covariance == "full"
    assert 100 < pgmm.select(SHEET[:20_000], init=model, max_components=150).best.n_components <= 150


@pytest.mark.parametrize(("size", "lowest", "highest"), [(10, 0.3, 0.8), (256, 0, 0)])
def test_the_divergence_is_what_a_mixture_misses(size, lowest, highest):
    centres = torch.cartesian_prod(torch.arange(16.0), torch.arange(16.0)) * 5
    true = pgmm.PenalizedGMM.from_parameters(torch.ones(256) / 256, centres, torch.eye(2).expand(256, 2, 2))
    mixture = snapshot_of(true if size == 256 else pgmm.fit(SHEET, size, tol=1e-2)).live
    found = divergence(
        mixture, Criterion(Rows(torch.from_numpy(SHEET)), torch.full((2,), 1e-6), "bic"), torch.ones(2), Random(0)
    )
    assert lowest <= found <= highest


def test_a_sample_is_independent_of_rows_that_numpy_made_from_the_same_seed():
    rows = Rows(torch.from_numpy(np.random.default_rng(0).random((20_000, 1))), torch.ones(20_000).double())
    assert abs(rows.subsample(500, Random(0)).values.mean() - 0.5) < 0.05


def test_colours_are_not_fitted_worse_than_by_a_plain_fit():
    """Heavy repeats on a lattice are evidence, and its rare values do not make it uneven."""
    rng = np.random.default_rng(0)
    x = np.concatenate(
        [
            rng.integers(256, size=(6000, 3)),
            *(rng.normal(c, 0.5, (400, 3)).round() for c in rng.integers(256, size=(40, 3))),
        ]
    )
    x = (x / 255).astype("float32")
    assert floors_of(Rows(torch.from_numpy(x)).distinct()).search.sqrt().max() < 0.6 / 255
    assert pgmm.select(x).best.bic < min(pgmm.fit(x, size, tol=1e-3).bic(x) for size in (64, 128))
