"""Text files as people save them."""

import bz2
import csv
import gzip
import io
import lzma
import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_pgmm.data.files import Table
from torch_pgmm.data.files import text as text_module

NAN = float("nan")
CLEAN = "a,b\n1.5,-2\n1234.25,4\n"
OTHER_DIGITS = [
    [*range(0xFF10, 0xFF1A), "\N{FULLWIDTH FULL STOP}"],
    [*range(0x660, 0x66A), "\N{ARABIC DECIMAL SEPARATOR}"],
    [*range(0x966, 0x970), "."],  # Devanagari
]
VALUES = [[1.5, -2], [1234.25, 4]]


def read(table):
    return np.concatenate([block.values for block in table.blocks()])


@pytest.fixture
def table(tmp_path):
    def make(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return Table(path, **options)

    return make


@pytest.fixture
def short_spans(monkeypatch):
    """Make a few thousand rows cross as many span borders as millions would."""
    monkeypatch.setattr(text_module, "SPAN_CHARACTERS", 4096)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.rstrip(),
        CLEAN + "\x1a",
        f"```csv\n{CLEAN}```",
        f'Here are the "2" rows:\n\n~~~\n{CLEAN}\n~~~\n\n"Column b, 3 and 4, is in metres.\n',
        *(CLEAN.translate(dict(zip(b"0123456789.", signs, strict=True))) for signs in OTHER_DIGITS),
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", ",\n")),
        *(CLEAN.replace(",", mark) for mark in (";", "\t", "|", " ", " , ", ",\t", " \t  ")),
        gzip.compress(CLEAN.encode("utf-16"), mtime=0),
        bz2.compress(CLEAN.encode()),
        lzma.compress(CLEAN.encode()),
        "a;b\n1,5;-2\n1.234,25;4\n",
        "a b\n1,5 -2\n1234,25 4\n",
        'a,b\n"1,5",-2\n"1234,25",4\n',
        'a,b\n1.5,-2\n"1,234.25",4\n',
        "a;b\n1,5;\N{MINUS SIGN}2\n1\N{NO-BREAK SPACE}234,25;+4\n",
        "a;b\n0.15D1;-2\n1'234.25;4\n",
        "sep=:\na:b\n1.5:-2\n1234.25:4\n",
        '"a", "b"\n" 1.5 ", "-2"\n"1234.25" ,"4"\n',
        "     a   b\n   1.5  -2  \n1234.25  4\n",
        "a,b\n1.5,-2,\n1234.25,4,\n",
        "a,b\n1.5,-2\n1234.25,4,,\n",
        "a,b,\n1.5,-2\n1234.25,4\n",
        "\n\na,b\n\n1.5,-2\n,\n  \n,,,\n1234.25,4\n,\n",
        "a,b\n1.5,-2\n,\n1234.25,4\n",
        "My results\n" + CLEAN,
        "Results,\n,\n" + CLEAN,
        "Author,Ann\nYear,2020\n\n" + CLEAN,
        "# one, two\n# three\n" + CLEAN + "# end\n",
        "# a b\n1.5 -2\n1234.25 4\n",
        ",a,b\n0,1.5,-2\n1,1234.25,4\n",
        "Unnamed: 0,a,b\n0,1.5,-2\n1,1234.25,4\n",
        '"a" "b"\n"1" 1.5 -2\n"2" 1234.25 4\n',
        ";;; x, y\n\na,b\n\nSKY,1.5,-2\nSKY,1234.25,4\n",
        'a,note,b\n1.5,"two\nlines, ""quoted""",-2\n1234.25,5" disk,4\n',
        "a,day,gap,b\n1.5,2024-01-02 10:00,,-2\n1234.25,2024-01-03 11:00,NA,4\n",
    ],
)
def test_same_values_as_the_clean_file(table, content):
    opened = table(content)
    assert opened.columns == ["a", "b"]
    assert opened.has_names
    assert read(opened).tolist() == VALUES


