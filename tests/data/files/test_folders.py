"""Partitioned folders, and the shards that processes read."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import torch_pgmm as pgmm
from torch_pgmm.cli import main
from torch_pgmm.data.files import Table

FRAME = pd.DataFrame({"a": np.arange(120) / 7, "day": np.arange(120) // 10 + 1, "site": ["007"] * 119 + ["a/b c"]})


def read(table, **options):
    return np.concatenate([block.values for block in table.blocks(**options)])


@pytest.mark.parametrize("writer", ["pandas", "polars"])
def test_partitions_are_read_in_order_and_their_keys_are_columns(tmp_path, writer):
    if writer == "pandas":
        FRAME.to_parquet(tmp_path, partition_cols=["day", "site"])
    else:  # which keeps the keys in the files too
        pl.from_pandas(FRAME).write_parquet(tmp_path, partition_by=["day", "site"])
    for junk in ("_SUCCESS", "day=1/.part.crc", "_temporary/0/part.csv", "notes/a.csv"):
        (tmp_path / junk).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / junk).write_text("a\n1\n")
    table = Table(tmp_path)
    assert read(table).tolist() == FRAME[["a"]].to_numpy().tolist()
    assert "skipped 'notes'" in table.notices[0]
    assert "left out 'day', 'site' (the key of a partition)" in table.notices[1]
    (block,) = Table(tmp_path, columns=["day"], weight_column="day", id_column="site").blocks()
    assert block.values[:, 0].tolist() == block.weights.tolist() == FRAME.day.tolist()
    assert block.ids == FRAME.site.tolist()


def test_a_null_key_and_partitions_of_text(tmp_path):
    pd.DataFrame({"a": [0.5, 1.5], "k": ["1", None]}).to_parquet(tmp_path / "p", partition_cols=["k"])
    np.testing.assert_array_equal(read(Table(tmp_path / "p", columns=["k", "a"])), [[1, 0.5], [np.nan, 1.5]])
    for day in (1, 2):
        (tmp_path / f"day={day}").mkdir()
        (tmp_path / f"day={day}" / "part.csv").write_text(f"a\n{day}\n")
    assert read(Table(tmp_path)).tolist() == [[1], [2]]
    (tmp_path / "own.csv").write_text("a\n9\n")
    assert read(Table(tmp_path)).tolist() == [[9]]


@pytest.mark.parametrize("n_ranks", [2, 3, 20])
@pytest.mark.parametrize("layout", ["partitions", "row groups", "text files"])
def test_shards_add_up_to_the_table(tmp_path, layout, n_ranks):
    if layout == "partitions":
        FRAME[["a", "day"]].to_parquet(tmp_path, partition_cols=["day"])
    elif layout == "row groups":
        FRAME[["a"]].to_parquet(tmp_path / "t.parquet", row_group_size=10)
    else:
        for day, part in FRAME.groupby("day"):
            part[["a"]].to_csv(tmp_path / f"{day:02}.csv", index=False)
    table = Table(tmp_path)
    shards = [[block.values for block in table.blocks(shard=table.shard(rank, n_ranks))] for rank in range(n_ranks)]
    assert [value for shard in shards for block in shard for value in block[:, 0]] == FRAME.a.tolist()
    assert max(sum(map(len, shard)) for shard in shards) <= 120 / n_ranks + 10


@pytest.mark.parametrize("n_ranks", [2, 3, 20])
def test_a_large_npy_file_is_divided(tmp_path, n_ranks):
    np.save(tmp_path / "t.npy", values := np.arange(3_000_000, dtype="f4"))
    table = Table(tmp_path)
    shards = [[block.values for block in table.blocks(shard=table.shard(rank, n_ranks))] for rank in range(n_ranks)]
    assert np.array_equal(np.concatenate([block[:, 0] for shard in shards for block in shard]), values)
    assert max(sum(map(len, shard)) for shard in shards) <= len(values) * (1 / n_ranks + 0.15)


def test_a_shard_reads_nothing_else_and_counts_rows_from_the_top(tmp_path):
    for name, values in (("1", [0.5] * 4), ("2", [1.5, 2.5, 3.5, np.nan])):
        pd.DataFrame({"a": values}).to_parquet(tmp_path / f"{name}.parquet", row_group_size=2)
    table = Table(tmp_path)
    first, second, last = table.shard(0, 2), table.shard(1, 2), table.shard(3, 4)
    (tmp_path / "1.parquet").write_bytes(b"")
    assert len(read(table, shard=second)) == 4
    with pytest.raises(ValueError, match=r"2\.parquet, row 4, column 'a': the value is missing"):
        read(table, shard=last, allow_missing=False)
    with pytest.raises(ValueError, match=r"1\.parquet: is a damaged"):
        read(table, shard=first)


def test_a_table_that_is_mostly_one_part_has_no_shards(tmp_path):
    FRAME.to_csv(tmp_path / "1.csv", index=False)
    FRAME[:5].to_csv(tmp_path / "2.csv", index=False)
    assert Table(tmp_path).shard(0, 2) is None


def test_a_delta_table_gets_a_notice(tmp_path):
    FRAME[["a"]].to_parquet(tmp_path / "part.parquet")
    (tmp_path / "_delta_log").mkdir()
    assert "deleted rows may count" in Table(tmp_path).notices[0]


def test_predictions_are_not_written_into_a_partition(tmp_path, capsys):
    FRAME[["a", "day"]].to_parquet(tmp_path / "rows", partition_cols=["day"])
    pgmm.PenalizedGMM(1, 1).save(tmp_path / "model")
    command = ["predict", str(tmp_path / "model"), str(tmp_path / "rows"), "--out"]
    assert main([*command, str(tmp_path / "rows" / "day=1" / "scores.csv")]) == 2
    assert "would become part of the input" in capsys.readouterr().err
    assert main([*command, str(tmp_path / "rows" / "results" / "scores.csv")]) == 0


def test_files_that_describe_the_data_hide_no_partition(tmp_path):
    FRAME[["a", "day"]].to_parquet(tmp_path, partition_cols=["day"])
    for name in ("_manifest.json", "_stats.csv", "dataset_info.json", "LICENSE", "day=1/_commit.txt"):
        (tmp_path / name).write_text("a\n1\n")
    table = Table(tmp_path)
    assert read(table)[:, 0].tolist() == FRAME.a.tolist() and "'_manifest.json', '_stats.csv'" in table.notices[0]
    (tmp_path / "own").mkdir()
    (tmp_path / "own" / "_rows.csv").write_text("a\n1\n")
    assert read(Table(tmp_path / "own")).tolist() == [[1]]
