"""Text files in every dialect: each reads back the same, or is refused with the cause."""

import bz2
import contextlib
import gzip
import lzma

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from ngdag_jax.core.errors import DataWarning, InputError
from ngdag_jax.core.settings import ModelSettings
from ngdag_jax.data.building import build_problem
from ngdag_jax.data.readers.cells import kind_of
from ngdag_jax.data.readers.reading import load_table, read_table

pytestmark = pytest.mark.filterwarnings("error")
SEEDED = settings(derandomize=True, deadline=None, database=None, max_examples=250)
CLEAN = {"a": [1.5, 2.25, -3.0], "b": [4.0, 0.5, 6.125], "c": [7.0, 8.5, 1e-5]}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("reading") / "table.txt"

    def save(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


NAMES = (
    st.text("abcXYZ019éüß _.-+=()%<>$\"',;|#", min_size=1, max_size=8)
    .map(str.strip)
    .filter(lambda name: kind_of(name) == "text" and not name.startswith("#"))
)
VALUES = st.one_of(
    st.floats(allow_nan=False, allow_infinity=False),
    st.integers(-(10**6), 10**6).map(lambda number: number / 100),
    st.integers(-5, 5000).map(float),
)


@st.composite
def tables(draw):
    names = draw(st.lists(NAMES, min_size=2, max_size=6, unique=True))
    row = st.lists(VALUES, min_size=len(names), max_size=len(names))
    frame = pd.DataFrame(draw(st.lists(row, min_size=3, max_size=8)), columns=names)
    # One fraction that shows the decimal mark, and tells the first row from a header of numbers.
    frame.iloc[0, -1] = 0.25
    if draw(st.booleans()):
        frame.iloc[1, draw(st.integers(0, len(names) - 1))] = np.nan
    return frame


@SEEDED
@given(
    frame=tables(),
    separator=st.sampled_from([",", ";", "\t", "|", " ", "   ", ", "]),
    decimal=st.sampled_from(".,"),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    heading=st.sampled_from(["plain", "none", "pandas", "write.csv", "write.table"]),
    title=st.sampled_from([None, "Results", "# made by a machine, in 2024"]),
    quote_all=st.booleans(),
    empty_rows=st.booleans(),
    final_newline=st.booleans(),
)
def test_any_dialect_reads_back_the_same(
    saved, frame, separator, decimal, newline, encoding, heading, title, quote_all, empty_rows,
    final_newline,
):  # fmt: skip
    def line(cells):
        def written(cell):
            needs_quotes = quote_all or set(cell) & set('"' + separator)
            return '"' + cell.replace('"', '""') + '"' if needs_quotes else cell

        return separator.join(map(written, cells))

    def number(value):
        return "NA" if np.isnan(value) else repr(value).removesuffix(".0").replace(".", decimal)

    body = [[number(value) for value in row] for row in frame.to_numpy().tolist()]
    header = list(frame.columns)
    if heading not in ("plain", "none"):
        labels = range(len(body)) if heading == "pandas" else [f"s{i}" for i in range(len(body))]
        body = [[str(label), *row] for label, row in zip(labels, body, strict=True)]
        header = header if heading == "write.table" else ["", *header]
    lines = [line(row) for row in body]
    if empty_rows:
        lines = [lines[0], "", *lines[1:], separator * len(frame.columns), ""]
    lines = [title] * bool(title) + [line(header)] * (heading != "none") + lines
    # Without a header of its own, a comment with a cell for each column is taken for one.
    assume(heading != "none" or title is None)

    path = saved((newline.join(lines) + newline * final_newline).encode(encoding))
    read = load_table(path).frame
    np.testing.assert_array_equal(read.to_numpy(), frame.to_numpy(), strict=True)
    if heading != "none":
        assert list(read.columns) == list(frame.columns)


@SEEDED
@given(
    content=st.one_of(
        st.binary(max_size=60),
        st.lists(
            st.sampled_from([*'\n\n\n,,,;\t "#', "1", "2.5", "3,5", "a", "b", "NA", "1e999", "\0"]),
            max_size=40,
        ).map("".join),
    )
)
def test_any_file_is_fitted_or_refused_with_a_message(saved, content):
    with contextlib.suppress(InputError):
        assert np.isfinite(build_problem(saved(content), ModelSettings()).gram).all()


@pytest.mark.parametrize(
    "text",
    [
        "a,b,c,\n1.5,4,7,\n2.25,0.5,8.5,\n-3,6.125,1e-5,\n",
        "a,b,c\n1.5,4,7,\n2.25,0.5,8.5,\n-3,6.125,1e-5,\n",
        "a,b,c,\n1.5,4,7\n2.25,0.5,8.5\n-3,6.125,1e-5\n",
        ",a,b,c\n,1.5,4,7\n,2.25,0.5,8.5\n,-3,6.125,1e-5\n",
        "sep=;\na;b;c\n1,5;4;7\n2,25;0,5;8,5\n-3;6,125;1E-05\n",
        "My study,,\nYear:,2024,\n,,\na,b,c\n1.5,4,7\n2.25,0.5,8.5\n-3,6.125,1e-5\n",
        "Results of the trial\na b c\n1.5 4 7\n2.25 0.5 8.5\n-3 6.125 1e-5\n",
        "#1.2\n3\t3\na\tb\tc\n1.5\t4\t7\n2.25\t0.5\t8.5\n-3\t6.125\t1e-5\n",
        "# a b c\n1.5 4 7\n2.25 0.5 8.5\n-3 6.125 1e-5\n",
        "# a,b,c\n1.5,4,7\n2.25,0.5,8.5\n-3,6.125,1e-5\n",
        "a\t\tb\tc\n1.5\t\t4\t7\n2.25\t0.5\t8.5\n-3\t6.125\t\t1e-5\n",
        " a , b , c \n 1.5 , +4 , 7. \n2.25,.5,8.5\n\N{MINUS SIGN}3,6.125,1e-5\n\x1a",
        "Unnamed: 0,a,b,c\n0,1.5,4,7\n1,2.25,0.5,8.5\n2,-3,6.125,1e-5\n",
    ],
)
def test_untidy_files_give_the_clean_table(saved, text):
    assert read_table(saved(text)).to_dict("list") == CLEAN


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress])
def test_compressed_files_are_read_and_truncated_ones_refused(saved, compress):
    content = compress(pd.DataFrame(CLEAN).to_csv(index=False).encode())
    assert read_table(saved(content)).to_dict("list") == CLEAN
    with pytest.raises(InputError, match="complete"):
        read_table(saved(content[:-12]))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("a,b,c\n", "no rows of data"),
        ("a,b,c\n1,2,3\n4,5\n6,7,8\n9,1,2\n", "Line 3 has 2 cells"),
        ("a,b\n1,2\n3,4,5\n6,7\n8,9\n", "Line 3 has 3 cells"),
        ("a,b\n1,5,2,5\n3,5,4,5\n5,5,6,5\n", "decimal comma"),
        ("a,b\n1,5,2\n1,7,4\n1,2,6\n", "has 2 names"),
        ("heart rate age\n61.5 30\n72.5 41\n66.5 52\n", "Line 2 has 2 cells, but the table has 3"),
        ("a,b\nmg,kg\n1.5,2\n3,4\n5,6\n", "Lines 1 and 2 both look like a header"),
        ('a,b,note\n1,2,x\n3,4,y\n5,6,z\n1,3,"5 inch\n7,8,w\n9,1,v\n', "Line 5 opens a quote"),
        ("a;b\n1,5;2.5\n3,5;4\n5;6\n", "mixes decimal points"),
        ('a,b\n"1,234",5\n"2,345",6\n987,7\n', "'1,234' on line 2 is ambiguous"),
        ("a;b\n1.234;5\n2.345;6\n987;7\n", "'1.234' on line 2 is ambiguous"),
        ("400,410,420\n0.1,0.2,0.3\n0.4,0.5,0.6\n0.7,0.8,0.9\n", "--header or --no-header"),
        ("1.5,oops,3.5\n0.1,0.2,0.3\n0.4,0.5,0.6\n0.7,0.8,0.9\n", "--header or --no-header"),
        ("1,oops,3\n4,5,6\n7,8,9\n2,4,6\n", "--header or --no-header"),
        ("a,b\nNA,NA\nlow,low\n1,2\n3,4\n5,6\n", "Lines 1 and 3 both look like a header"),
        ("a,b\n1.5,2,3\n" + "4.5,5,\n" * 5, "header has 2 cells, but the rows have 3"),
        ("a b\nmg kg\n1.5 2\n3 4\n5 6\n", "Lines 1 and 2 both look like a header"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not text"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "Save it as xlsx"),
    ],
)
def test_an_ambiguous_or_broken_file_is_refused_with_the_cause(saved, text, cause):
    with pytest.raises(InputError, match=cause):
        read_table(saved(text))


