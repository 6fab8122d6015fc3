"""Files that hold one triangle of a symmetric matrix, and Tetrad's covariance files."""

import contextlib
import itertools
import re
from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

from ngdag_jax.core.errors import InputError
from ngdag_jax.data.names import default_names
from ngdag_jax.data.readers.cells import is_whole, kind_of
from ngdag_jax.data.readers.grid import table_from_rows
from ngdag_jax.data.readers.splitting import SEPARATORS, Row, split_rows
from ngdag_jax.data.readers.table import COVARIANCE_ROWS, KNOWLEDGE, ReadingOptions, Remarks
from ngdag_jax.data.validation import MAX_VARIABLES

_MOST_LINES = MAX_VARIABLES + 100
_FIRST_LINES = 12
_MARKS = re.compile(r'[\s,;|"]+')


def matrix_from_lines(
    lines: Iterator[str], options: ReadingOptions, remarks: Remarks
) -> tuple[pd.DataFrame | None, Iterator[str]]:
    """The whole matrix if the text is one, and the lines again from the first."""
    head = list(itertools.islice(lines, _FIRST_LINES))
    counts = [list(map(kind_of, _MARKS.split(line))).count("number") for line in head]
    counts = [count for count in counts if count]
    # The first lines spare an ordinary table the rest.
    is_stepped = len(set(counts[-3:])) == 3
    if is_stepped or any(map(is_whole, head[:3])):
        head += itertools.islice(lines, _MOST_LINES)
        end = next((k for k, line in enumerate(head) if line.strip() == "/knowledge"), len(head))
        for separator in SEPARATORS if end < _MOST_LINES else ():
            rows = []
            with contextlib.suppress(InputError):
                rows = list(split_rows(head[:end], separator))
            if (matrix := matrix_from_rows(rows, separator, options, remarks)) is not None:
                if knowledge := (*head[end:], *lines):
                    matrix.attrs[KNOWLEDGE] = knowledge
                    remarks.notes.append("Tetrad's knowledge follows the matrix, and applies")
                return matrix, iter(())
        if is_whole(head[0]) and counts[:3] == [1, 1, 2] and len(counts) > 3:
            raise InputError(
                "This looks like a Tetrad covariance file, but its triangle is not whole. After "
                "the count of rows and the names, the first line has 1 number, the next 2, and so "
                "on to a line with one for each name."
            )
    return None, itertools.chain(head, lines)


def matrix_from_rows(
    rows: list[Row], separator: str | None, options: ReadingOptions, remarks: Remarks
) -> pd.DataFrame | None:
    if not 2 < len(rows) < _MOST_LINES:
        return None
    filled = [[cell.strip() for cell in row.cells if cell.strip()] for row in rows]
    for labels, shape in itertools.product((0, 1), ("lower", "upper", "square")):
        size = _size([len(cells) - labels for cells in filled], shape)
        above, body = filled[: len(rows) - size], filled[len(rows) - size :]
        counts = [cells[0] for cells in above if len(cells) == 1 and is_whole(cells[0])]
        if size < (2 if counts else 3) or len(counts) > 1 or (shape == "square" and not counts):
            continue
        header = above[-1] if above and len(above[-1]) > 1 else None
        if header and len(header) == 1 + size and (labels or header[0] == "#"):
            header = header[1:]
        values = [cells[labels:] for cells in body]
        if (
            (header and len(header) != size)
            or any(len(cells) > 1 and kind_of(cells[-1]) == "number" for cells in above[:-1])
            or any(kind_of(cell) == "text" for cells in values for cell in cells)
        ):
            continue
        square = [
            Row(row.line, [_entry(values, shape, i, j) for j in range(size)])
            for i, row in enumerate(rows[len(above) :])
        ]
        plain = replace(options, header=True, labels=None)
        top = Row(-1, default_names(size))
        matrix = table_from_rows([top, *square], separator, plain, Remarks()).frame
        names = header or ([cells[0] for cells in body] if labels else top.cells)
        matrix.columns, matrix.index = names, [cells[0] for cells in body] if labels else names
        form = "a square matrix" if shape == "square" else f"the {shape} triangle of a matrix"
        remarks.notes.append(f"Layout: {form}")
        if counts:
            matrix.attrs[COVARIANCE_ROWS] = int(counts[0][:30])
            remarks.notes.append(f"Covariances from {counts[0]} rows, as the file says")
        return matrix
    return None


def _size(lengths: list[int], shape: str) -> int:
    """How many of the last rows have this shape, or 0."""
    if shape == "upper":
        steps = zip(reversed(lengths), itertools.count(1))
        return len(list(itertools.takewhile(lambda step: step[0] == step[1], steps)))
    size = lengths[-1]
    wanted = list(range(1, size + 1)) if shape == "lower" else [size] * size
    return size if lengths[-size:] == wanted else 0


def _entry(values: list[list[str]], shape: str, row: int, column: int) -> str:
    low, high = sorted((row, column))
    if shape == "square":
        return values[row][column]
    return values[high][low] if shape == "lower" else values[low][high - low]
