"""Readers of binary formats, each through the library that knows it."""

import importlib
import io
import itertools
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
import pandas as pd

from ngdag_jax.core.errors import InputError
from ngdag_jax.data.names import quoted
from ngdag_jax.data.readers import labelled
from ngdag_jax.data.readers.annotated import read_h5ad
from ngdag_jax.data.readers.cells import kind_of
from ngdag_jax.data.readers.frames import to_frame
from ngdag_jax.data.readers.grid import table_from_rows
from ngdag_jax.data.readers.splitting import Row
from ngdag_jax.data.readers.table import ReadingOptions, Remarks, Table
from ngdag_jax.data.readers.triangles import matrix_from_rows
from ngdag_jax.data.readers.unpacking import (
    check_unpacked_size,
    choose,
    import_extra,
    peek,
    size_of,
)

Reader = Callable[[IO[bytes], ReadingOptions, Remarks], Any]

WORKBOOK = b"PK\x03\x04"  # any other zip archive has been unpacked
_SAMPLE_ROWS = 200
_UNREADABLE = {
    rb"\xd0\xcf\x11\xe0": "an old (xls) or password-protected Excel file. Save it as xlsx or CSV",
    rb"\x28\xb5\x2f\xfd": "compressed with Zstandard. Unpack it first",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7-Zip or RAR archive. Unpack it first",
    rb"%PDF-": "a PDF document. Export the table as CSV",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": "a picture, not text. Export the table as CSV",
    rb"SQLite format 3\0": "an SQLite database. Export the table as CSV",
    rb"MATLAB \d\.\d MAT": "a MATLAB file. Export the table as CSV, with writetable",
    rb"FCS\d\.\d    ": "a flow cytometry (FCS) file. Export the events as CSV",
    rb"\x80[\x04\x05]\x95": "a Python pickle, which can run code. Save the table as Parquet or CSV",
    rb"%%MatrixMarket": "a Matrix Market file, which has no names. Save the table as h5ad or CSV",
    rb"version https://git-lfs": "a Git LFS pointer, not the data. Get them with `git lfs pull`",
    rb"(?i)\s*<(!doctype html|html)": "a web page, not a table. Download the raw file",
    rb"\s*<\?xml": "an XML document. Export the table as CSV",
    rb'\s*(\[\s*)?\{\s*"[^"]*"\s*:': "JSON. Load it with pandas.read_json, or export it as CSV",
}


def read_binary(stream: IO[bytes], options: ReadingOptions, remarks: Remarks) -> Table | None:
    """The table, or None for text. The first bytes tell, since a file's name is often wrong."""
    start = peek(stream)
    for pattern, advice in _UNREADABLE.items():
        if re.match(pattern, start):
            raise InputError(f"This is {advice}.")
    for pattern, (what, reader) in _READERS.items():
        if re.match(pattern, start):
            with parsing(what, remarks):
                found = reader(stream, options, remarks)
                return found if isinstance(found, Table) else Table(to_frame(found), remarks)
    return None


@contextmanager
def parsing(what: str, remarks: Remarks) -> Iterator[None]:
    remarks.notes.append(f"Format: {what}")
    try:
        with warnings.catch_warnings():
            # The parsers remark on styles and classes that have no bearing on the values.
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:  # Each parser fails in ways of its own on a damaged file.
        raise InputError(
            f"This is not a complete {what} that can be read ({quoted(error)}). Save it again, "
            "or export the table as CSV."
        ) from error


def workbook_rows(stream: IO[bytes], sheet: str | None, remarks: Remarks) -> list[Row]:
    book = import_extra("openpyxl", "excel").load_workbook(stream, read_only=True, data_only=True)
    try:
        filled = [each for each in book.worksheets if any(_sheet_rows(each))]
        # A cover sheet or a sheet of notes is no candidate, unless it is asked for.
        tables = [] if sheet else list(filter(_has_numbers, filled))
        titles = [each.title for each in tables or filled]
        rows = list(_sheet_rows(book[choose(titles, sheet, "sheet", remarks)]))
    finally:
        book.close()
    width = max(len(row.cells) for row in rows)
    check_unpacked_size(width * len(rows), size_of(stream))
    return [Row(row.line, row.cells + [""] * (width - len(row.cells))) for row in rows]


def _read_workbook(stream: IO[bytes], options: ReadingOptions, remarks: Remarks) -> Any:
    rows = workbook_rows(stream, options.sheet, remarks)
    matrix = matrix_from_rows(rows, None, options, remarks)
    if matrix is not None:
        return matrix
    filled = {row.line: row for row in rows}
    lines = range(rows[0].line, rows[-1].line + 1)
    return table_from_rows([filled.get(n, Row(n, [])) for n in lines], None, options, remarks)


def _has_numbers(sheet: Any) -> bool:
    rows = itertools.islice(_sheet_rows(sheet), _SAMPLE_ROWS)
    return any(list(map(kind_of, row.cells)).count("number") > 1 for row in rows)


def _sheet_rows(sheet: Any) -> Iterator[Row]:
    # Some programs record a wrong size, and the rows beyond it would be lost.
    sheet.reset_dimensions()
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = [_cell_text(value) for value in values]
        if any(map(str.strip, cells)):
            yield Row(number, cells)


def _cell_text(value: object) -> str:
    if isinstance(value, float) and repr(value)[-4:-3] == "." and "e" not in repr(value):
        # A fourth decimal keeps a true number from being read as "1.234", that is 1234.
        return f"{value!r}0"
    return "" if value is None else str(value)


def _read_parquet(stream: IO[bytes], *_: Any) -> pd.DataFrame:
    import_extra("pyarrow", "parquet")
    about = importlib.import_module("pyarrow.parquet").read_metadata(stream)
    check_unpacked_size(2 * about.num_rows * about.num_columns, size_of(stream))
    return pd.read_parquet(stream, engine="pyarrow")


def _read_feather(stream: IO[bytes], *_: Any) -> pd.DataFrame:
    arrow = import_extra("pyarrow", "parquet")
    content = stream.read()
    if content.startswith(b"ARROW1"):
        form = importlib.import_module("pyarrow.dataset").IpcFileFormat()
        about = form.make_fragment(arrow.py_buffer(content))
        check_unpacked_size(2 * about.count_rows() * len(about.physical_schema), len(content))
    return pd.read_feather(io.BytesIO(content))


def _read_numpy(stream: IO[bytes], *_: Any) -> np.ndarray:
    return np.load(io.BytesIO(stream.read()), allow_pickle=False)


_READERS: dict[bytes, tuple[str, Reader]] = {
    WORKBOOK: ("Excel workbook (xlsx)", _read_workbook),
    rb"PAR1\x15": ("Parquet file", _read_parquet),
    rb"ARROW1\0|FEA1\0": ("Feather file", _read_feather),
    rb"RDX[23]\n|RDA[23]\nA|X\n\0\0": ("R data file", labelled.read_r),
    rb"\x93NUMPY": ("NumPy array (npy)", _read_numpy),
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01": ("Stata file (dta)", labelled.read_stata),
    rb"\$FL[23]@": ("SPSS file (sav)", labelled.read_spss),
    rb"\0{12}\xc2\xea\x81\x60": ("SAS file (sas7bdat)", labelled.read_sas),
    rb"HEADER RECORD\*{7}LIBRARY": ("SAS transport file (xpt)", labelled.read_sas),
    rb"HEADER RECORD\*{7}LIBV8": ("SAS transport file (xpt)", labelled.read_sas_version_8),
    rb"\x89HDF\r\n": ("AnnData file (h5ad)", read_h5ad),
}
