"""Deciding whether a file writes decimal points or decimal commas, and converting its cells."""

import re
from collections.abc import Sequence

import numpy as np

from ngdag_jax.core.errors import InputError
from ngdag_jax.data.names import quoted
from ngdag_jax.data.readers.cells import is_whole, parse_number, split_limit
from ngdag_jax.data.readers.table import Remarks

_OTHER = {".": ",", ",": "."}
_MARK_NAMES = {".": "point", ",": "comma"}
# "1,234" is a little over one in Germany, and over a thousand in Britain.
_TWO_FACED = re.compile(r"\s*[+\-\N{MINUS SIGN}]?[1-9]\d{0,2}[.,]\d{3}\s*")


class NumberReader:
    """Converts a file block by block, under one decimal mark that its first fractions settle."""

    def __init__(self, decimal: str | None, separator: str | None, remarks: Remarks) -> None:
        self.decimal = decimal
        self._separator = separator
        self._remarks = remarks
        self._warn_of_thousands = decimal is None

    def convert(self, columns: list[Sequence[str]], lines: Sequence[int]) -> list[np.ndarray]:
        """Each column as floats, or as objects if it has text: floats, and the text as it is."""
        if self.decimal is None:
            self.decimal = self._detect(columns, lines) or self._detect_by_limits(columns, lines)
            if self.decimal is not None:
                self._remarks.notes.append(f"Decimal mark: {_MARK_NAMES[self.decimal]}")
        return [self._convert_column(cells, lines) for cells in columns]

    def _convert_column(self, cells: Sequence[str], lines: Sequence[int]) -> np.ndarray:
        decimal = self.decimal or "."
        joined = "\0".join(cells)
        if joined.isascii() and "_" not in joined and _OTHER[decimal] not in joined:
            pointed = cells if decimal == "." else [cell.replace(",", ".") for cell in cells]
            try:
                return np.fromiter(map(float, pointed), np.float64, len(cells))
            except ValueError:
                pass
        if self._warn_of_thousands and _OTHER[decimal] in joined:
            self._note_thousands(cells, lines, decimal)
        values = {cell: _converted(cell, decimal) for cell in set(cells)}
        kind = object if any(isinstance(value, str) for value in values.values()) else np.float64
        return np.fromiter(map(values.get, cells), kind, len(cells))

    def _note_thousands(self, cells: Sequence[str], lines: Sequence[int], decimal: str) -> None:
        for cell, line in zip(cells, lines, strict=True):
            if _OTHER[decimal] in cell and _TWO_FACED.fullmatch(number := split_limit(cell)[1]):
                self._warn_of_thousands = False
                self._remarks.warnings.append(
                    f"The file has decimal {_MARK_NAMES[decimal]}s, so {quoted(cell)} on line "
                    f"{line} was read as {parse_number(number, decimal, grouped=True):.0f}, and "
                    f"others like it in the same way. To confirm, use --decimal '{decimal}'."
                )
                return

    def _detect_by_limits(self, columns: list[Sequence[str]], lines: Sequence[int]) -> str | None:
        """Among whole numbers, only limits such as <0,5 can tell."""
        limited = [cells for cells in columns if not set("<>≤≥").isdisjoint("".join(cells))]
        return self._detect([[split_limit(cell)[1] for cell in cells] for cells in limited], lines)

    def _detect(self, columns: list[Sequence[str]], lines: Sequence[int]) -> str | None:
        if self._separator != ";" and not any("," in "".join(cells) for cells in columns):
            has_point = any("." in cell and parse_number(cell) for c in columns for cell in c)
            return "." if has_point else None
        certain: dict[str, str] = {}  # decimal mark -> a cell that only it explains
        doubtful: dict[str, str] = {}  # mark -> a cell in which it may separate thousands
        beside_whole = False
        for cells in columns:
            has_doubt = False
            for cell, line in zip(cells, lines, strict=True):
                if "." not in cell and "," not in cell:
                    continue
                marks = [m for m in ".," if parse_number(cell, m, grouped=True) is not None]
                if len(marks) == 1 and marks[0] not in certain:
                    certain[marks[0]] = f"{quoted(cell)} on line {line}"
                elif len(marks) == 2 and _TWO_FACED.fullmatch(cell):
                    has_doubt = True
                    doubtful.setdefault(cell.strip()[-4], f"{quoted(cell)} on line {line}")
            beside_whole |= has_doubt and any(map(is_whole, cells))

        remedy = "--decimal '.' or --decimal ',' (in Python, read_table's decimal=)"
        if len(certain) == 2:
            raise InputError(
                f"The file mixes decimal points, as in {certain['.']}, with decimal commas, as "
                f"in {certain[',']}. Use one throughout. If one of these is a label, name the "
                f"decimal mark with {remedy}."
            )
        if certain or not doubtful:
            return next(iter(certain), None)
        if len(doubtful) == 1:
            (mark,) = doubtful
            # Semicolons are used where commas are decimal, and there "987" beside "1.234"
            # suggests thousands. Elsewhere the point is the convention.
            is_decimal = not beside_whole if self._separator == ";" else mark == "."
            if is_decimal:
                return mark
        raise InputError(
            f"{doubtful.get(',') or doubtful['.']} is ambiguous: nothing in the file shows whether "
            f"that is a decimal mark or a thousands separator. Name the decimal mark with {remedy}."
        )


def _converted(cell: str, decimal: str) -> float | str:
    """A number, or else text. A limit is respelt, so as not to need the file's style."""
    sign, rest = split_limit(cell)
    number = parse_number(rest, decimal, grouped=True)
    if number is None or (sign and not np.isfinite(number)):
        return cell.strip()
    is_plain = decimal == "." and parse_number(rest) is not None
    return sign + (rest if is_plain else repr(number).removesuffix(".0")) if sign else number