def test_options_settle_ambiguous_files(saved):
    path = saved("400,410\n0.1,0.2\n0.4,0.5\n0.7,0.8\n")
    assert list(read_table(path, header=True).columns) == ["400", "410"]
    assert read_table(path, header=False)["X1"].tolist() == [400, 0.1, 0.4, 0.7]
    path = saved("a;b\n1.234;5\n2.345;6\n987;7\n")
    assert read_table(path, decimal=",")["a"].tolist() == [1234, 2345, 987]
    assert read_table(path, decimal=".")["a"].tolist() == [1.234, 2.345, 987]
    path = saved("вес,рост\n1,2\n3,4\n".encode("cp1251"))
    assert list(read_table(path, encoding="cp1251").columns) == ["вес", "рост"]


@pytest.mark.parametrize(
    ("content", "guess", "first_row"),
    [
        ("1.5,2\n3,4.5\n5,6\n", "no header", {"X1": 1.5, "X2": 2}),
        ("Größe,b\n1,2\n3,4\n".encode("cp1252"), "Western European", {"Größe": 1, "b": 2}),
        ("a;b\n1.234;0,5\n2.345;6\n987;7\n", "read as 1234", {"a": 1234, "b": 0.5}),
        ("Trial results\na b\n1 2\n3 4\n", "taken as a title", {"a": 1, "b": 2}),
        ("a,,c\n1,2,3\n4,5,6\n", "Column 2 has no name", {"a": 1, "column 2": 2, "c": 3}),
        (",b,c\n0.5,2,3\n1.5,5,6\n", "taken as row names", {"b": 2, "c": 3}),
    ],
)
def test_a_guess_is_reported(saved, content, guess, first_row):
    with pytest.warns(DataWarning, match=guess):
        assert read_table(saved(content)).iloc[0].to_dict() == first_row


