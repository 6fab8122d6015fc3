"""From rows of text cells, out of a text file or a worksheet, to a data frame."""

import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from ngdag_jax.core.errors import InputError
from ngdag_jax.data.cells import is_whole
from ngdag_jax.data.names import default_names, quoted
from ngdag_jax.data.readers.decimals import NumberReader
from ngdag_jax.data.readers.heading import Heading, find_heading
from ngdag_jax.data.readers.splitting import Row
from ngdag_jax.data.table import ReadingOptions, Remarks
from ngdag_jax.data.validation import check_array_size

_SAMPLE_ROWS = 200
_FIRST_BLOCK_CELLS = 50_000  # plenty of evidence for the decimal mark
_BLOCK_CELLS = 10_000  # few enough to stay in the processor's cache
_LEAST_BLOCK_ROWS = 100


def frame_from_rows(
    rows: Iterator[Row], separator: str | None, options: ReadingOptions, remarks: Remarks
) -> pd.DataFrame:
    """Convert block by block, so that the text of a long file is never in memory at once."""
    head = list(itertools.islice(rows, _SAMPLE_ROWS))
    heading = find_heading(head, separator, options.header, remarks)
    body = itertools.chain(head[heading.start :], rows)
    numbers = NumberReader(options.decimal, separator, remarks)
    places = [j for j in range(heading.width) if j != heading.row_names]
    blocks: list[list[np.ndarray]] = [[] for _ in places]
    labels: list[str] = []
    count = 0
    first_short = None
    for block in _blocks(body, heading.width):
        count += len(block)
        check_array_size(
            count * heading.width, f"The first {count:,} rows alone", "Use fewer rows or columns."
        )
        first_short = first_short or next((r for r in block if len(r.cells) < heading.width), None)
        columns = list(zip(*(_cells(row, heading.width) for row in block), strict=True))
        if heading.row_names is not None:
            labels += map(str.strip, columns[heading.row_names])
        converted = numbers.convert([columns[j] for j in places], [row.line for row in block])
        for parts, part in zip(blocks, converted, strict=True):
            parts.append(part)

    values = {}
    for place, parts in zip(places, blocks, strict=True):
        column = pd.Series(np.concatenate(parts), copy=False).infer_objects()
        parts.clear()
        # A separator at the end of each line, or a margin in a worksheet, makes an empty column.
        if (heading.names and heading.names[place]) or column.notna().any():
            values[place] = column
    # Editors trim the end of a line, and with it an empty last cell. That is safe to restore in
    # a column of text, such as targets: were another cell missing, text would land among numbers.
    last = values.get(heading.width - 1)
    if first_short and (last is None or infer_dtype(last) != "string"):
        raise _ragged(first_short, heading.width)
    frame = pd.DataFrame(values, index=pd.RangeIndex(count), copy=False)
    if heading.is_header_short and heading.width - 1 in values:
        return _under_short_header(frame, heading, remarks)
    frame.columns = _column_names(heading, list(values), remarks)
    if heading.row_names is not None:
        frame.index = _row_names(labels, remarks)
    return frame


def _blocks(rows: Iterator[Row], width: int) -> Iterator[list[Row]]:
    cells = _FIRST_BLOCK_CELLS
    while block := list(itertools.islice(rows, max(_LEAST_BLOCK_ROWS, cells // width))):
        yield block
        cells = _BLOCK_CELLS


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
    if all(is_whole(label) and len(label) < 19 for label in labels):
        return pd.Index([int(label) for label in labels])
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
