"""Which whole-number columns are doubted."""

import warnings

import numpy as np
import pandas as pd
import pytest

import torch_pgmm as pgmm
from torch_pgmm.data.files import Table
from torch_pgmm.data.lookalikes import find_lookalikes

random = np.random.default_rng(0)
N = 300
MEASURED = random.normal(size=(N, 2))
CODES = random.integers(3, size=N)


def doubt(name, column, has_names=True):
    return find_lookalikes(np.column_stack([MEASURED, column]), ["u", "v", name], has_names).get(name)


@pytest.mark.parametrize(
    ("name", "column", "what"),
    [
        ("n", np.arange(N), "a row number"),
        ("n", 1000 + random.permutation(N), "a row number"),
        ("n", np.sort(random.permutation(N + 100)[:N]), "a row number"),
        ("CustomerID", random.integers(10**9, size=N), "an id"),
        ("id_store", CODES, "an id"),
        ("order no.", random.integers(10**9, size=N), "an id"),
        ("order_date", 45000 + CODES, "a date"),
        ("day", 45000 + CODES, "a date"),
        ("label", CODES, "a class label"),
        ("Cell Type", np.where(CODES, 10 * CODES, np.nan), "a class label"),
        ("y", CODES, "a class label"),
        ("cultivar", np.sort(CODES) + 1, "a class label"),
    ],
)
def test_doubted(name, column, what):
    assert doubt(name, column) == what


@pytest.mark.parametrize(
    ("name", "column"),
    [
        ("age", random.integers(18, 90, N)),
        ("children", random.poisson(1, N)),
        ("day", 1 + 7 * CODES),
        ("visits per day", 45000 + CODES),
        ("smoker", CODES % 2),
        ("rating", CODES + 1),
        ("uv_index", random.integers(11, size=N)),
        ("lipid", random.integers(10**9, size=N)),
        ("velocity", np.sort(random.permutation(30000)[:N])),
        ("y", random.integers(1000, size=N)),
        ("target", random.integers(10**4, size=N)),
        ("target", random.normal(size=N)),
        ("rare", np.arange(N) == N - 1),
        ("id", np.full(N, np.nan)),
    ],
)
def test_ordinary_features(name, column):
    assert doubt(name, column) is None


def test_without_names_codes_at_the_edge_are_a_label():
    assert doubt("x2", CODES, has_names=False) == "a class label"
    assert not find_lookalikes(random.integers(3, size=(N, 4)).astype(float), list("abcd"), has_names=False)


def test_a_file_is_warned_about_unless_its_columns_were_listed(tmp_path):
    path = tmp_path / "t.csv"
    pd.DataFrame({"a": MEASURED[:, 0], "label": CODES}).to_csv(path, index=False)
    with pytest.warns(UserWarning, match=r"t\.csv: column 'label' looks like a class label.*--exclude"):
        assert pgmm.fit(path, 1).columns == ["a", "label"]
    with warnings.catch_warnings(action="error"):
        pgmm.fit(Table(path, columns=["a", "label"]), 1)
        pgmm.fit(Table(path, exclude=["label"]), 1)
