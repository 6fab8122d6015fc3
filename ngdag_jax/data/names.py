"""Finding columns by the names that users type, and quoting names in messages."""

import difflib
import numbers
import unicodedata
from collections.abc import Collection, Iterable, Sequence, Sized
from typing import Any

import numpy as np
import pandas as pd

from ngdag_jax.core.errors import InputError

_LONGEST_QUOTE = 60


def default_names(count: int) -> list[str]:
    return [f"X{number}" for number in range(1, count + 1)]


def name_text(label: object) -> str:
    """The name of a variable that a frame labels with a number or with several levels."""
    return ".".join(map(str, label)) if isinstance(label, tuple) else str(label)


def is_name(value: object) -> bool:
    return isinstance(value, str | numbers.Real) and not isinstance(value, bool)


def is_given(names: Any) -> bool:
    """Whether an option that takes one name or several has any."""
    return names is not None and not (isinstance(names, Sized) and len(names) == 0)


def quoted(text: object) -> str:
    """Quote a name or a cell, with control characters escaped and the length bounded."""
    plain = str(text)
    return repr(plain if len(plain) <= _LONGEST_QUOTE else plain[:_LONGEST_QUOTE] + "...")


def describe_row(table: pd.DataFrame, position: int) -> str:
    """Name a row by its place among the data rows, and by its label if it has one."""
    place = f"row {position + 1}"
    if isinstance(table.index, pd.RangeIndex) and table.index.start == 0:
        return place
    return f"{place} (labelled {quoted(table.index[position])})"


def number_text(value: float) -> str:
    """The shortest spelling that reads back as the same number, in single precision if it was."""
    is_single = abs(value) < 1e30 and value % 1 != 0 and float(np.float32(value)) == value
    return str(np.float32(value) if is_single else float(value) + 0.0).removesuffix(".0")


def listed(items: Sequence[str], most: int = 8) -> str:
    shown = ", ".join(items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def quoted_list(names: Iterable[object], most: int = 8) -> str:
    return listed([quoted(name) for name in names], most)


def columns_that(names: list[str], singular: str, plural: str) -> str:
    """The start of a sentence, up to its verb."""
    shown = quoted_list(names, 12)
    return f"Column {shown} {singular}" if len(names) == 1 else f"Columns {shown} {plural}"


def match_name(typed: object, known: Collection[str]) -> str | None:
    """The known name that `typed` spells, if any."""
    name = name_text(typed)
    trimmed = name.strip()
    # Our own result files put an apostrophe before a name that a spreadsheet would evaluate.
    for spelling in (name, trimmed, name.removeprefix("'"), trimmed.removeprefix("'")):
        if spelling in known:
            return spelling
    # An accented letter may be one character or two, depending on the system that wrote it.
    for spelling in (unicodedata.normalize("NFC", trimmed), unicodedata.normalize("NFD", trimmed)):
        if spelling in known:
            return spelling
    # A whole number becomes a float in a column with a gap, and in a file that we read.
    if isinstance(typed, float | np.floating) and typed.is_integer():
        return match_name(str(int(typed)), known)
    return f"{name}.0" if name.isdigit() and f"{name}.0" in known else None


def matching_names(typed: Any, known: Collection[str]) -> set[str]:
    """The known names among names, lists of them and names joined by commas. Others are ignored."""
    if isinstance(typed, Iterable) and not isinstance(typed, str | bytes):
        return {name for item in typed for name in matching_names(item, known)}
    parts = [typed] if match_name(typed, known) else str(typed).split(",")
    return set() if typed is None else set(filter(None, (match_name(p, known) for p in parts)))


def nearest(typed: str, known: Iterable[str], cutoff: float = 0.5) -> str | None:
    by_folded = {candidate.casefold(): candidate for candidate in known}
    matches = difflib.get_close_matches(typed.casefold(), by_folded, n=1, cutoff=cutoff)
    return by_folded[matches[0]] if matches else None


def find_name(typed: object, known: Collection[str], where: str) -> str:
    """As `match_name`, but refuse an unknown name and suggest the nearest."""
    name = match_name(typed, known)
    if name is not None:
        return name
    near = nearest(str(typed), known)
    hint = f"Did you mean {quoted(near)}?" if near else f"The columns are {quoted_list(known, 12)}."
    raise InputError(f"{where} names {quoted(typed)}, which is not a column of the table. {hint}")


def find_names(typed: Any, known: Collection[str], where: str) -> list[str]:
    """Resolve one name, names joined by commas, or a list of either, in order and once each."""
    if typed is None:
        return []
    if is_name(typed) or (isinstance(typed, tuple) and match_name(typed, known)):
        typed = [typed]
    if isinstance(typed, bytes) or not isinstance(typed, Iterable):
        raise InputError(f"{where} must be a column name or a list of names, not {typed!r}.")
    found = []
    for item in typed:
        if match_name(item, known) is None and "," in str(item):
            parts = filter(str.strip, str(item).split(","))
            found += [find_name(part, known, where) for part in parts]
        else:
            found.append(find_name(item, known, where))
    return list(dict.fromkeys(found))
