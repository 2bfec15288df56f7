"""Frames and tables of every library, as data to fit and to score."""

import warnings
from datetime import date
from decimal import Decimal

import datasets
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet
import pytest
import scipy.sparse
import torch
from torch.testing import assert_close

import torch_pgmm as pgmm
from torch_pgmm.data import frames, lazy
from torch_pgmm.data.frames import in_blocks, values_of
from torch_pgmm.data.inputs import open_source

X = torch.randn(60, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
WEIGHTS = torch.arange(60.0).double() % 4
PLAIN = pa.table({"a": X[:, 0].numpy(), "w": WEIGHTS.numpy(), "b": X[:, 1].numpy()})
EMBEDDED = pa.table({"id": range(60), "text": ["t"] * 60, "e": list(X.float().numpy()), "w": WEIGHTS.numpy()})
ELEMENTS = ["e[0]", "e[1]", "e[2]"]


class OnlyAStream:
    def __init__(self, table):
        self.reader = table.to_reader(25)

    def __arrow_c_stream__(self, requested_schema=None):
        return self.reader.__arrow_c_stream__(requested_schema)


LIBRARIES = {
    "pandas": lambda table: table.to_pandas(),
    "pandas on Arrow": lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.from_arrow,
    "polars query": lambda table: pl.from_arrow(table).lazy(),
    "Arrow table": lambda table: pa.concat_tables([table[:7], table[7:]]),
    "Arrow batch": lambda table: table.to_batches()[0],
    "Arrow reader": lambda table: table.to_reader(25),
    "Arrow dataset": pyarrow.dataset.dataset,
    "DuckDB": lambda table: pytest.importorskip("duckdb").connect().from_arrow(table),
    "Arrow stream": OnlyAStream,
    "Hugging Face": datasets.Dataset,
    "Hugging Face stream": lambda table: datasets.Dataset(table).to_iterable_dataset(),
}
BATCHES = {
    "list of tables": lambda table: [table[:7], table[7:7], table[7:]],
    "iterator of frames": lambda table: pl.from_arrow(table).iter_slices(25),
}
each_library = pytest.mark.parametrize("convert", LIBRARIES.values(), ids=LIBRARIES)
each_source = pytest.mark.parametrize("convert", (LIBRARIES | BATCHES).values(), ids=LIBRARIES | BATCHES)


@each_source
@pytest.mark.filterwarnings("error::UserWarning")
def test_weights_are_named_alike_everywhere(convert):
    model = pgmm.fit(convert(PLAIN), 1, sample_weight="w")
    assert model.columns == ["a", "b"]
    assert_close(model.means[0], WEIGHTS @ X[:, :2] / WEIGHTS.sum())
    with pytest.raises(ValueError, match="'v': name one of the columns 'a', 'w', 'b'"):
        pgmm.fit(convert(PLAIN), 1, sample_weight="v")


@each_source
def test_vectors_alone_are_the_features(convert):
    with pytest.warns(UserWarning, match="Left out 'id', 'text' .the vectors in 'e' are the features"):
        model = pgmm.fit(convert(EMBEDDED), 1, sample_weight="w")
    assert model.columns == ELEMENTS
    assert_close(model.means[0], (WEIGHTS @ X / WEIGHTS.sum()).float())


@each_library
def test_values_are_matched_by_name(convert):
    assert_close(values_of(convert(PLAIN), ["b", "a"]), X[:, [1, 0]])
    assert_close(values_of(convert(EMBEDDED), ELEMENTS), X.float())
    assert_close(values_of(convert(EMBEDDED), None), X.float())
    assert_close(values_of(convert(EMBEDDED), ["w", *ELEMENTS]), torch.column_stack([WEIGHTS, X.float()]))
    with pytest.raises(ValueError, match=r"lacks the model's columns \['c', 'e'\]"):
        values_of(convert(PLAIN), ["a", "c", *ELEMENTS])


@each_library
def test_nulls_are_missing_values(convert):
    table = pa.table({"i": [1, None], "f": [True, None], "d": [Decimal("1.1"), None], "e": [[1.0, None], None]})
    values = values_of(convert(table), ["i", "f", "d", "e[0]", "e[1]"])
    np.testing.assert_array_equal(values, [[1, 1, 1.1, 1, np.nan], [np.nan] * 5])


@pytest.mark.parametrize(
    "column",
    [
        pd.Series(X.tolist()),
        pd.Series(list(X.numpy())),
        pd.Series(list(X), dtype=object),
        pl.Series(X.numpy()),
        pa.array(X.tolist(), pa.large_list(pa.float64())),
        pa.chunked_array([pa.FixedShapeTensorArray.from_numpy_ndarray(X.numpy())]),
    ],
)
def test_a_column_of_vectors_is_data_too(column):
    assert_close(values_of(column, ELEMENTS), X)
    assert_close(values_of(column[10:]), X[10:])
    assert_close(pgmm.fit(column, 1).means[0], X.mean(0))


@pytest.mark.parametrize("lists", [[[1.0], [1.0, 2.0]] * 30, [[1, 2]] * 60, [["u"]] * 60, [[[1.0]]] * 60])
@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_other_lists_are_left_out_or_refused(lists, library):
    frame = LIBRARIES[library](PLAIN.append_column("e", pa.array(lists)))
    with pytest.warns(UserWarning, match="Left out 'e' .lists that are not floats of one length"):
        assert pgmm.fit(frame, 1).columns == ["a", "w", "b"]
    with pytest.raises(ValueError, match=r"'e' holds .*list|Row 1 .*'e': the list has 2 values where"):
        values_of(frame, ["e[0]"])
    with pytest.raises(ValueError, match="no features"):
        pgmm.fit(frame[["e"]], 1)


@pytest.mark.parametrize("length", [2, 4])
def test_a_vector_of_another_length_is_refused(length):
    with pytest.raises(ValueError, match=f"vectors of length 3, but the {length} feature"):
        values_of(EMBEDDED, [f"e[{i}]" for i in range(length)])
    with pytest.raises(ValueError, match="'w' holds no vectors"):
        values_of(EMBEDDED.to_pandas(), [f"w[{i}]" for i in range(length)])


def test_a_late_ragged_list_is_named_by_its_row():
    table = pa.table({"e": [[1.0, 2.0]] * 57 + [[1.0]] + [[3.0, 4.0]] * 2})
    with pytest.raises(ValueError, match=r"Row 57 .*has 1 values where the others have 2"):
        pgmm.fit(table.to_reader(25), 1)


def test_what_pandas_alone_allows():
    assert_close(values_of(pd.DataFrame(X.numpy()), ["a", "b", "c"]), X)
    assert_close(values_of(pd.DataFrame(X.numpy()), ["2", "0"]), X[:, [2, 0]])
    assert_close(pgmm.fit(pd.DataFrame(X.numpy(), columns=["a", "a", "type"]), 1).means[0], X.mean(0))
    assert values_of(PLAIN.to_pandas().iloc[1], ["b", "a"]).tolist() == X[1, [1, 0]].tolist()
    with pytest.warns(UserWarning, match="Left out '__index_level_0__'"):
        assert pgmm.fit(pa.table(PLAIN.to_pandas().iloc[[5, 1, 9]]), 1).columns == ["a", "w", "b"]


def test_a_hugging_face_dataset_is_read_as_it_shows_itself():
    dataset = datasets.Dataset(PLAIN).select([4, 2], keep_in_memory=True)
    assert_close(values_of(dataset.with_format("numpy", columns=["a"])), X[[4, 2], :1])
    with pytest.raises(ValueError, match="apply it with map"):
        values_of(dataset.with_transform(dict))


@pytest.mark.parametrize("library", ["pandas", "polars", "Arrow reader"])
def test_text_is_refused_by_name(library):
    with pytest.raises(ValueError, match=r"\['text'\] are not numeric"):
        pgmm.fit(LIBRARIES[library](EMBEDDED.drop_columns("e")), 1)


@pytest.mark.parametrize("data", [X, [X, X]])
def test_weights_by_name_need_names(data):
    with pytest.raises(ValueError, match="only a path or a data frame"):
        pgmm.fit(data, 1, sample_weight="w")


def test_a_warning_names_a_column_that_is_no_feature():
    frame = pl.from_arrow(PLAIN).with_row_index()
    with pytest.warns(UserWarning, match="'index' looks like a row number.*drop it") as warned:
        model = pgmm.fit(frame, 1)
    assert warned[0].filename == __file__
    assert model.columns == ["index", "a", "w", "b"]
    with warnings.catch_warnings(action="error"):
        pgmm.fit(frame, init=model)


@each_library
def test_a_model_s_methods_match_by_name(convert):
    model = pgmm.fit(pd.DataFrame(X.numpy(), columns=["b", "a", "c"]), 2)
    assert_close(model.condition(["b", "a"], convert(PLAIN)).mean, model.condition([0, 1], X[:, [1, 0]]).mean)
    model = model.marginal(["b", "a"])
    assert_close(model.log_prob(convert(PLAIN)), model.log_prob(X[:, [1, 0]]))
    assert model.bic(convert(PLAIN), "w") == pytest.approx(model.bic(X[:, [1, 0]], WEIGHTS))


@each_library
def test_a_conditional_picks_the_other_columns(convert):
    model, rows = (
        pgmm.fit(pd.DataFrame(X.numpy(), columns=["b", "w", "a"]), 2),
        torch.stack([X[:, 1], WEIGHTS, X[:, 0]], 1),
    )
    one_left, two_left = model.condition(["a", "w"], PLAIN), model.condition("w", PLAIN)
    assert_close(one_left.cdf(convert(PLAIN)), one_left.cdf(rows[:, 0]))
    assert_close(one_left.log_prob(convert(PLAIN)), one_left.log_prob(rows[:, :1]))
    assert_close(two_left.log_prob(convert(PLAIN)), model.log_prob(rows) - model.marginal("w").log_prob(WEIGHTS))


def test_a_frame_that_names_cannot_narrow_is_not_broadcast():
    model, frame = pgmm.fit(X, 1), pd.DataFrame(X[:3].numpy())
    conditional = model.condition([0, 1], X[:3, :2])
    for method in (conditional.cdf, conditional.log_prob, model.marginal(2).cdf):
        assert_close(method(frame[2]), method(X[:3, 2:]))
        with pytest.raises(ValueError, match="column"):
            method(frame)


def test_columns_of_one_name_keep_their_order():
    model = pgmm.fit(frame := pd.DataFrame(X.numpy(), columns=["a", "a", "b"]), 1)
    assert_close(model.log_prob(frame.iloc[:, [2, 0, 1]]), model.log_prob(X))
    with pytest.raises(ValueError, match="own name"):
        model.marginal([0]).log_prob(frame)


def test_a_vector_s_name_sampling_weights_its_elements():
    model = pgmm.PenalizedGMM(4, 1, columns=["w", *ELEMENTS])
    assert model.marginal("e").columns == ELEMENTS
    assert model.condition("e", EMBEDDED).mean.shape == (60, 1)


def test_an_engine_matches_later_frames_to_the_first():
    named, plain = (pgmm.StochasticEM(pgmm.PenalizedGMM(2, 1)) for _ in range(2))
    with pytest.raises(ValueError, match="2 columns"):
        named.step(PLAIN)
    for frame in (PLAIN, PLAIN.select(["b", "w", "a"])) * 4:
        named.step(frame, "w")
        plain.step(X[:, :2], WEIGHTS)
    assert named.model.columns == ["a", "b"]
    assert_close(named.model.covariances, plain.model.covariances)


def test_numbers_held_as_objects_are_scored():
    model = pgmm.fit(X, 1)
    assert_close(model.log_prob(pd.DataFrame(X.numpy(), columns=list("abc"), dtype=object)), model.log_prob(X))


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"a": ["1.5", 2, None]}),
        pd.DataFrame({"a": [" 1.5", "2e0", None]}),
        pd.DataFrame({"a": [1.5, 2, pd.NA]}),
        pd.DataFrame({"a": pd.Categorical([1.5, 2, None])}),
        pl.DataFrame({"a": ["1.5", "2", None]}, {"a": pl.Categorical}),
        pa.table({"a": pa.array(["1.5", "2", None], pa.large_string())}),
    ],
)
def test_a_named_column_may_spell_its_numbers(frame):
    np.testing.assert_array_equal(values_of(frame, ["a"]), [[1.5], [2], [np.nan]])


