"""Binary formats, folders, and the contract of `Table.blocks`."""

import datetime
import re
import tracemalloc
import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
import xlwt
from odf import opendocument
from odf import table as odf_table

from torch_pgmm.data.files import Table

WORKBOOKS = [".xlsx", ".xls", ".ods"]


def read(table):
    return np.concatenate([block.values for block in table.blocks()])


def save(path, values):
    frame = pa.table({f"x{i}": column for i, column in enumerate(values.T)})
    if path.suffix == ".npy":
        np.save(path, values)
    elif path.suffix == ".parquet":
        pq.write_table(frame, path, row_group_size=max(37, len(values) // 2))
    elif path.suffix in WORKBOOKS:
        save_sheets(path, Sheet=[frame.column_names, *values.tolist()])
    else:
        pyarrow.csv.write_csv(frame, path)
    return path


def save_sheets(path, **sheets):
    {".xlsx": save_xlsx, ".xls": save_xls, ".ods": save_ods}[path.suffix](path, sheets)
    return path


def save_xls(path, sheets):
    book, day_style = xlwt.Workbook(), xlwt.easyxf(num_format_str="YYYY-MM-DD")
    for title, rows in sheets.items():
        sheet = book.add_sheet(title)
        for i, row in enumerate(rows):
            for j, cell in enumerate(row):
                sheet.write(i, j, cell, *[day_style] * isinstance(cell, datetime.date))
    book.save(path)


def save_ods(path, sheets):
    book = opendocument.OpenDocumentSpreadsheet()
    for title, rows in sheets.items():
        book.spreadsheet.addElement(sheet := odf_table.Table(name=title))
        for row in rows:
            sheet.addElement(line := odf_table.TableRow())
            for cell in row or [None]:
                stored = {
                    str: {"valuetype": "string", "stringvalue": cell},
                    datetime.date: {"valuetype": "date", "datevalue": str(cell)},
                    type(None): {},
                }
                line.addElement(odf_table.TableCell(**stored.get(type(cell), {"valuetype": "float", "value": cell})))
    book.save(path)


def save_xlsx(path, sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)


@pytest.mark.parametrize("suffix", [".csv", ".npy", ".parquet", *WORKBOOKS])
@pytest.mark.parametrize("n_rows", [1, 30, 100, 1000])
def test_blocks_are_exact_and_can_be_read_again(tmp_path, suffix, n_rows):
    values = np.random.default_rng(0).uniform(size=(100, 4)).round(6)
    values[:, 1] = np.arange(100)
    table = Table(save(tmp_path / f"t{suffix}", values), columns=["x3", "x0"], weight_column="x2", id_column="x1")
    assert table.has_names == (suffix != ".npy")
    for _ in range(2):
        blocks = list(table.blocks(n_rows))
        assert [len(block.values) for block in blocks] == [min(n_rows, 100 - i) for i in range(0, 100, n_rows)]
        assert all(block.values.flags.c_contiguous and block.values.flags.writeable for block in blocks)
        np.testing.assert_array_equal(np.concatenate([block.values for block in blocks]), values[:, [3, 0]])
        np.testing.assert_array_equal(np.concatenate([block.weights for block in blocks]), values[:, 2])
        assert [float(cell) for block in blocks for cell in block.ids] == list(range(100))
        blocks[0].values[:] = 0


@pytest.mark.parametrize("suffix", [".npy", ".parquet"])
@pytest.mark.parametrize(("stored", "given"), [("f2", "f4"), ("f4", "f4"), ("f8", "f8"), ("i4", "f8")])
def test_precision_follows_the_file(tmp_path, suffix, stored, given):
    values = read(Table(save(tmp_path / f"t{suffix}", np.array([[1, 2], [3, 4]], stored))))
    assert values.dtype == given
    assert values.tolist() == [[1, 2], [3, 4]]


@pytest.mark.parametrize("suffix", [".npy", ".parquet"])
def test_gaps_and_infinities_in_binary_files(tmp_path, suffix):
    values = np.ones((50, 3))
    values[:, 2] = values[3, 0] = np.nan
    table = Table(save(tmp_path / f"t{suffix}", values))
    np.testing.assert_array_equal(read(table), values[:, :2])
    assert table.n_missing == 1
    assert "'x2' (empty)" in table.notices[0]
    values[44, 1] = np.inf
    with pytest.raises(ValueError, match=r"row 45, column 'x1'.*infinite"):
        read(Table(save(tmp_path / f"t{suffix}", values)))


@pytest.mark.parametrize("suffix", [".npy", ".parquet", *WORKBOOKS])
@pytest.mark.parametrize("share", [0.05, 0.9])
def test_a_truncated_file_is_an_error(tmp_path, suffix, share):
    path = save(tmp_path / f"t{suffix}", np.ones((50, 3)))
    path.write_bytes(path.read_bytes()[: int(path.stat().st_size * share)])
    with pytest.raises(ValueError, match=rf"^[^\n]*t{suffix}: is [^\n]*$"):
        read(Table(path))


@pytest.mark.parametrize("suffix", [".csv", ".npy", ".parquet"])
def test_reading_holds_a_small_part_of_the_file(tmp_path, monkeypatch, suffix):
    for name, size in [
        ("npy.CHUNK_CELLS", 4096),
        ("parquet.CHUNK_CELLS", 4096),
        ("text.SPAN_CHARACTERS", 65536),
    ]:
        monkeypatch.setattr(f"torch_pgmm.data.files.{name}", size)
    values = np.random.default_rng(0).normal(size=(1_000_000 if suffix == ".parquet" else 300_000, 2))
    table = Table(save(tmp_path / f"t{suffix}", values))
    before = pa.total_allocated_bytes()
    tracemalloc.start()
    try:
        peak = max(pa.total_allocated_bytes() + tracemalloc.get_traced_memory()[0] for _ in table.blocks(4096))
    finally:
        tracemalloc.stop()
    assert peak - before < values.nbytes / 2


@pytest.mark.parametrize(("shape", "dtype", "order"), [(-1, "f4", "C"), ((-1, 3), "i4", "F"), ((-1, 3), ">f8", "C")])
def test_npy_layouts(tmp_path, shape, dtype, order):
    array = np.arange(600_000).reshape(shape).astype(dtype, order)  # more than is read at once
    np.save(tmp_path / "t.npy", array)
    np.testing.assert_array_equal(read(Table(tmp_path / "t.npy")), array.reshape(len(array), -1))


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.array([{}, 1]), "pickled"),
        (np.ones((2, 2, 2)), "shape"),
        (np.ones(3, complex), "real numbers"),
        (np.ones((0, 3)), "no data rows"),
        (np.ones((3, 0)), "no numeric column"),
    ],
)
def test_npy_that_is_no_table(tmp_path, array, message):
    np.save(tmp_path / "t.npy", array)
    with pytest.raises(ValueError, match=message):
        Table(tmp_path / "t.npy")


