"""Parquet columns of lists."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import torch_pgmm as pgmm
from torch_pgmm.cli import main
from torch_pgmm.data.files import Table

VECTORS = np.random.default_rng(0).normal(size=(600, 3)).astype("f4")
ELEMENTS = ["e[0]", "e[1]", "e[2]"]


def read(table):
    return np.concatenate([block.values for block in table.blocks()])


@pytest.fixture
def save(tmp_path):
    def write(name="t.parquet", **columns):
        pq.write_table(pa.table(columns), tmp_path / name, row_group_size=250)
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    ("column", "dtype"),
    [
        (pa.array(list(VECTORS)), "f4"),
        (pa.array(VECTORS.tolist(), pa.large_list(pa.float64())), "f8"),
        (pa.array(list(VECTORS), pa.list_(pa.float32(), 3)), "f4"),
        (pa.array(list(VECTORS.astype("f2"))), "f4"),
        (pa.FixedShapeTensorArray.from_numpy_ndarray(VECTORS), "f4"),
    ],
)
def test_vectors_alone_are_the_default(save, column, dtype):
    table = Table(save(id=range(600), e=column, text=["t"] * 600))
    assert table.columns == ELEMENTS
    assert "left out 'id', 'text' (the vectors in 'e' are the features" in table.notices[0]
    assert read(table).dtype == dtype
    np.testing.assert_array_equal(read(table), column.to_pylist())


def test_vectors_beside_other_columns(save):
    path = save(id=range(600), e=list(VECTORS), w=np.ones(600), f=list(VECTORS[:, :1]))
    assert Table(path).columns == [*ELEMENTS, "f[0]"]
    assert Table(path, exclude=["e", "f"]).columns == ["id", "w"]
    for columns in (["w", "e"], ["w", *ELEMENTS]):
        (block,) = Table(path, columns=columns, weight_column="w", id_column="id").blocks()
        np.testing.assert_array_equal(block.values, np.column_stack([block.weights, VECTORS]))
        assert block.ids[-1] == "599"
    with pytest.raises(ValueError, match="vectors of length 3, but the 2 feature"):
        Table(path, columns=ELEMENTS[:2])


def test_nulls_are_missing_values(save, tmp_path):
    save("1.parquet", e=[None])
    save("2.parquet", e=[None] * 300 + [[1.0, None], None, [3.0, 4.0]])
    table = Table(tmp_path)
    np.testing.assert_array_equal(read(table)[-4:], [[np.nan] * 2, [1, np.nan], [np.nan] * 2, [3, 4]])
    assert table.n_missing == 2 * 302 + 1


@pytest.mark.parametrize("lists", [[[1.0], [1.0, 2.0]], [[], []], [[1, 2]] * 2, [["u"]] * 2, [[[1.0]]] * 2])
def test_other_lists_are_left_out_or_refused(save, lists):
    path = save(a=[0.5, 1.5], e=lists)
    assert Table(path).columns == ["a"]
    assert "left out 'e' (lists that are not floats of one length)" in Table(path).notices[0]
    for options in ({"columns": ["e"]}, {"exclude": ["a"]}):
        with pytest.raises(ValueError, match=r"'e'.* lists that are not floats of one length"):
            read(Table(path, **options))


def test_a_late_change_of_length_is_an_error_at_its_row(save):
    late = pa.ListArray.from_arrays([*range(0, 600_001, 1000), 600_001], np.zeros(600_001))  # past the first 2 MB
    with pytest.raises(ValueError, match="row 601, column 'e': the list has 1 values where the others have 1000"):
        read(Table(save(e=late)))
    save(e=list(VECTORS))
    with pytest.raises(ValueError, match=r"u\.parquet, row 1, column 'e': the list has 2"):
        read(Table(save("u.parquet", e=list(VECTORS[:, :2])).parent))


def test_the_commands_fit_and_score_vectors(save, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.draw", lambda *_: None)  # which would take most of the time
    path, out = str(save(id=range(600), e=list(VECTORS))), str(tmp_path / "out")
    assert main(["fit", path, "--out", out, "--n-components", "1", "--json", "--quiet"]) == 0
    np.testing.assert_allclose(json.loads(capsys.readouterr().out)["means"], [VECTORS.mean(0)], atol=1e-5)
    assert main(["predict", out, path, "--id-column", "id", "--out", f"{out}/scores.csv"]) == 0
    expected = pgmm.load(f"{out}/model.safetensors").log_prob(VECTORS)
    np.testing.assert_allclose(pd.read_csv(f"{out}/scores.csv").log_density, expected, rtol=1e-5)