@each_library
@pytest.mark.parametrize("cell", ["1,234", date(2024, 1, 2)])
def test_a_frame_s_text_is_not_guessed_at(convert, cell):
    with pytest.raises(ValueError, match=r"column 'a' holds (text|date)"):
        values_of(convert(pa.table({"a": [cell]})), ["a"])


@pytest.mark.parametrize("index", [["patient"], ["patient", "site"]])
@pytest.mark.parametrize("form", ["table", "path", "dataset"])
def test_a_named_pandas_index_is_no_feature(form, index, tmp_path):
    frame = PLAIN.to_pandas().assign(patient=np.arange(60) * 7.5, site="x").set_index(index)[["a", "b"]]
    frame.to_parquet(path := tmp_path / "rows.parquet")
    forms = {"table": pa.table(frame), "path": path, "dataset": pyarrow.dataset.dataset(path)}
    with pytest.warns(UserWarning, match="out 'patient'.*index"):
        model = pgmm.fit(forms[form], 1)
    assert model.columns == ["a", "b"]
    assert_close(values_of(forms["table"], ["patient"])[:, 0], torch.arange(60.0).double() * 7.5)  # unless it is named


@pytest.mark.parametrize("is_streamed", [False, True])
def test_a_hugging_face_column_is_data(is_streamed):
    data = datasets.Dataset.from_dict({"e": X.tolist(), "a": X[:, 0].tolist(), "in": [{"e": v} for v in X.tolist()]})
    data = data.to_iterable_dataset() if is_streamed else data.with_format("torch")
    for column, values in ((data["e"], X), (data["in"]["e"], X), (data["a"], X[:, :1])):
        model = pgmm.fit(column, 1)
        assert_close(model.means[0], values.mean(0))
        assert_close(model.log_prob(column), model.log_prob(values))