def test_a_fault_in_the_first_row_does_not_make_it_the_header(saved):
    for text in (
        "a,b,c\n1.5,oops,3\n4,5,6\n7,8,9\n",
        '"a" "b" "c"\n"1" 1.5 oops 3\n"2" 4 5 6\n"3" 7 8 9\n',
    ):
        assert read_table(saved(text)).iloc[0].to_dict() == {"a": 1.5, "b": "oops", "c": 3}


@pytest.mark.parametrize("index", [True, False])
def test_the_numbered_header_that_pandas_writes_is_not_data(saved, index):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(5, 3)))
    read = read_table(saved(frame.to_csv(index=index)))
    np.testing.assert_array_equal(read, frame)


def test_r_row_names_are_found_when_the_last_column_starts_empty(saved):
    rows = (f'"{i}" {i / 2} 7 "{"a" * (i > 250)}"\n' for i in range(1, 301))
    read = read_table(saved('"a" "b" "set"\n' + "".join(rows)))
    assert read.loc[300].to_dict() == {"a": 150, "b": 7, "set": "a"}


@pytest.mark.parametrize("separator", "\t ,")
@pytest.mark.parametrize("observed", [1, 300])
def test_an_empty_last_cell_of_text_may_be_trimmed(saved, separator, observed):
    text = "a b set\n" + "1.5 2\n" * observed + "3 4 a+b\n" * 5
    read = read_table(saved(text.replace(" ", separator)))
    assert read.fillna("").to_numpy().tolist() == [[1.5, 2, ""]] * observed + [[3, 4, "a+b"]] * 5


def test_text_cells_keep_their_spaces_and_underscores(saved):
    read = read_table(saved("id\ta\tplate\nmouse 1\t1.5\t1_1\nmouse 2\t\t1_2\nmouse 3\t2\t2_1\n"))
    assert read["id"].tolist() == ["mouse 1", "mouse 2", "mouse 3"]
    assert read["plate"].tolist() == ["1_1", "1_2", "2_1"]
    assert read["a"].isna().tolist() == [False, True, False]


def test_what_comes_late_in_a_long_file_is_still_seen(saved):
    start = "a;b\n" + "1;2\n3;4\n" * 15_000
    assert read_table(saved(start + "1,5;2\n"))["a"].iloc[-1] == 1.5
    with pytest.raises(InputError, match="Line 30002 has 1 cell,"):
        read_table(saved(start + "1\n"))
    with pytest.raises(InputError, match="'b' is not numeric: row 30001 holds the text '<5'"):
        build_problem(saved(start + "1;<5\n"), ModelSettings())
    with pytest.warns(DataWarning, match="line 30002"):
        assert read_table(saved((start + "1;é\n").encode("cp1252")))["b"].iloc[-1] == "é"


def test_a_wrong_path_is_explained(saved):
    path = saved("a,b\n1,2\n")
    with pytest.raises(InputError, match=r"Did you mean .*table\.txt"):
        read_table(path.with_name("tabel.txt"))
    with pytest.raises(InputError, match="folder"):
        read_table(path.parent)
    with pytest.raises(InputError, match="unknown"):
        read_table(path, encoding="klingon")
