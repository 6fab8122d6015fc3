"""A table's cells as numbers."""

import numbers
from decimal import Decimal

import numpy as np
import pandas as pd

from ngdag_jax.core.settings import ModelSettings
from ngdag_jax.data.columns.text import text_error
from ngdag_jax.data.readers.cells import parse_number


def as_numbers(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """A column as floats with NaN where it is missing, and a mask of the cells that are text."""
    if column.dtype.kind in "biuf":
        return column.to_numpy(np.float64, na_value=np.nan), np.zeros(len(column), bool)
    parsed = [_cell_value(cell) for cell in column.tolist()]
    return np.array(parsed, np.float64), np.array([value is None for value in parsed], bool)


def with_columns(table: pd.DataFrame, names: list[str], values: np.ndarray) -> pd.DataFrame:
    """A new table in which these columns are replaced, in their places, or added."""
    wider = pd.concat([table, pd.DataFrame(values, table.index, names)], axis="columns")
    new = {name: table.shape[1] + place for place, name in enumerate(names)}
    places = [new.pop(name, place) for place, name in enumerate(table.columns)]
    return wider.iloc[:, [*places, *new.values()]]


def _cell_value(cell: object) -> float | None:
    if isinstance(cell, str):
        return parse_number(cell)
    if isinstance(cell, numbers.Real | np.bool_ | Decimal):
        try:
            return float(cell)
        except OverflowError:
            return np.inf
    return np.nan if cell is None or cell is pd.NA or cell is pd.NaT else None


def variable_values(
    table: pd.DataFrame, names: list[str], settings: ModelSettings | None = None
) -> np.ndarray:
    """A copy of these columns as floats, with NaN where a cell is missing."""
    plain = all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in table.dtypes)
    # Only a wide table gains from this, which copies twice if its columns are stored apart.
    if plain and len(table) < 10_000 and names == table.columns.tolist():
        return np.array(table.to_numpy(np.float64), order="F")
    values = np.empty((len(table), len(names)), order="F")
    with_text = {}
    for place, name in enumerate(names):
        values[:, place], is_text = as_numbers(table[name])
        if is_text.any():
            with_text[name] = is_text
    if with_text:
        raise text_error(table, with_text, settings)
    return values