@pytest.mark.parametrize("kind", [scipy.sparse.csr_matrix, scipy.sparse.coo_array, scipy.sparse.csc_array])
def test_a_sparse_matrix_is_made_dense_in_blocks(kind):
    dense = X.relu()
    matrix, model = kind(dense.numpy()), pgmm.fit(dense, 2)
    for data in (matrix, [kind(part.numpy()) for part in dense.split(25)]):
        assert_close(pgmm.fit(data, 2).means, model.means)
    assert_close(model.log_prob(matrix), model.log_prob(dense))
    wide = kind(([1.0], ([0], [0])), shape=(2**10, 2**11))
    assert [len(block) for block in frames.blocks_of(wide)] == [512, 512]
    assert [len(batch) for batch in open_source(wide, None, "error", 0).batches(None)] == [512, 512]


def test_blocks_are_scored_in_turn_and_errors_count_rows_from_the_top():
    model, score = pgmm.fit(X, 1), in_blocks(pgmm.PenalizedGMM.log_prob)
    table = pa.table(dict(zip("abc", X.T.numpy(), strict=True)))
    assert_close(score(model, table.to_reader(25)), model.log_prob(X))
    with pytest.raises(ValueError, match="Row 57, column 0"):
        score(model, table.set_column(0, "a", [[1.0] * 57 + [None] * 3]).to_reader(25))


