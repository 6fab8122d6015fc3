"""The order of the levels of a variable: as stated in --levels, or as its labels show it."""

import csv
import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ngdag_jax.core.errors import InputError
from ngdag_jax.data.columns.labels import as_labels, places_among
from ngdag_jax.data.columns.values import as_numbers
from ngdag_jax.data.columns.words import usual_order
from ngdag_jax.data.names import find_name, is_name, match_name, quoted, quoted_list
from ngdag_jax.data.readers.cells import cell_text, parse_number
from ngdag_jax.data.warnings import remedies
from ngdag_jax.data.warnings.labels import screen_labels

MOST_LEVELS = 100
_FORM = "as --levels pain=low,mid,high, or in Python as levels={'pain': ['low', 'mid', 'high']}"


def stated_levels(given: Any, known: Collection[str]) -> dict[str, list[str]]:
    """--levels, from a mapping, or from one or several texts such as b=low,mid,high."""
    if given is None:
        return {}
    if isinstance(given, Mapping):
        pairs = list(given.items())
    else:
        texts = given if isinstance(given, list | tuple) else [given]
        pairs = [_split(text, known) for text in texts]
    stated: dict[str, list[str]] = {}
    for typed, levels in pairs:
        name = find_name(typed, known, "--levels")
        if isinstance(levels, str):
            levels = next(csv.reader([re.sub(r"[\r\n\0]", " ", levels)], skipinitialspace=True))
        is_list = isinstance(levels, Iterable) and not isinstance(levels, set | frozenset)
        labels = [cell_text(level).strip() for level in levels] if is_list else []
        if name in stated or len(set(labels) - {""}) != max(2, len(labels)):
            raise InputError(
                f"--levels needs one list of two or more different labels for {quoted(name)}, "
                f"lowest first, {_FORM}."
            )
        stated[name] = labels
    return stated


def _split(text: Any, known: Collection[str]) -> tuple[str, str]:
    if not is_name(text) or "=" not in str(text):
        raise InputError(f"--levels takes a column and its labels, {_FORM}, not {quoted(text)}.")
    ends = [sign.start() for sign in re.finditer("=", text)]
    end = next((end for end in ends if match_name(text[:end], known)), ends[0])
    return text[:end], text[end + 1 :]


def ordered_levels(column: pd.Series, stated: list[str] | None) -> tuple[str | float, ...]:
    """The levels that occur, lowest first."""
    values, is_text = as_numbers(column)
    levels: list[Any] | None
    if stated is not None:
        levels = _among_stated(column, stated)
    elif isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        levels = as_labels(column.drop_duplicates().sort_values())[1]
    elif not is_text.any():
        levels = np.unique(values[np.isfinite(values)]).tolist()
    elif (levels := _text_levels(column)) is None:
        labels = as_labels(column)[1]
        name = str(column.name)
        advice = screen_labels({name: labels}) or [remedies.state_levels(name, labels)]
        raise InputError(
            f"--ordinal cannot tell the order of the levels of {quoted(column.name)}, "
            f"{quoted_list(labels)}. {' '.join(advice)}"
        )
    if not 2 <= len(levels) <= MOST_LEVELS:
        is_measured = len(levels) > 2 and not is_text.any()
        raise InputError(
            f"--ordinal needs from 2 to {MOST_LEVELS} levels, and {quoted(column.name)} has "
            f"{len(levels):,}. Take it out of --ordinal"
            + (", to fit its numbers." if is_measured else ", and leave it out with --drop.")
        )
    return tuple(levels)


def _among_stated(column: pd.Series, stated: list[str]) -> list[Any]:
    places, is_other = places_among(column, stated)
    if is_other.any():
        others = as_labels(column[is_other])[1]
        raise InputError(
            f"Column {quoted(column.name)} holds {quoted_list(others)}, which --levels does not "
            f"list among {quoted_list(stated)}. Add each in its place, or correct the cells."
        )
    levels = [stated[int(place)] for place in np.unique(places[~np.isnan(places)])]
    numbers = np.array(list(map(parse_number, levels)), float)
    return numbers.tolist() if (np.diff(numbers) > 0).all() and len(levels) > 1 else levels


def _text_levels(column: pd.Series) -> list[str] | None:
    labels = as_labels(column)[1]
    if len(labels) > MOST_LEVELS:
        return labels
    if (usual := usual_order(labels)) is not None:
        return usual
    # Categories that are not in the order of the alphabet were put in order by someone.
    if isinstance(column.dtype, pd.CategoricalDtype):
        own = as_labels(column.drop_duplicates().sort_values())[1]
        if own not in (sorted(own), sorted(own, key=str.casefold)):
            return own
    return sorted(labels, key=lambda label: (label.casefold(), label)) if len(labels) < 3 else None