def test_parquet_types(tmp_path):
    columns = {
        "big": [2**60 + 1, None],
        "money": [Decimal("1.10"), Decimal("2.30")],
        "typed": pa.array(["1.5", "NA"], pa.large_string()),
        "a.b": pa.array([3, 4]).dictionary_encode(),
        "day": [datetime.date(2024, 1, 2)] * 2,
        "flag": [True, False],
        "label": pa.array(["u", "v"]).dictionary_encode(),
        "list": [[1.0], [2.0, 3.0]],
        "__index_level_0__": [5, 9],
    }
    path = tmp_path / "t.parquet"
    pq.write_table(pa.table(columns), path)
    table = Table(path)
    assert table.columns == ["big", "money", "typed", "a.b"]
    np.testing.assert_array_equal(read(table), [[2.0**60, 1.1, 1.5, 3], [np.nan, 2.3, np.nan, 4]])
    assert "'day', 'flag', 'label' (text" in table.notices[1]
    assert "'list' (lists that" in table.notices[2]
    assert read(Table(path, columns=["flag"])).tolist() == [[1], [0]]
    with pytest.raises(ValueError, match="column 'day': holds date32"):
        read(Table(path, columns=["day"]))


def test_parquet_with_repeated_names(tmp_path):
    pq.write_table(pa.table([[1], [2]], names=["a", "a"]), tmp_path / "t.parquet")
    assert read(Table(tmp_path / "t.parquet", columns=["a.1", "a"])).tolist() == [[2, 1]]


