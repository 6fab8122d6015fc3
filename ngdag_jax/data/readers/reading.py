"""Reading a table from a file in any supported format, or from another library's object."""

import os
import warnings
from typing import Any, Literal

import pandas as pd

from ngdag_jax.core.errors import DataWarning, InputError
from ngdag_jax.data.readers.decoding import open_bytes, peek, text_lines
from ngdag_jax.data.readers.formats import binary_reader
from ngdag_jax.data.readers.frames import to_frame
from ngdag_jax.data.readers.grid import frame_from_rows
from ngdag_jax.data.readers.splitting import SEPARATORS, detect_separator, split_rows
from ngdag_jax.data.table import ReadingOptions, Remarks, Table
from ngdag_jax.data.validation import check_reading_options


def read_table(
    source: Any,
    *,
    header: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a table with a row for each observation and a column for each variable.

    The format and dialect are found from the contents. Where they are ambiguous, an
    `InputError` or a `DataWarning` names the option that settles them. Missing values and text
    are kept: `fit` checks the columns that it uses.

    Args:
        source: The path of a CSV, TSV, whitespace-separated, xlsx, Parquet, rda, rds or npy
            file, which may be compressed; or a pandas or polars frame, or a NumPy or JAX array.
        header: Whether the first row of the table holds the names.
        decimal: The decimal mark.
        encoding: The encoding of a text file, such as "cp1251".
        sheet: The sheet of a workbook, or the object in an rda file.
    """
    table = load_table(source, ReadingOptions(header, decimal, encoding, sheet))
    for message in table.remarks.warnings:
        warnings.warn(message, DataWarning, stacklevel=2)
    return table.frame.copy(deep=False)


def load_table(source: Any, options: ReadingOptions | None = None) -> Table:
    """As `read_table`, but return the remarks on the file with its contents."""
    if isinstance(source, Table):
        return source
    options = options or ReadingOptions()
    check_reading_options(options)
    remarks = Remarks()
    if not isinstance(source, str | os.PathLike):
        return Table(to_frame(source), remarks)
    with open_bytes(source) as stream:
        if (reader := binary_reader(peek(stream))) is not None:
            return Table(reader(stream, options, remarks), remarks)
        if options.sheet is not None:
            raise InputError("This is a text file, which has no sheets. Leave out --sheet.")
        separator, lines = detect_separator(text_lines(stream, options.encoding, remarks))
        remarks.notes.insert(0, f"Format: text, separated by {SEPARATORS[separator]}")
        rows = split_rows(lines, separator)
        return Table(frame_from_rows(rows, separator, options, remarks), remarks)
