"""A column's cells as labels, which are text whatever they look like."""

import unicodedata
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ngdag_jax.core.errors import InputError
from ngdag_jax.data.names import describe_row, quoted
from ngdag_jax.data.readers.cells import MISSING, cell_text, parse_number


def as_labels(
    column: pd.Series, *, keep_empty: bool = False, verbatim: bool = False
) -> tuple[np.ndarray, list[str]]:
    """A code for each cell, and the label of each code. Missing is -1, or the label "" if kept.

    Marks such as NA are labels if `verbatim`, or if the column's type lists them as categories.
    """
    try:
        codes, distinct = pd.factorize(column, use_na_sentinel=False)
    except (TypeError, NotImplementedError):
        raise InputError(
            f"Column {quoted(column.name)} must hold text, such as A+B, not lists."
        ) from None
    if any(isinstance(cell, float) and 2**53 < abs(cell) < np.inf for cell in distinct):
        raise InputError(
            f"The labels in {quoted(column.name)} are too long for floats, so some may have "
            "merged. Read that column as text, or give the path of its file."
        )
    texts = [cell_text(cell).strip() for cell in distinct]
    gaps = MISSING - {"-"} if "+" in texts else MISSING
    if verbatim or (isinstance(column.dtype, pd.CategoricalDtype) and not keep_empty):
        gaps = frozenset([""])
    empty = "" if keep_empty else None
    merged, labels = pd.factorize(np.array([empty if t in gaps else t for t in texts], object))
    return merged[codes], labels.tolist()


def required_labels(table: pd.DataFrame, name: str, flag: str) -> tuple[np.ndarray, list[str]]:
    """As `as_labels`, for a column that must have a label in every row."""
    codes, labels = as_labels(table[name], verbatim=True)
    if (codes < 0).any():
        raise InputError(
            f"The {flag} column {quoted(name)} is empty in "
            f"{describe_row(table, int(codes.argmin()))}. Give every row a label."
        )
    return codes, labels


def places_among(column: pd.Series, known: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's place among labels that a fit knows, or NaN; and the cells with other labels."""
    codes, labels = as_labels(column, keep_empty=True, verbatim=True)
    place = {label: code for code, label in enumerate(known)}
    unused = {label: _plain(label) for label in place.keys() - labels}
    counts = Counter(unused.values())
    respelt = {plain: label for label, plain in unused.items() if counts[plain] == 1}
    places = np.full(len(labels), np.nan)
    for code, label in enumerate(labels):
        if label not in place:
            label = "" if label in MISSING else respelt.get(_plain(label), label)
        places[code] = place.get(label, np.nan)
    is_other = np.isnan(places) & np.array([label not in MISSING for label in labels], bool)
    return places[codes], is_other[codes]


def _plain(label: str) -> str | float:
    """A frame holds as 1.0 what a file spells 01, and systems spell accents in two ways."""
    number = parse_number(label)
    return unicodedata.normalize("NFC", label) if number is None else number