@pytest.mark.parametrize(
    ("content", "options", "columns", "values"),
    [
        ("1,5\n2,25\n", {}, ["x0", "x1"], [[1, 5], [2, 25]]),
        ("1,5\n2,25\n", {"decimal": ","}, ["x0"], [[1.5], [2.25]]),
        ("1,5;2\n3;4,5\n", {}, ["x0", "x1"], [[1.5, 2], [3, 4.5]]),
        ("Title\n1.5,2.5\n3.5,4.5\n", {}, ["x0", "x1"], [[1.5, 2.5], [3.5, 4.5]]),
        ("cat,1,2\ndog,3,4\n", {}, ["x1", "x2"], [[1, 2], [3, 4]]),
        ("NA,NA\n1,2\n", {}, ["x0", "x1"], [[NAN, NAN], [1, 2]]),
        ("x\n1,5\n2\n", {"decimal": ","}, ["x"], [[1.5], [2]]),
        ('x\n"1,5"\n2\n', {}, ["x"], [[1.5], [2]]),
        ("body mass\n1\n2\n", {}, ["body mass"], [[1], [2]]),
        ('x\n1\nNA\n""\n\n  \n2\n', {}, ["x"], [[1], [NAN], [NAN], [2]]),
        ("a,b\nNA,null\n1,2\n?,#N/A\n", {}, ["a", "b"], [[NAN, NAN], [1, 2], [NAN, NAN]]),
        ("a,t\n,u\n1,v\n", {}, ["a"], [[NAN], [1]]),
        ("a,b\n1,\n2,\n", {"columns": ["b", "a"]}, ["b", "a"], [[NAN, 1], [NAN, 2]]),
        ("a,a,,a.1\n1,2,3,4\n", {}, ["a", "a.2", "x2", "a.1"], [[1, 2, 3, 4]]),
        (",b\n1.5,2\n", {}, ["x0", "b"], [[1.5, 2]]),
        ("=1+1,$x_{$\n1,2\n", {}, ["=1+1", "$x_{$"], [[1, 2]]),
        ("% fat,b\n1,2\n", {}, ["% fat", "b"], [[1, 2]]),
        ("#,b\n1,2\n", {}, ["#", "b"], [[1, 2]]),
        ("PAR1,b\n1,2\n", {}, ["PAR1", "b"], [[1, 2]]),
        (",0,1\n0,5,6\n1,7,8\n", {}, ["0", "1"], [[5, 6], [7, 8]]),
        ("0,1\n.5,.25\n", {}, ["0", "1"], [[0.5, 0.25]]),
        ("0,1\n5,6\n", {}, ["x0", "x1"], [[0, 1], [5, 6]]),
        ("x,2020\n1,2\n", {"header": True}, ["x", "2020"], [[1, 2]]),
        ("2019,2020\n1,2\n", {"header": True}, ["2019", "2020"], [[1, 2]]),
        ("a;b\n1.234;2\n", {"decimal": ","}, ["a", "b"], [[1234, 2]]),
        ("a\tb\n1.234\t2,5\n", {"columns": ["a"]}, ["a"], [[1234]]),
        ("a\tb\n1.234\t2\n", {}, ["a", "b"], [[1.234, 2]]),
        ("größe,b\n1,2\n".encode("cp1252"), {}, ["größe", "b"], [[1, 2]]),
        ("вес,b\n1,2\n".encode("cp1251"), {"encoding": "cp1251"}, ["вес", "b"], [[1, 2]]),
        ("größe,t\n1,".encode() + b"x\xff\0\n", {}, ["größe"], [[1]]),
        ("who,a\nTotal,1\nAnn,2\nTotal,3\n", {}, ["a"], [[1], [2], [3]]),
    ],
)
def test_names_and_values(table, content, options, columns, values):
    opened = table(content, **options)
    assert opened.columns == columns
    np.testing.assert_array_equal(read(opened), values)
    assert opened.n_missing == np.isnan(values).sum()


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "no data rows"),
        ("a,b\n,\n", {}, "no data rows"),
        ("a,b\nx,y\n\nz,w\n", {}, "no numeric column"),
        ("a,b\n1,oops\n3,4\n", {}, "line 2, column 'b': 'oops'"),
        ("a,b\n1,2\n\n3,oops\n", {}, "line 4, column 'b': 'oops'"),
        ("a,b\n1,2\n2,3\n" + "3,low\n" * 30, {}, "line 4, column 'b': 'low'"),
        ('t,b\n"x\ny",2\nz,-inf\n', {}, "line 4, column 'b': the value is infinite"),
        ("a,b\n1,1e999\n", {}, "line 2, column 'b': the value is infinite"),
        ("a,b\n1,2.5-\n", {}, "line 2, column 'b'.*negative"),
        ("a,b\n1,12%\n", {}, "line 2, column 'b'.*unit"),
        ("a,b\n1,2\n3", {}, "line 3: has 1 field"),
        ("a,b\n1\n2,3\n", {}, "line 2: has 1 field"),
        ("1,2\n3,4,5\n6,7,8\n", {}, "line 1: has 2 field"),
        ("a,b\n1,2\n3,4,5\n6,7\n", {}, "line 3: has 3 field"),
        ("a,b,c\n1,2\n3,4\n", {}, "line 2: has 2 field"),
        ("a,b\n1.5,2,3\n4.5,5,6\n", {}, "line 2: has 3 field"),
        ('a,t\n1,x\n2,"y\n3,z\n', {}, "line 3: has a quote"),
        ('a,t\n1,x\n2,"y\n3,"z\n4,w\n', {}, "line 3: has a quote"),
        ("x,2020\n1,2\n", {}, "line 1: .*--header"),
        ("a,b\nkg,cm\n1,2\n", {}, "lines 1 and 2"),
        ("x\noops\n1\n2\n", {}, "lines 1 and 2.*'oops'"),
        ("x\n1,5\n2,5\n", {}, "line 2: '1,5'.*--decimal"),
        ('a,b\n"1,234",2\n', {}, "line 2, column 'a'.*ambiguous.*--decimal"),
        ("a;b\n1.234;2\n", {}, "line 2, column 'a'.*ambiguous"),
        ("a;b\n1,5;2,5\n1.5;3\n", {}, "line 3, column 'a'.*decimal mark ','"),
        ("who,a\nAnn,1\nBo,2\nTotal,3\n", {}, "line 4: 'Total'"),
        ("a,w\n1,1\n2,-1\n", {"weight_column": "w"}, "line 3, column 'w': the weight is -1"),
        ("a,w\n1,1\n2,\n", {"weight_column": "w"}, "line 3, column 'w': the weight is missing"),
        ("a,w\n1,inf\n", {"weight_column": "w"}, "line 2, column 'w': the weight is inf"),
        (CLEAN, {"columns": ["z"]}, "'z'; --columns can name 'a', 'b'"),
        (CLEAN, {"exclude": ["z"]}, "'z'; --exclude can name 'a', 'b'"),
        (CLEAN, {"weight_column": "z"}, "'z'; --weight-column"),
        (CLEAN, {"id_column": "z"}, "'z'; --id-column"),
        (CLEAN, {"columns": ["a", "a"]}, "repeats 'a'"),
        (CLEAN, {"encoding": "nope"}, "--encoding"),
        (CLEAN, {"delimiter": "::"}, "--delimiter"),
        (CLEAN, {"decimal": ";"}, "--decimal"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], {}, "cut short"),
        (bytes(range(256)) * 4, {}, "is not text"),
    ],
)
def test_errors_are_one_line_and_name_the_place(table, content, options, message):
    with pytest.raises(ValueError, match=message) as caught:
        read(table(content, **options))
    assert "data.csv" in str(caught.value)
    assert "\n" not in str(caught.value)


