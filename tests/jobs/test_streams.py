import numpy as np
import pandas as pd
import pytest
import torch
from helpers import STRUCTURES, assert_same_model, blobs, normal, random_model, structure
from studies.families import scattered
from studies.streams import draw
from torch.utils.data import DataLoader, Dataset, IterableDataset, TensorDataset

import torch_pgmm as pgmm
from torch_pgmm.datasets import drifting_stream, example_two
from torch_pgmm.density.rows import Rows
from torch_pgmm.em.reservoir import Reservoir
from torch_pgmm.runtime.devices import Random

X = normal(1003, 2) * torch.linspace(1, 3, 1003).unsqueeze(1)


class Items(Dataset):
    def __len__(self):
        return len(X)

    def __getitem__(self, index):
        return X[index], "label"


class Yielded(IterableDataset):
    def __init__(self, items):
        self.items = items

    def __iter__(self):
        return iter(self.items)


def reusing_one_buffer():
    buffer = torch.empty(17, 2, dtype=torch.float64)
    for batch in X.split(17):
        yield buffer.copy_(batch)


def in_files(folder, kind):
    frame = pd.DataFrame(X.numpy(), columns=["a", "b"])
    frame[:400].to_csv(folder / "0.csv", index=False)
    frame[400:][["b", "a"]].to_parquet(folder / "1.parquet")
    if kind == "folder":
        return folder
    path = folder / f"all.{kind.replace('memmap', 'npy')}"
    {"csv": lambda: frame.to_csv(path, index=False), "parquet": lambda: frame.to_parquet(path)}.get(
        kind, lambda: np.save(path, X.numpy())
    )()
    return np.load(path, mmap_mode="r") if kind == "memmap" else str(path)


SOURCES = {
    "frame": lambda _: pd.DataFrame(X.numpy()),
    "lists": lambda _: X.tolist(),
    "loader of tuples": lambda _: DataLoader(TensorDataset(X, torch.zeros(len(X))), 100, shuffle=True),
    "tensor dataset": lambda _: TensorDataset(X),
    "dataset": lambda _: Items(),
    "iterable of rows": lambda _: Yielded(X),
    "iterable of batches": lambda _: Yielded(X.split(99)),
    "list with an empty batch": lambda _: [X[:0], X[:500].numpy(), X[:0], X[500:]],
    "generator": lambda _: reusing_one_buffer(),
    **{
        kind: lambda folder, kind=kind: in_files(folder, kind) for kind in ("csv", "parquet", "npy", "memmap", "folder")
    },
}


@pytest.mark.parametrize("name", SOURCES)
@pytest.mark.parametrize("options", [{}, {"reservoir_size": 256, "batch_size": 120}], ids=["held", "streamed"])
@pytest.mark.filterwarnings("ignore:The best model has max_components")
def test_every_row_counts_once(name, options, tmp_path):
    model = pgmm.select(SOURCES[name](tmp_path), max_components=1, **options).model
    tolerance = 0.15 if options and name == "generator" else 1e-8  # read once, the first rows come by the reservoir
    torch.testing.assert_close(model.means[0], X.mean(0), atol=tolerance, rtol=0)
    torch.testing.assert_close(model.covariances[0], X.T.cov(correction=0), atol=tolerance, rtol=tolerance)


@pytest.mark.parametrize(
    ("truth", "by_cluster"), [(example_two(), False), (scattered(0, k=8, d=16), True)], ids=["example", "wide, sorted"]
)
def test_one_pass_finds_k_and_learns_from_all_rows(truth, by_cluster, device):
    x, held_out = draw(truth, 100_000, 0, by_cluster), truth.sample(50_000, seed=99)
    model = pgmm.select(iter(x.split(32)), reservoir_size=16_384, device=device).model.cpu()
    assert model.n_components == truth.n_components
    # The reservoir alone would lose 0.04 on the wide clusters.
    assert model(held_out).mean() > pgmm.fit(x, init=truth)(held_out).mean() - 0.01


@pytest.mark.parametrize("by_cluster", [False, True])
def test_a_cluster_too_rare_for_the_reservoir_is_found(by_cluster):
    truth = scattered(0, k=3, d=2, weights=[0.6, 0.3998, 0.0002], gap=12)
    model = pgmm.select(iter(draw(truth, 300_000, 0, by_cluster).split(4096)), reservoir_size=8192).model
    assert model.n_components == 3
    torch.testing.assert_close(model.means[2], truth.means[2], atol=0.6, rtol=0)


@pytest.mark.parametrize("covariance", STRUCTURES)
def test_streams_of_every_structure(covariance):
    x = random_model(3, 5, covariance).sample(20_000, seed=0)
    assert pgmm.select(iter(x.split(500)), reservoir_size=4096, **structure(covariance, 2)).model.n_components == 3


def test_data_that_is_read_again_gets_an_exact_bic():
    x = example_two().sample(30_000, seed=0).double()
    result = pgmm.select(x, reservoir_size=4096)
    assert result.best.bic == pytest.approx(result.model.bic(x), abs=1e-3)
    assert result.best.bic < pgmm.select(x).best.bic + 1


def test_data_that_is_read_once_gets_an_estimated_bic():
    x = example_two().sample(30_000, seed=0)
    result = pgmm.select(iter(x.split(1000)), reservoir_size=4096)
    assert not result.best.is_exact and result.best.bic == pytest.approx(result.model.bic(x), rel=0.02)


def test_a_dataset_that_hides_a_generator_is_read_once():
    model = pgmm.select(Yielded(iter(blobs(5000).split(100))), reservoir_size=1024).model
    assert model.n_components == 2


