"""Binary files, and the tables of other libraries."""

import sys
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
import rdata

from ngdag_jax.core.errors import DataWarning, InputError
from ngdag_jax.core.settings import ModelSettings
from ngdag_jax.data.building import build_problem
from ngdag_jax.data.readers.reading import read_table
from tests.shared_files import shared_file

FRAME = pd.DataFrame(
    {"a": [1.234, 2.5, -3.0, 4.0], "b": [4.0, 0.5, 6.0, 1e-9], "c": [1.0, 0, 0, 1]}
)
WRITERS = {
    "xlsx": lambda path: FRAME.to_excel(path),
    "parquet": lambda path: FRAME.to_parquet(path),
    "rda": lambda path: rdata.write_rda(path, {"count": 3, "table": FRAME}),
    "rds": lambda path: rdata.write_rds(path, FRAME),
}


def gram(data):
    return build_problem(data, ModelSettings()).gram


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_binary_file_reads_back_whatever_its_name(tmp_path, suffix):
    WRITERS[suffix](tmp_path / f"table.{suffix}")
    path = (tmp_path / f"table.{suffix}").rename(tmp_path / "table.csv")
    assert read_table(path).to_dict("list") == FRAME.to_dict("list")
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError, match="complete"):
        read_table(path)


@pytest.mark.parametrize(
    ("suffix", "module", "extra"),
    [("xlsx", "openpyxl", "excel"), ("parquet", "pyarrow", "parquet"), ("rds", "rdata", "r")],
)
def test_a_missing_reader_says_what_to_install(tmp_path, monkeypatch, suffix, module, extra):
    path = tmp_path / f"table.{suffix}"
    WRITERS[suffix](path)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"pip install {module}.*ngdag-jax\[{extra}\]"):
        read_table(path)


def test_a_workbook_may_have_a_title_a_margin_and_other_sheets(tmp_path):
    book = openpyxl.Workbook()
    for row in [[None, "My study"], [], [None, "a", "b"], [None, 1.5, "2.5"], [None, 3, None]]:
        book.active.append(row)
    for row in [["x", "y"], [1, 2], [3, 4]]:
        (book["other"] if "other" in book else book.create_sheet("other")).append(row)
    book.create_sheet("cover", 0).append(["Exported in", 2024])
    book.save(path := tmp_path / "book.xlsx")
    with pytest.warns(DataWarning, match="'other'.*--sheet"):
        read = read_table(path)
    pd.testing.assert_frame_equal(read, pd.DataFrame({"a": [1.5, 3], "b": [2.5, np.nan]}))
    assert read_table(path, sheet="other")["y"].tolist() == [2, 4]
    with pytest.raises(InputError, match="'Sheet', 'other'"):
        read_table(path, sheet="third")


def test_the_aml_data_are_the_same_from_r_and_from_csv():
    from_r, from_csv = (read_table(shared_file(f"data/leukemia.{end}")) for end in ("rda", "csv"))
    assert list(from_r.columns) == list(from_csv.columns)
    np.testing.assert_allclose(from_r, from_csv, rtol=1e-12)


@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: frame.to_numpy(),
        lambda frame: frame.to_numpy().astype(">f8"),
        lambda frame: frame.to_numpy().tolist(),
        lambda frame: frame.to_records(index=False),
        lambda frame: frame.to_dict("list"),
        lambda frame: frame.astype({"a": "Float64", "c": "Int64"}),
        lambda frame: frame.astype({"a": object, "b": str, "c": bool}),
        lambda frame: frame.astype({"a": "float64[pyarrow]", "b": "category", "c": "boolean"}),
        lambda frame: frame.map(Decimal),
        lambda frame: frame.set_axis([7, 8, 9], axis="columns"),
        lambda frame: pl.DataFrame(frame.to_dict("list")).cast({"c": pl.Boolean}),
        lambda frame: pl.LazyFrame(frame.to_dict("list")),
    ],
)
def test_any_container_gives_the_same_problem(convert):
    np.testing.assert_array_equal(gram(convert(FRAME)), gram(FRAME))


def test_jax_arrays_and_npy_files_are_read(tmp_path):
    import jax.numpy as jnp

    for kind in (jnp.float32, jnp.bfloat16):
        array = jnp.asarray(FRAME.to_numpy(), dtype=kind)
        np.testing.assert_array_equal(gram(array), gram(np.asarray(array).astype(float)))
    np.save(tmp_path / "table.npy", FRAME.to_numpy())
    np.testing.assert_array_equal(gram(tmp_path / "table.npy"), gram(FRAME))


@pytest.mark.parametrize(
    "data",
    [
        pd.DataFrame({"X1": pd.array([1, None, 3, 4], "Int64"), "X2": [1, 2, 4, 3]}),
        pl.DataFrame({"X1": [True, None, False, True], "X2": [1, 2, 4, 3]}),
        np.ma.masked_equal([[1, 1], [-9, 2], [3, 4], [4, 3]], -9),
    ],
)
def test_each_library_s_missing_value_is_missing(data):
    with pytest.raises(InputError, match="'X1' has a missing value in row 2"):
        gram(data)


@pytest.mark.parametrize(
    "data", [None, 3, np.ones(5), np.ones((4, 3, 2)), [[1, 2], [3]], {"a": 1}, np.eye(4) * 1j]
)
def test_what_is_not_a_table_of_real_numbers_is_refused(data):
    with pytest.raises(InputError):
        gram(data)
