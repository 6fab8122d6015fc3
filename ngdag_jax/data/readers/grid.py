"""From the lines of a text file, or the rows of a worksheet, to a data frame."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from ngdag_jax.core.errors import InputError
from ngdag_jax.data.names import default_names, matching_names, quoted
from ngdag_jax.data.readers.cells import are_labels, is_whole, kind_of
from ngdag_jax.data.readers.decimals import NumberReader
from ngdag_jax.data.readers.heading import Heading, find_heading
from ngdag_jax.data.readers.missing import text_marks
from ngdag_jax.data.readers.regular import parse_regular
from ngdag_jax.data.readers.splitting import Row, split_rows
from ngdag_jax.data.readers.table import ReadingOptions, Remarks, Table
from ngdag_jax.data.validation import check_array_size

_SAMPLE_ROWS = 200
_SAMPLE_CELLS = 50_000  # plenty of evidence for the decimal mark
_BLOCK_CELLS = 200_000


def table_from_lines(
    lines: Iterator[str], separator: str, options: ReadingOptions, remarks: Remarks
) -> Table:
    """The first rows settle the dialect. Then pandas parses every block that keeps to it."""
    head: list[Row] = []
    line, count, cells = 1, 0, 0
    while (count < _SAMPLE_ROWS or cells < _SAMPLE_CELLS) and (
        block := list(itertools.islice(lines, _SAMPLE_ROWS))
    ):
        rows = list(split_rows(block, separator, line, lines, empty=True))
        head += rows
        widths = [len(row.cells) for row in rows if not row.is_empty]
        line, count, cells = line + len(block), count + len(widths), cells + sum(widths)
    grid = _Grid(head, separator, options, remarks)
    size = max(_SAMPLE_ROWS, _BLOCK_CELLS // grid.heading.width)
    while block := list(itertools.islice(lines, size)):
        decimal = grid.numbers.decimal
        columns = parse_regular(
            block, separator, grid.heading.width, grid.labels, decimal, grid.marks
        )
        if columns is not None:
            grid.add_columns(columns, range(line, line + len(block)))
        else:
            grid.add_rows(split_rows(block, separator, line, lines, empty=True))
        line += len(block)
    return _as_table(grid, remarks)


def table_from_rows(
    rows: list[Row], separator: str | None, options: ReadingOptions, remarks: Remarks
) -> Table:
    return _as_table(_Grid(rows, separator, options, remarks), remarks)


class _Grid:
    """The columns so far. The text of a long file is never in memory at once."""

    def __init__(
        self, head: list[Row], separator: str | None, options: ReadingOptions, remarks: Remarks
    ) -> None:
        self.marks = text_marks(options.na_values)
        filled = [row for row in head if not row.is_empty]
        sample = [self._unmarked(row, "NA") for row in filled[:_SAMPLE_ROWS]]
        self.heading = find_heading(sample, separator, options.header, remarks)
        self.numbers = NumberReader(options.decimal, separator, remarks)
        # A column grows in place while it holds only floats, and as a list once it has text.
        self.columns: list[Any] = [bytearray() for _ in range(self.heading.width)]
        self.count = 0
        self.first_short: Row | None = None
        self.empty_rows: list[int] = []
        body = filled[self.heading.start :]
        self.labels = _label_places(self.heading, body, options)
        top = (
            body[0].line - 1 if self.heading.names is None else filled[self.heading.start - 1].line
        )
        self.add_rows(row for row in head if row.line > top)

    def add_rows(self, rows: Iterable[Row]) -> None:
        block: list[Row] = []
        for row in rows:
            if row.is_empty:
                self.empty_rows.append(self.count + len(block))
            else:
                block.append(self._unmarked(row, ""))
        width = self.heading.width
        self.first_short = self.first_short or next(
            (r for r in block if len(r.cells) < width), None
        )
        if block:
            columns = zip(*(_cells(row, width) for row in block), strict=True)
            self.add_columns(list(columns), [row.line for row in block])

    def add_columns(self, columns: list, lines: list[int] | range) -> None:
        """Each column is an array of floats, or else cells of text."""
        self.count += len(lines)
        what = f"The first {self.count:,} rows alone"
        check_array_size(self.count * len(columns), what, "Use fewer rows or columns.")
        for place in self.labels:
            columns[place] = np.array(list(map(str.strip, columns[place])), object)
            if place != self.heading.row_names:
                columns[place][columns[place] == ""] = np.nan
        texts = [j for j, column in enumerate(columns) if not isinstance(column, np.ndarray)]
        converted = self.numbers.convert([columns[j] for j in texts], lines)
        for place, column in zip(texts, converted, strict=True):
            columns[place] = column
        for place, column in enumerate(columns):
            if column.dtype == object and not isinstance(self.columns[place], list):
                self.columns[place] = np.frombuffer(self.columns[place]).tolist()
            is_list = isinstance(self.columns[place], list)
            self.columns[place] += column.tolist() if is_list else column.tobytes()

    def _unmarked(self, row: Row, gap: str) -> Row:
        if not self.marks:
            return row
        return Row(row.line, [gap if cell.strip() in self.marks else cell for cell in row.cells])


def _label_places(heading: Heading, body: list[Row], options: ReadingOptions) -> set[int]:
    """The columns whose cells stay as they are written."""
    places = set() if heading.row_names is None else {heading.row_names}
    if options.transpose:
        return places
    names = heading.names or default_names(heading.width)
    named = matching_names(options.labels, dict.fromkeys(names))
    columns = zip(*(row.cells for row in body if len(row.cells) >= heading.width), strict=False)
    places.update(
        j for j, cells in zip(range(heading.width), columns, strict=False) if are_labels(cells)
    )
    return places | {place for place, name in enumerate(names) if name in named}


def _as_table(grid: _Grid, remarks: Remarks) -> Table:
    if grid.empty_rows:
        remarks.notes.append(f"Empty rows: {len(grid.empty_rows):,}, which count only with --lags")
    return Table(_assemble(grid, remarks), remarks, empty_rows=tuple(grid.empty_rows))


def _assemble(grid: _Grid, remarks: Remarks) -> pd.DataFrame:
    heading, first_short = grid.heading, grid.first_short
    values = {}
    for place, cells in enumerate(grid.columns):
        if place == heading.row_names:
            continue
        array = np.array(cells, object) if isinstance(cells, list) else np.frombuffer(cells)
        column = pd.Series(array, copy=False).infer_objects()
        # A separator at the end of each line, or a margin in a worksheet, makes an empty column.
        if (heading.names and heading.names[place]) or column.notna().any():
            values[place] = column
    # Editors trim the end of a line, and with it an empty last cell. That is safe to restore in
    # a column of text, such as targets: were another cell missing, text would land among numbers.
    last = values.get(heading.width - 1)
    if first_short and (last is None or not _is_text(last)):
        raise _ragged(first_short, heading.width)
    frame = pd.DataFrame(values, index=pd.RangeIndex(grid.count), copy=False)
    if heading.is_header_short and heading.width - 1 in values:
        return _under_short_header(frame, heading, remarks)
    frame.columns = _column_names(heading, list(values), remarks)
    if heading.row_names is not None:
        frame.index = _row_names(grid.columns[heading.row_names], remarks)
    return frame


def _is_text(column: pd.Series) -> bool:
    return infer_dtype(column) == "string" and "number" not in map(
        kind_of, column.dropna().unique()
    )


def _cells(row: Row, width: int) -> list[str]:
    if len(row.cells) == width:
        return row.cells
    if len(row.cells) < width - 1 or any(map(str.strip, row.cells[width:])):
        raise _ragged(row, width)
    return [*row.cells, ""][:width]


def _ragged(row: Row, width: int) -> InputError:
    remedy = (
        "Write NA for a missing value, delete any notes under the table, and put quotes round "
        "any name that contains the separator."
        if len(row.cells) < width
        else "Put quotes round any cell that contains the separator, such as a decimal comma."
    )
    return InputError(
        f"Line {row.line} has {len(row.cells)} cell{'s' * (len(row.cells) != 1)}, but the table "
        f"has {width} columns; it starts with {quoted(row.cells[0])}. {remedy}"
    )


def _under_short_header(frame: pd.DataFrame, heading: Heading, remarks: Remarks) -> pd.DataFrame:
    """The last column seemed empty but is not, so the header lacks a cell, as R writes it."""
    first = frame.iloc[:, 0]
    is_whole_or_text = first.dtype.kind != "f" or (first % 1 == 0).all()
    if not (
        heading.names and frame.shape[1] == heading.width and first.is_unique and is_whole_or_text
    ):
        raise InputError(
            f"The header has {heading.width - 1} cells, but the rows have {heading.width}. Give "
            "each column one name."
        )
    labels = [f"{label:.0f}" if isinstance(label, float) else label for label in first]
    frame = frame.iloc[:, 1:].set_axis(heading.names[:-1], axis="columns")
    return frame.set_axis(_row_names(labels, remarks), axis="index")


def _column_names(heading: Heading, places: list[int], remarks: Remarks) -> list[str]:
    if heading.names is None:
        return default_names(len(places))
    for place in places:
        if not heading.names[place]:
            remarks.warnings.append(
                f"Column {place + 1} has no name in the header, and is called 'column {place + 1}'."
            )
    return [heading.names[place] or f"column {place + 1}" for place in places]


def _row_names(labels: list[str], remarks: Remarks) -> pd.Index:
    remarks.notes.append(f"Row names: the first column ({quoted(labels[0])}, ...)")
    if is_whole(labels[0]) and "_" not in "".join(labels):
        with contextlib.suppress(ValueError, OverflowError):
            return pd.Index(np.fromiter(map(int, labels), np.int64, len(labels)))
    if (
        pd.to_numeric(pd.Series(labels[:_SAMPLE_ROWS]).str.replace(",", "."), "coerce")
        .notna()
        .all()
    ):
        remarks.warnings.append(
            f"The first column ({quoted(labels[0])}, ...) has no name, and was taken as row "
            "names. If it is a variable, give it a name in the header."
        )
    return pd.Index(labels)
