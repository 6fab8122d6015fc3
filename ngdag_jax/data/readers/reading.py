"""Reading a table from a file in any supported format, or from another library's object."""

import itertools
import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, Literal

import pandas as pd

from ngdag_jax.core.errors import DataWarning, InputError
from ngdag_jax.core.settings import Marks
from ngdag_jax.data.names import quoted
from ngdag_jax.data.readers import annotated
from ngdag_jax.data.readers.decoding import open_bytes, text_lines
from ngdag_jax.data.readers.formats import read_binary
from ngdag_jax.data.readers.frames import to_frame
from ngdag_jax.data.readers.geo import GEO_STARTS, read_geo
from ngdag_jax.data.readers.grid import table_from_lines
from ngdag_jax.data.readers.missing import without_marks
from ngdag_jax.data.readers.orientation import transposed
from ngdag_jax.data.readers.splitting import SEPARATORS, detect_separator
from ngdag_jax.data.readers.table import EMPTY_ROWS, ReadingOptions, Remarks, Table
from ngdag_jax.data.readers.triangles import matrix_from_lines
from ngdag_jax.data.validation import check_reading_options


def read_table(
    source: Any,
    *,
    header: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    na_values: Marks | None = None,
    transpose: bool = False,
) -> pd.DataFrame:
    """Read a table with a row for each observation and a column for each variable.

    The format and dialect are found from the contents. Where they are ambiguous, an
    `InputError` or a `DataWarning` names the option that settles them. Missing values and text
    are kept: `fit` checks the columns that it uses.

    Args:
        source: The path of a text, Excel, Parquet, Feather, R, Stata, SPSS, SAS, h5ad or npy
            file, which may be compressed or in an archive; or a pandas or polars frame, an
            AnnData, or an array.
        header: Whether the first row of the table holds the names.
        decimal: The decimal mark.
        encoding: The encoding of a text file, such as "cp1251".
        sheet: The sheet of a workbook, the object in an rda file, the layer of an AnnData, or
            the file in an archive.
        na_values: Further marks of a missing cell, such as -999 or "ND".
        transpose: Whether the source has a row for each variable.

    Example:
        >>> import ngdag_jax as ngdag
        >>> from pathlib import Path
        >>> _ = Path("assay.csv").write_text("dose;response\\n0,5;1,25\\n1,0;ND\\n2,0;3,5\\n")
        >>> ngdag.read_table("assay.csv", na_values="ND")
           dose  response
        0   0.5      1.25
        1   1.0       NaN
        2   2.0      3.50
    """
    table = load_table(
        source, ReadingOptions(header, decimal, encoding, sheet, na_values, transpose)
    )
    for message in table.remarks.warnings:
        warnings.warn(message, DataWarning, stacklevel=2)
    frame = table.frame.copy(deep=False)
    if table.empty_rows:
        frame.attrs[EMPTY_ROWS] = len(frame), table.empty_rows
    return frame


def load_table(source: Any, options: ReadingOptions | None = None) -> Table:
    """As `read_table`, but return the remarks on the file with its contents."""
    if isinstance(source, Table):
        return source
    options = options or ReadingOptions()
    check_reading_options(options)
    remarks = Remarks()
    if isinstance(source, str | os.PathLike):
        with open_bytes(source, options.sheet, remarks) as stream:
            if f"File: {quoted(options.sheet)}" in remarks.notes:
                options = replace(options, sheet=None)
            table = read_binary(stream, options, remarks) or _read_text(stream, options, remarks)
    elif annotated.is_anndata(source):
        table = annotated.from_anndata(source, options, remarks)
    else:
        frame = to_frame(source)
        count, empty = frame.attrs.get(EMPTY_ROWS, (0, ()))
        is_as_read = bool(empty) and frame.index.equals(pd.RangeIndex(count))
        table = Table(frame, remarks, empty_rows=tuple(empty) if is_as_read else ())
    frame = without_marks(table.frame, options.na_values)
    facts = table.annotations
    return Table(
        transposed(frame, remarks) if options.transpose else frame,
        remarks,
        None if facts is None else without_marks(facts, options.na_values),
        Path(source).name if isinstance(source, str | os.PathLike) else None,
        () if options.transpose else table.empty_rows,
    )


def _read_text(stream: IO[bytes], options: ReadingOptions, remarks: Remarks) -> Table:
    if options.sheet is not None:
        raise InputError("This is a text file, which has no sheets. Leave out --sheet.")
    lines = text_lines(stream, options.encoding, remarks)
    first = next(lines, "")
    lines = itertools.chain([first], lines)
    if first.startswith(GEO_STARTS):
        return read_geo(lines, options, remarks)
    if first.strip() in ("/knowledge", "Graph Nodes:"):
        raise InputError(
            "This is Tetrad's knowledge or graph, not a table. Give it to --tiers or --require."
        )
    matrix, lines = matrix_from_lines(lines, options, remarks)
    if matrix is not None:
        return Table(matrix, remarks)
    separator, lines = detect_separator(lines)
    remarks.notes.insert(0, f"Format: text, separated by {SEPARATORS[separator]}")
    return table_from_lines(lines, separator, options, remarks)