def test_notices_tell_what_was_guessed_and_left_out(table):
    notices = table("Survey\n,città,gap,a\n0,Rome,,1\n1,Pisa,,2\n".encode("cp1252")).notices
    for notice, expected in zip(notices, ["cp1252", "'Survey'", "index", "'città'", "'gap'"], strict=True):
        assert expected in notice
    assert table(CLEAN).notices == []


def test_ids_and_weights(table):
    opened = table('id,a,w\n007,1,.5\nNA,2,0\n"x,y",,3\n,4,1\n', id_column="id", weight_column="w")
    (block,) = opened.blocks()
    assert opened.columns == ["a"]
    assert block.ids == ["007", "NA", "x,y", ""]
    assert block.weights.tolist() == [0.5, 0, 3, 1]


@pytest.mark.usefixtures("short_spans")
class TestFarIntoTheFile:
    @pytest.mark.parametrize("tail", ["2.5,3", "2,5;3", "2.5\t3"])
    def test_integers_turn_into_decimals(self, table, tail):
        mark = tail[-2]
        values = read(table(f"a{mark}b\n" + f"1{mark}2\n" * 5000 + tail))
        assert values.tolist() == [[1, 2]] * 5000 + [[2.5, 3]]

    def test_an_empty_column_fills(self, table):
        opened = table("a,b\n" + "1,\n" * 5000 + "2,3\n")
        assert read(opened)[-1].tolist() == [2, 3]
        assert opened.n_missing == 5000

    @pytest.mark.parametrize("row", ["1,oops", "1", "1,inf", '1,"2'])
    def test_errors_keep_count_of_lines(self, table, row):
        with pytest.raises(ValueError, match=r"line 10002\b"):
            read(table("a,b\r\n" + "1,2\r\n\r\n" * 5000 + row + "\r\n3,4\r\n"))

    def test_quoted_line_breaks_at_span_borders(self, table):
        opened = table("a,t\n" + "".join(f'{i},"x\n7,y\n"\n' for i in range(3000)))
        assert read(opened)[:, 0].tolist() == list(range(3000))


