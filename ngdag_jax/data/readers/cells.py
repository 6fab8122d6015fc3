"""What a single cell of text means: a number, a missing value, or neither."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import Literal

import pandas as pd

# "None" is left out: it is a common label for a control group.
MISSING = frozenset(
    ["", ".", "?", "-", "*", "NA", "na", "N/A", "n/a", "NaN", "nan", "NAN", "-nan", "NULL", "null"]
) | {"<NA>", "#N/A", "#NUM!", "#DIV/0!", "#VALUE!"}
TRUTH = {"true": 1.0, "false": 0.0}

_GROUPING = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\u2019"


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    mark = re.escape(decimal)
    plain = r"(?:\d+(?:\.\d*)?|\.\d+)" if decimal == "." else r"(?:\d+(?:,\d+)?|,\d+)"
    grouped = rf"[1-9]\d{{0,2}}([{thousands}{_GROUPING}])\d{{3}}(?:\1\d{{3}})*(?:{mark}\d+)?"
    return re.compile(rf"[+-]?(?:{plain}(?:e[+-]?\d+)?|{grouped}|inf|infinity)", re.I | re.ASCII)


_NUMBER = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_LIMIT = re.compile(r"([<>≤≥]=?)\s*([-+−]?[\d.,].*)")
_LIMIT_WORD = re.compile(
    r"[<>≤≥].*|(below|above|under|over)\b.*(limit|range|detection|lo[dq]).*|[ul]?lo[dq]"
    r"|[ab](dl|ld|lq|ql|lo[dq])|(un|not |non-?)detect.*",
    re.I,
)
_PADDED = re.compile(r"\d+(\.0*[1-9]\d*)?", re.ASCII)
_EXACT_DIGITS = 15
_SUMMARY = re.compile(r"\s*((grand )?totals?|sum|mean|average|median|sd|stdev)\W*", re.I)


def parse_number(text: str, decimal: str = ".", *, grouped: bool = False) -> float | None:
    """The value of `text`: NaN if it is missing, None if it is no number.

    Thousands separators count only if `grouped`, since they need a known decimal mark.
    """
    text = text.strip()
    if text in MISSING:
        return float("nan")
    text = text.replace("\N{MINUS SIGN}", "-")
    # Python's own `float` would also take "1_2", which is more likely a label.
    match = _NUMBER[decimal].fullmatch(text)
    if match is None:
        return TRUTH.get(text.lower())
    if separator := match[1]:
        if not grouped:
            return None
        text = text.replace(separator, "")
    return float(text.replace(",", "."))


def parse_limit(text: str) -> tuple[int, float] | None:
    """Of a cell such as <0.5 or >=9: -1 if its value is below the limit, or else 1; and that."""
    sign, rest = split_limit(text)
    # Which mark is the decimal one cannot be told of 1,000, so such a limit stays text.
    if not sign or re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", rest):
        return None
    limit = parse_number(rest, "," if "," in rest else ".")
    if limit is None or not math.isfinite(limit):
        return None
    return -1 if sign[0] in "<≤" else 1, limit


def is_limit_word(text: str) -> bool:
    """Whether a cell says that its value lies beyond a limit, as <LOD does."""
    return _LIMIT_WORD.fullmatch(text.strip()) is not None


def is_summary(text: str) -> bool:
    """Whether a cell labels a row of totals or averages."""
    return _SUMMARY.fullmatch(text) is not None


def split_limit(text: str) -> tuple[str, str]:
    """The sign of a cell such as <0.5, or else "", and the rest."""
    match = _LIMIT.fullmatch(text.strip())
    return ("", text) if match is None else (match[1], match[2])


def are_labels(cells: Sequence[str]) -> bool:
    """Whether reading a column as numbers would surely lose something.

    That is so for long IDs, for groups called 1.1 and 1.10 or 7 and 007, and for "-" beside "+".
    """
    if len(cells[0]) > _EXACT_DIGITS and all(map(str.isdecimal, cells)):
        return any(cell != f"{float(cell):.0f}" for cell in cells)
    first = cells[:50]
    if len(set(first)) == len(first):  # which spares a look at most measurements
        return False
    counts = Counter(map(str.strip, cells))
    numbers = [cell for cell in counts if _PADDED.fullmatch(cell)]
    has_twins = len(set(map(float, numbers))) < len(numbers)
    return "+" in counts or (has_twins and min(counts[cell] for cell in numbers) > 2)


def kind_of(text: str) -> Literal["number", "missing", "text"]:
    """Classify a cell before the decimal mark is known. A limit says as little as a gap."""
    if text.strip() in MISSING:
        return "missing"
    sign, rest = split_limit(text)
    if all(parse_number(rest, mark, grouped=True) is None for mark in ".,"):
        return "text"
    return "missing" if sign else "number"


def cell_text(cell: object) -> str:
    """A cell that serves as a label. Labels such as 1 and 2 may have been read as floats."""
    if pd.isna(cell) is True:
        return ""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def is_whole(text: str) -> bool:
    return re.fullmatch(r"\s*[+-]?\d+\s*", text, re.ASCII) is not None