def test_a_parquet_dataset_gives_what_arrow_would(tmp_path):
    PLAIN.to_pandas().assign(day=np.arange(60) // 20).to_parquet(tmp_path, partition_cols=["day"])
    pyarrow.parquet.write_table(pa.table({"a": pa.array([1], pa.int8())}), tmp_path / "day=2" / "z.parquet")
    whole = pyarrow.dataset.dataset(tmp_path, partitioning="hive")
    encoded = pyarrow.dataset.HivePartitioning.discover(infer_dictionary=True)
    others = [whole.filter(pyarrow.dataset.field("w") > 1), pyarrow.dataset.dataset(tmp_path, partitioning=encoded)]
    for data in (
        whole,
        whole.scanner(["b"]),
        pyarrow.dataset.dataset(tmp_path, pa.schema({"a": pa.float64()})),
        *others,
    ):
        assert pa.Table.from_batches(lazy.frames_in(data)).to_pydict() == data.to_table().to_pydict()


@pytest.mark.parametrize("library", ["Arrow", "DuckDB"])
def test_a_large_row_group_is_not_read_whole(library, tmp_path):
    table = pa.table({"a": np.random.default_rng(0).random(2**20)})
    pyarrow.parquet.write_table(table, path := str(tmp_path / "rows.parquet"), use_dictionary=False)
    data = pyarrow.dataset.dataset(path) if library == "Arrow" else pytest.importorskip("duckdb").read_parquet(path)
    before, source = pa.total_allocated_bytes(), open_source(data, None, "error", 0)
    held = [pa.total_allocated_bytes() - before for _ in source.batches(None)]
    assert source.is_file and max(held) < table.nbytes / 2 and sum(map(len, source.batches(None, 1))) == len(table)


def test_a_sparse_tensor_is_refused_by_name():
    with pytest.raises(ValueError, match="sparse"):
        pgmm.select(X.to_sparse())
