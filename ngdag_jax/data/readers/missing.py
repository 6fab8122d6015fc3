"""The marks of a missing cell that a user adds with --na-values."""

import contextlib
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ngdag_jax.core.errors import InputError
from ngdag_jax.data.names import is_name, quoted
from ngdag_jax.data.readers.cells import parse_number


def missing_marks(given: Any) -> list[str]:
    """One mark, marks joined by commas, or a list of either."""
    if given is None:
        return []
    is_list = isinstance(given, Iterable) and not isinstance(given, str | bytes | dict)
    items = list(given) if is_list else [given]
    if not all(map(is_name, items)):
        raise InputError(
            f"--na-values must be a mark, such as -999 or ND, or a list, not {quoted(given)}."
        )
    marks = [mark.strip() for item in items for mark in str(item).split(",")]
    return list(dict.fromkeys(filter(None, marks)))


def text_marks(given: Any) -> frozenset[str]:
    return frozenset(mark for mark in missing_marks(given) if _code(mark) is None)


def without_marks(frame: pd.DataFrame, given: Any) -> pd.DataFrame:
    """The frame with NaN for each mark. A number matches however it is written."""
    marks = missing_marks(given)
    if not marks:
        return frame
    codes = [code for code in map(_code, marks) if code is not None]
    columns = {}
    for place, (_, column) in enumerate(frame.items()):
        if column.dtype.kind in "iuf":
            # In single precision, -999.9 is another number.
            with np.errstate(over="ignore"):
                own = np.array(codes, np.float32 if column.dtype == np.float32 else np.float64)
            column = column.mask(column.isin(own))
        elif column.dtype.kind == "O":
            with contextlib.suppress(TypeError):  # cells that are lists are refused when used
                found = [cell for cell in column.unique() if _is_marked(cell, marks, codes)]
                column = column.mask(column.isin(found))
        columns[place] = column.array
    cleaned = pd.DataFrame(columns, index=frame.index, copy=False).infer_objects()
    cleaned.columns, cleaned.attrs = frame.columns, frame.attrs
    return cleaned


def _code(mark: str) -> float | None:
    return None if mark.isalpha() else parse_number(mark)


def _is_marked(cell: object, marks: list[str], codes: list[float]) -> bool:
    return str(cell).strip() in marks or _code(str(cell)) in codes