@pytest.mark.parametrize(("name", "n_rows"), [("segmentation.data", 210), ("segmentation.test", 2100)])
def test_uci_segmentation(name, n_rows):
    path = Path(os.environ.get("PGMM_DATA_DIR", "")) / name
    if not path.exists():
        pytest.skip("PGMM_DATA_DIR does not hold the UCI files")
    opened = Table(path)
    expected = np.loadtxt(path, delimiter=",", skiprows=5, usecols=range(1, 20))
    assert (opened.columns[0], opened.columns[-1]) == ("REGION-CENTROID-COL", "HUE-MEAN")
    assert len(expected) == n_rows
    np.testing.assert_array_equal(read(opened), expected)


@settings(derandomize=True, deadline=None, database=None, max_examples=150)
@given(
    rows=st.integers(1, 4).flatmap(
        lambda d: st.lists(st.lists(st.floats(allow_infinity=False), min_size=d, max_size=d), max_size=12)
    ),
    marks=st.sampled_from([",.", ",,", ";,", ";.", "\t.", "\t,", "|.", " ."]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    n_rows=st.integers(1, 5),
)
def test_round_trip(tmp_path_factory, rows, marks, line_end, quoting, encoding, n_rows):
    delimiter, decimal = marks
    width = len(rows[0]) if rows else 2
    rows = [*rows, [0.5] * width]  # settles the decimal mark, and leaves no column empty
    names = [f"é{i}" for i in range(width)]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator=line_end, quoting=quoting)
    writer.writerow(["id", *names])
    writer.writerows([f"{i:03}", *(repr(v).replace(".", decimal) for v in row)] for i, row in enumerate(rows))
    path = tmp_path_factory.getbasetemp() / "round-trip.txt"
    path.write_bytes(text.getvalue().encode(encoding))

    opened = Table(path, id_column="id")
    blocks = list(opened.blocks(n_rows))
    assert opened.columns == names
    assert all(len(block.values) == n_rows for block in blocks[:-1])
    assert [cell for block in blocks for cell in block.ids] == [f"{i:03}" for i in range(len(rows))]
    np.testing.assert_array_equal(np.concatenate([block.values for block in blocks]), rows)


def test_dashes_under_the_header_may_be_units(tmp_path):
    (path := tmp_path / "rows.csv").write_text("name,a,b\n,-,-\nx,1,2\ny,3,4\n")
    assert "dashes in line 2" in Table(path).notices[0]


def test_a_fence_ends_a_long_table_and_keeps_the_line_numbers(table):
    rows = "1.5\n" * 300_000
    assert read(table(f"```\n{rows}```\n7\n")).shape == (300_000, 1)
    with pytest.raises(ValueError, match="line 5, column 'b'"):
        read(table("Text\n```\na,b\n1,2\n3,4%\n```"))
    with pytest.raises(ValueError, match="line 4: has 1 field"):
        read(table(f"{CLEAN}```\n5,6\n"))
    with pytest.raises(ValueError, match="several fenced blocks"):
        read(table(f"```\n{CLEAN}```\nAnd:\n```\n{CLEAN}```\n"))


def test_a_fence_in_a_cell_is_text(table):
    content = 'a,answer\n1,"Run\n```\nls\n```\n"\n2,none\n'
    for text in (content, f"```\n{content}```\n"):
        assert read(table(text)).tolist() == [[1], [2]]


def test_only_decimal_digits_are_respelled_and_ids_stay(table):
    seven = "\N{FULLWIDTH DIGIT SEVEN}"
    (block,) = table(f"id,a\n{seven},{seven}\n", id_column="id").blocks()
    assert (block.ids, block.values.tolist()) == ([seven], [[7]])
    with pytest.raises(ValueError, match="line 4"):
        read(table(f"a\n{seven}\n2\n10\N{SUPERSCRIPT TWO}\n"))