def test_with_forgetting_clusters_come_and_go():
    model, counts = pgmm.PenalizedGMM(2, 1), []
    em = pgmm.AdaptiveEM(model, half_life=3000)
    for batch in drifting_stream():
        em.step(batch)
        assert model(batch).mean() > -6
        counts.append(model.n_components)
    assert counts[39::40] == [2, 3, 5, 4, 2]


def test_the_reservoir_is_bounded_and_unbiased():
    reservoir, random, sizes = Reservoir(2000), Random(0), []
    for batch in torch.arange(200_000.0).view(-1, 1000, 1):
        reservoir.add([reservoir.offer(Rows(batch), random, rarity=batch[:, 0] % 1000)], len(batch))
        if reservoir.is_overfull:
            reservoir.trim(lambda rows: rows.values[:, 0] % 1000)
        sizes.append(len(reservoir))
    rows = reservoir.rows()
    assert max(sizes) < 4000
    assert rows.total_weight == pytest.approx(200_000, rel=0.06)
    assert (rows.weights @ rows.values.double()).item() / rows.total_weight == pytest.approx(100_000, rel=0.05)


def test_a_bad_row_of_a_stream_is_named_by_its_place():
    x = blobs(5000).index_fill(0, torch.tensor([4321]), torch.inf)
    with pytest.raises(ValueError, match=r"Row 4321.*infinite"):
        pgmm.select(iter(x.split(100)))
    with pytest.raises(ValueError, match="2 columns"):
        pgmm.select(iter([x[:9], torch.ones(3, 3)]))


def test_a_source_runs_in_the_caller_s_grad_mode():
    def batches():
        for batch in blobs(3000).split(100):
            assert torch.is_grad_enabled()
            yield batch.requires_grad_() * 1

    assert pgmm.select(batches(), batch_size=500).model.n_components == 2


@pytest.mark.parametrize("options", [{}, {"trainer": {}}])
def test_ctrl_c_keeps_the_model_so_far_and_a_checkpoint_resumes_it(options, tmp_path):
    x = example_two().sample(20_000, seed=0)

    def batches(stop):
        for index, batch in enumerate(x.split(500)):
            if index == stop:
                raise KeyboardInterrupt
            yield batch

    options = {"reservoir_size": 2048, "batch_size": 500, **options}
    with pytest.warns(UserWarning, match="best model so far"):
        result = pgmm.select(batches(25), checkpoint=tmp_path / "state", **options)
    assert result.interrupted and result.model.n_components == 4
    with pytest.raises(ValueError, match="other seed"):
        pgmm.select(batches(None), checkpoint=tmp_path / "state", seed=1, **options)
    resumed = pgmm.select(batches(None), checkpoint=tmp_path / "state", **options)
    assert_same_model(resumed.model, pgmm.select(batches(None), **options).model)
    assert not (tmp_path / "state").exists()


def test_inputs_that_could_be_misread_are_read_right():
    class Shifted(TensorDataset):
        def __getitem__(self, index):
            return self.tensors[0][index] + 100

    frame = pd.DataFrame(X.numpy(), columns=["a", "b"])
    by_name = pgmm.fit(iter([frame[:500], frame[500:][["b", "a"]]]), 1)
    masked = np.ma.masked_equal(np.vstack([X.numpy(), [[-9999, -9999]]]), -9999)
    assert by_name.columns == ["a", "b"]
    torch.testing.assert_close(by_name.means[0], X.mean(0))
    torch.testing.assert_close(pgmm.fit(Shifted(X), 1).means[0], X.mean(0) + 100)
    torch.testing.assert_close(pgmm.fit(masked, 1, missing="marginalize").means[0], X.mean(0))


@pytest.mark.parametrize(
    ("data", "weights", "cause"),
    [
        (DataLoader(X, 100, sampler=range(len(X) - 1, -1, -1)), torch.ones(len(X)), "cannot follow"),
        (DataLoader(X.tolist(), 100), None, "into its columns"),
        (list(X[:, 0].split(100)), None, "not a dense array"),
        (iter(X), None, r"\(rows, columns\)"),
        (X, torch.ones(len(X)) / len(X), "adds up to 1"),
    ],
)
def test_inputs_that_would_be_misread_are_refused(data, weights, cause):
    with pytest.raises(ValueError, match=cause):
        pgmm.select(data, sample_weight=weights)


def test_ctrl_c_while_the_first_rows_are_read_fits_those():
    def batches():
        yield from blobs(3000, k=3).split(100)
        raise KeyboardInterrupt

    with pytest.warns(UserWarning, match="best model so far"):
        result = pgmm.select(batches())
    assert result.interrupted and result.best.bic == pgmm.select(blobs(3000, k=3)).best.bic


@pytest.mark.parametrize("ends", [False, True])
def test_an_engine_shrinks_while_its_rows_are_scarce(ends):
    def learnt(n, **options):
        em = pgmm.AdaptiveEM(pgmm.PenalizedGMM(30, 1), max_components=1, **options)
        for batch in normal(n, 30).split(n // 3):
            em.step(batch)
        if ends:
            em.end_pass()
        return em.model

    fresh = normal(500, 30, seed=1)
    assert learnt(45)(fresh).mean() > -46 > learnt(45, shrinkage=False)(fresh).mean() + 10
    assert_same_model(learnt(3000), learnt(3000, shrinkage=False), 0.02)


def test_birch1_as_a_stream(public):
    x = public("birch1").float()
    x = x[x[:, 0] < x[:, 0].quantile(0.2)]  # two of its ten columns of clusters
    assert 19 <= pgmm.select(iter(x.split(1000)), batch_size=1000).model.n_components <= 22
