import pickle

import numpy as np
import pytest
import torch
from helpers import blobs

from torch_pgmm.data.files import Table
from torch_pgmm.estimator import MixtureClustering, PenalizedGaussianMixture
from torch_pgmm.runtime import checks
from torch_pgmm.runtime.devices import Random


def test_numpy_scalars_arrive_as_python_s_own():
    types = checks.plain_arguments(lambda *given, flag: [type(value) for value in (*given, flag)])
    assert types(np.int8(3), np.float32(1), np.ones(1), None, flag=np.False_) == [
        int,
        float,
        np.ndarray,
        type(None),
        bool,
    ]
    assert torch.equal(*(Random(seed).integers(3, "cpu") for seed in (np.int64(5), 5)))


def test_a_flag_is_true_or_false():
    assert all(checks.as_flag("exact", value) is False for value in (False, np.False_, 0, np.int64(0)))
    assert checks.as_flag("shrinkage", None, optional=True) is None
    for value in (None, 2, 0.5, "False", np.ones(2, bool)):
        with pytest.raises(ValueError, match=r"exact is .*True or False"):
            checks.as_flag("exact", value)


@pytest.mark.parametrize("kind", [PenalizedGaussianMixture, MixtureClustering])
def test_estimators_take_numpy_s_flags_and_counts(kind):
    x = blobs(100).numpy()
    made = [
        kind(count(2), half_life=count(120), shrinkage=no, random_state=count(1))
        for count, no in ((int, False), (np.int8, np.False_))
    ]
    np.testing.assert_array_equal(*(estimator.fit(x).partial_fit(x).score_samples(x) for estimator in made))


def test_a_table_takes_numpy_s_flags(tmp_path):
    (path := tmp_path / "rows.csv").write_text("a,b\n1,2\n")
    assert Table(path, header=np.False_).columns == ["x0", "x1"]


def test_a_row_s_error_keeps_its_number_between_processes():
    with pytest.raises(checks.RowError) as caught:
        checks.check_finite(torch.tensor([[0.0], [torch.inf]]), "error")
    caught.value.row += 10
    assert str(pickle.loads(pickle.dumps(caught.value))).startswith("Row 11, column 0 (counting from 0) is infinite")