@pytest.mark.parametrize("suffix", WORKBOOKS)
def test_workbook_as_people_lay_it_out(tmp_path, suffix):
    day = datetime.date(2024, 1, 2)
    rows = [["Report"], [], ["id", "=1+1", "day", "b"], ["007", 1.234, day, "2,5"], [], [8, -3, day]]
    path = save_sheets(tmp_path / f"t{suffix}", Notes=[["Hello"]], Data=[[None, *row] for row in rows], More=[[9]])
    table = Table(path, id_column="id")
    (block,) = table.blocks()
    assert table.columns == ["=1+1", "b"]
    assert block.ids == ["007", "8"]
    np.testing.assert_array_equal(block.values, [[1.234, 2.5], [-3, np.nan]])
    assert "sheet 'Data'" in table.notices[0]
    assert read(Table(path, sheet="More")).tolist() == [[9]]
    with pytest.raises(ValueError, match="'Notes', 'Data', 'More'"):
        Table(path, sheet="Nope")


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (["z", "#DIV/0!"], "row 4, column 'b'"),
        (["z", "=B2"], "row 4, column 'b'"),
        (["Total", 6], "row 4: 'Total'"),
    ],
)
def test_workbook_errors_name_the_row(tmp_path, row, message):
    with pytest.raises(ValueError, match=message):
        read(Table(save_sheets(tmp_path / "t.xlsx", Sheet=[["a", "b"], ["x", 2], ["y", 4], row])))


def test_a_formula_gives_its_saved_result(tmp_path):
    unsaved = save_sheets(tmp_path / "unsaved.xlsx", Sheet=[["a", "b"], [1, 2], [3, "=A3+4"]])
    # openpyxl cannot write results, so put one in as a spreadsheet program would.
    with zipfile.ZipFile(unsaved) as source, zipfile.ZipFile(tmp_path / "t.xlsx", "w") as target:
        for name in source.namelist():
            target.writestr(name, re.sub(rb"</f><v ?(/>|></v>)", b"</f><v>7</v>", source.read(name)))
    assert read(Table(tmp_path / "t.xlsx")).tolist() == [[1, 2], [3, 7]]


def test_folder_is_read_in_name_order_and_matched_by_name(tmp_path):
    (tmp_path / "2.csv").write_text("b;a\n4,5;3\n")
    (tmp_path / "1.csv").write_text("a,b\n1,\n")
    (tmp_path / "3.csv").write_text("a,b\n")
    pq.write_table(pa.table({"a": [5], "b": [6]}), tmp_path / "4.parquet")
    for name in ("_SUCCESS", ".hidden.csv", "README.md"):
        (tmp_path / name).write_text("not data")
    table = Table(tmp_path)
    assert [len(block.values) for block in table.blocks(2)] == [2, 1]
    np.testing.assert_array_equal(read(table), [[1, np.nan], [3, 4.5], [5, 6]])


def test_folder_whose_files_disagree(tmp_path):
    (tmp_path / "1.csv").write_text("a,b\n1,2\n")
    (tmp_path / "2.csv").write_text("a,c\n3,4\n")
    with pytest.raises(ValueError, match=r"2\.csv.*1\.csv in 'b', 'c'"):
        Table(tmp_path)
    assert read(Table(tmp_path, columns=["a"])).tolist() == [[1], [3]]
    assert read(Table(tmp_path, exclude=["b", "c"])).tolist() == [[1], [3]]


def test_missing_path_and_empty_folder(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"nope\.csv"):
        Table(tmp_path / "nope.csv")
    with pytest.raises(ValueError, match="no data files"):
        Table(tmp_path)
