"""Readers of binary formats: Excel, Parquet, R and NumPy."""

import importlib
import io
import itertools
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
import pandas as pd

from ngdag_jax.core.errors import InputError
from ngdag_jax.data.cells import kind_of
from ngdag_jax.data.names import quoted, quoted_list
from ngdag_jax.data.readers.frames import to_frame
from ngdag_jax.data.readers.grid import frame_from_rows
from ngdag_jax.data.readers.splitting import Row
from ngdag_jax.data.table import ReadingOptions, Remarks

Reader = Callable[[IO[bytes], ReadingOptions, Remarks], pd.DataFrame]

_SAMPLE_ROWS = 200


def binary_reader(start: bytes) -> Reader | None:
    """The reader for a file that begins with these bytes. A file's name is often wrong."""
    if start.startswith(b"PK\x03\x04"):
        return _read_workbook
    if start.startswith(b"PAR1\x15"):
        return _read_parquet
    if start.startswith((b"RDX2\n", b"RDX3\n", b"RDA2\nA", b"RDA3\nA", b"X\n\0\0")):
        return _read_r
    if start.startswith(b"\x93NUMPY"):
        return _read_numpy
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            "This is an old (xls) or password-protected Excel file. Save it as xlsx or CSV."
        )
    return None


def _import_extra(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"Reading this format needs the package {module}. Install it with "
            f"`pip install {module}` (the extra ngdag-jax[{extra}]), or save the table as CSV."
        ) from None


@contextmanager
def _parsing(what: str, remarks: Remarks) -> Iterator[None]:
    remarks.notes.append(f"Format: {what}")
    try:
        with warnings.catch_warnings():
            # The parsers remark on styles and classes that have no bearing on the values.
            warnings.simplefilter("ignore", UserWarning)
            yield
    except InputError:
        raise
    except Exception as error:  # Each parser fails in ways of its own on a damaged file.
        raise InputError(
            f"This is not a complete {what} that can be read ({quoted(error)}). Save it again, "
            "or export the table as CSV."
        ) from error


def _choose(names: list[str], wanted: str | None, what: str, remarks: Remarks) -> str:
    if not names:
        raise InputError(f"The file holds no {what} with a table in it.")
    if wanted is not None and wanted not in names:
        raise InputError(
            f"--sheet names {quoted(wanted)}, but the {what}s with data are {quoted_list(names)}."
        )
    if wanted is None and len(names) > 1:
        remarks.warnings.append(
            f"Only the first {what}, {quoted(names[0])}, was read. Choose it or another "
            f"({quoted_list(names[1:])}) with --sheet."
        )
    chosen = names[0] if wanted is None else wanted
    remarks.notes.append(f"{what.capitalize()}: {quoted(chosen)}")
    return chosen


def _read_workbook(stream: IO[bytes], options: ReadingOptions, remarks: Remarks) -> pd.DataFrame:
    openpyxl = _import_extra("openpyxl", "excel")
    with _parsing("Excel workbook (xlsx)", remarks):
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        try:
            filled = [sheet for sheet in book.worksheets if any(_sheet_rows(sheet))]
            # A cover sheet or a sheet of notes is no candidate, unless it is asked for.
            tables = [] if options.sheet else list(filter(_has_numbers, filled))
            titles = [sheet.title for sheet in tables or filled]
            rows = list(_sheet_rows(book[_choose(titles, options.sheet, "sheet", remarks)]))
        finally:
            book.close()
    width = max(len(row.cells) for row in rows)
    padded = (Row(row.line, row.cells + [""] * (width - len(row.cells))) for row in rows)
    return frame_from_rows(padded, None, options, remarks)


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


def _read_parquet(stream: IO[bytes], options: ReadingOptions, remarks: Remarks) -> pd.DataFrame:
    _import_extra("pyarrow", "parquet")
    with _parsing("Parquet file", remarks):
        return to_frame(pd.read_parquet(stream, engine="pyarrow"))


def _read_r(stream: IO[bytes], options: ReadingOptions, remarks: Remarks) -> pd.DataFrame:
    rdata = _import_extra("rdata", "r")
    content = stream.read()
    is_workspace = content.startswith(b"RD")
    with _parsing("R data file", remarks):
        parsed = rdata.parser.parse_data(content, extension=".rda" if is_workspace else ".rds")
        found = rdata.conversion.convert(parsed)
    objects = found if is_workspace else {"(unnamed)": found}
    tables = [str(name) for name, value in objects.items() if getattr(value, "ndim", 0) == 2]
    return to_frame(objects[_choose(tables, options.sheet, "object", remarks)])


def _read_numpy(stream: IO[bytes], options: ReadingOptions, remarks: Remarks) -> pd.DataFrame:
    with _parsing("NumPy array (npy)", remarks):
        return to_frame(np.load(io.BytesIO(stream.read()), allow_pickle=False))
