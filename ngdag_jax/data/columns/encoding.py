"""Any table's cells as the model sees them, given its `Column`s, and back."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ngdag_jax.core.columns import Column
from ngdag_jax.core.errors import InputError
from ngdag_jax.core.settings import ModelSettings
from ngdag_jax.data.columns.labels import places_among
from ngdag_jax.data.columns.values import as_numbers, variable_values
from ngdag_jax.data.names import describe_row, quoted, quoted_list
from ngdag_jax.data.readers.cells import cell_text, parse_limit


class Cells(NamedTuple):
    """A gap is NaN, between infinite bounds. An infinite cell stays as it is."""

    numbers: np.ndarray  # (n, q) in the data's units, or a level's number; NaN beyond a limit
    values: np.ndarray  # (n, q) after any transform; NaN unless known exactly
    # (2, n, q) on the scale of `values`, and equal where a cell is known. None if the only cells
    # that are not known are gaps.
    bounds: np.ndarray | None

    def all_bounds(self) -> np.ndarray:
        if self.bounds is not None:
            return self.bounds
        return np.where(np.isnan(self.values), [[[-np.inf]], [[np.inf]]], self.values)


def encode(table: pd.DataFrame, columns: Sequence[Column], censored: bool = False) -> Cells:
    """The fitted table's cells, or those of new rows. `censored` admits limits in any column."""
    return encode_numbers(table, columns, *read_numbers(table, columns, censored))


def decode(values: np.ndarray, columns: Sequence[Column], index: Any = None) -> pd.DataFrame:
    """(n, q) values or latent values, as a table in the data's units and levels."""
    found: dict[str, Any] = {}
    for column, own in zip(columns, values.T, strict=True):
        found[column.name] = numbers = column.to_numbers(own)
        if any(isinstance(level, str) for level in column.levels):
            codes = np.nan_to_num(numbers, nan=-1).astype(int)
            found[column.name] = pd.Categorical.from_codes(codes, pd.Index(column.levels), True)
    return pd.DataFrame(found, index)


def read_numbers(
    table: pd.DataFrame,
    columns: Sequence[Column],
    censored: bool,
    settings: ModelSettings | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's number or limit, and its side: -1 below a limit, 1 above, and otherwise 0."""
    side = np.zeros((len(table), len(columns)), np.int8, order="F")
    table = table.copy(deep=False)
    for place, column in enumerate(columns):
        if column.levels:
            table[column.name] = _level_numbers(table, column)
        elif censored or column.has_limits:
            table[column.name], side[:, place] = without_signs(table[column.name])
    return variable_values(table, [column.name for column in columns], settings), side


def encode_numbers(
    table: pd.DataFrame, columns: Sequence[Column], numbers: np.ndarray, side: np.ndarray
) -> Cells:
    """The rest of `encode`. Without transforms, levels and limits, nothing is copied."""
    is_exact = not (side.any() or any(column.levels for column in columns))
    values = numbers
    if any(column.transform for column in columns):
        _check_positive(table, columns, numbers)
        values = np.array([c.to_values(own) for c, own in zip(columns, numbers.T, strict=True)]).T
    if is_exact:
        return Cells(numbers, values, None)
    bounds = np.array([np.where(side < 0, -np.inf, values), np.where(side > 0, np.inf, values)])
    for place, column in enumerate(columns):
        if column.levels:
            known = np.isfinite(numbers[:, place])
            code = pd.Index(column.level_numbers).get_indexer(pd.Index(numbers[known, place]))
            bounds[:, known, place] = np.r_[-np.inf, column.thresholds, np.inf][[code, code + 1]]
    bounds[:, np.isnan(numbers)] = [[-np.inf], [np.inf]]
    values = np.where(bounds[0] == bounds[1], values, np.nan)
    return Cells(np.where(side == 0, numbers, np.nan), values, bounds)


def _level_numbers(table: pd.DataFrame, column: Column) -> np.ndarray:
    cells = table[column.name]
    if isinstance(column.levels[0], str):
        numbers, is_unknown = places_among(cells, list(map(str, column.levels)))
    else:
        numbers, is_text = as_numbers(cells)
        is_unknown = is_text | (np.isfinite(numbers) & ~np.isin(numbers, column.level_numbers))
    if is_unknown.any():
        row = int(is_unknown.argmax())
        raise InputError(
            f"In {describe_row(table, row)}, {quoted(column.name)} is "
            f"{quoted(cell_text(cells.iloc[row]))}, which is none of its levels, "
            f"{quoted_list(map(cell_text, column.levels))}. Correct the cell, or leave it empty."
        )
    return numbers


def without_signs(column: pd.Series) -> tuple[Any, np.ndarray]:
    """The cells with each limit as a plain number, and their sides."""
    side, is_text = np.zeros(len(column), np.int8), as_numbers(column)[1]
    if not is_text.any():
        return column.array, side
    cells = column.to_numpy(object, copy=True)
    for row in np.flatnonzero(is_text):
        if (limit := parse_limit(str(cells[row]))) is not None:
            side[row], cells[row] = limit
    return cells, side


def _check_positive(table: pd.DataFrame, columns: Sequence[Column], numbers: np.ndarray) -> None:
    unfit = (numbers <= 0) & [column.transform == "log" for column in columns]
    if not unfit.any():
        return
    first, *others = np.flatnonzero(unfit.any(axis=0)).tolist()
    row = int(unfit[:, first].argmax())
    raise InputError(
        f"--transform log needs positive values, and {quoted(columns[first].name)} is "
        f"{numbers[row, first]:g} in {describe_row(table, row)}. "
        + (f"There are more in {quoted_list(columns[j].name for j in others)}. " if others else "")
        + "Take the logs of only some columns yourself"
        + ("." if any(column.has_limits for column in columns) else ", or use --transform rank.")
    )
