"""Finding the separator of a text file, and splitting its lines into cells."""

import contextlib
import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ngdag_jax.core.errors import InputError
from ngdag_jax.data.readers.cells import kind_of

WHITESPACE = " "
SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", WHITESPACE: "spaces"}

_WORD = re.compile(r'"((?:\\"|""|[^"])*)"(?!\S)|(\S+)', re.ASCII)
EXCEL_HINT = re.compile(r'"?sep=([\t;,| ])"?[;,]*\s*', re.I)
_SAMPLE_LINES = 200
_SAMPLE_CHARACTERS = 50_000


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def is_empty(self) -> bool:
        return not any(map(str.strip, self.cells))


class _Fit(NamedTuple):
    """How well a separator explains some lines."""

    regular: int  # rows that have the usual number of cells
    # The rest leave out the upper half of the rows, where the titles and the header are.
    digits: int  # in cells that are numbers
    text: int  # cells that are not numbers
    is_even: bool  # whether all rows have the same number of cells


def split_rows(
    lines: list[str], separator: str, first: int = 1, rest: Iterable[str] = (), empty: bool = False
) -> Iterator[Row]:
    """The rows, with lines numbered from `first`. Those of only separators count if `empty`.

    If the last line ends inside quotes, `lines` is extended from `rest` to the end of that row.
    """
    if separator == WHITESPACE:
        rows = _split_words(lines, first)
    else:
        rows = _split_fields(lines, separator, first, iter(rest))
    return (row for row in rows if not row.is_empty or (empty and len(row.cells) > 1))


def detect_separator(lines: Iterator[str]) -> tuple[str, Iterator[str]]:
    """Choose the separator under which the first lines are most like a table of numbers.

    Also returns the lines again, from the first.
    """
    head: list[str] = []
    filled = characters = 0
    for line in lines:
        head.append(line)
        filled += bool(line.strip(" \t\n,;"))
        characters += len(line)
        if filled >= _SAMPLE_LINES or (characters > _SAMPLE_CHARACTERS and filled >= 12):
            break
    if head and (hint := EXCEL_HINT.fullmatch(head[0])):
        return hint[1], itertools.chain(["\n"], head[1:], lines)
    sample = [line for line in head if not line.startswith("# ")]
    fits = {mark: fit for mark in SEPARATORS if (fit := _fit(sample, mark)) is not None}
    spaces = fits.pop(WHITESPACE, None)
    best = max(fits, key=lambda mark: (fits[mark].digits, fits[mark].regular), default=None)
    if best is None:
        best = "," if spaces is None else WHITESPACE
    elif spaces is not None and _spaces_are_better(spaces, fits[best]):
        best = WHITESPACE
    return best, itertools.chain(head, lines)


def usual_width(rows: list[Row]) -> int:
    """The commonest number of cells. Titles are at the top, so later rows count for more."""
    return Counter(len(row.cells) for row in reversed(rows[len(rows) // 2 :])).most_common(1)[0][0]


def _spaces_are_better(spaces: _Fit, other: _Fit) -> bool:
    # Spaces also occur inside cells, as in "mouse 7", so finding more numbers is not enough.
    if spaces.digits > other.digits:
        return spaces.regular > other.regular or spaces.text < other.text
    # Columns that are lined up with a varying number of tabs.
    return spaces.digits == other.digits > 0 and spaces.is_even and not other.is_even


def _fit(lines: list[str], separator: str) -> _Fit | None:
    rows: list[Row] = []
    # The sample may end inside quotes. A real fault is reported when the file is read.
    with contextlib.suppress(InputError):
        rows.extend(split_rows(lines, separator))
    if not rows or (width := usual_width(rows)) < 2:
        return None
    digits = text = 0
    lower = rows[len(rows) // 2 :]
    for row in lower:
        for cell in row.cells:
            kind = kind_of(cell)
            digits += sum(map(str.isdigit, cell)) if kind == "number" else 0
            text += kind == "text"
    regular = sum(len(row.cells) == width for row in rows)
    return _Fit(regular, digits, text, all(len(row.cells) == width for row in lower))


def _split_words(lines: list[str], first: int) -> Iterator[Row]:
    for number, line in enumerate(lines, first):
        if line.isascii() and '"' not in line:
            cells = line.split()
        else:
            cells = [bare or re.sub(r'\\"|""', '"', inner) for inner, bare in _WORD.findall(line)]
        # The mark of a comment stays with its first word, as under any other separator.
        yield Row(number, [" ".join(cells[:2]), *cells[2:]] if line.startswith("# ") else cells)


def _split_fields(
    lines: list[str], separator: str, number: int, rest: Iterator[str]
) -> Iterator[Row]:
    consumed: list[str] = []

    def recorded() -> Iterator[str]:
        for line in lines:
            consumed.append(line)
            yield line
        while consumed and (more := next(rest, None)) is not None:
            lines.append(more)
            consumed.append(more)
            yield more

    try:
        for cells in csv.reader(recorded(), delimiter=separator, skipinitialspace=True):
            if len(consumed) > 1:
                # A stray quote would otherwise swallow the following rows without a sign.
                next(csv.reader(consumed, delimiter=separator, skipinitialspace=True, strict=True))
            yield Row(number, cells)
            number += len(consumed)
            consumed.clear()
    except csv.Error:
        raise InputError(
            f'Line {number} opens a quote (") that is not closed, or has a cell that is far too '
            "long. Correct that line."
        ) from None
