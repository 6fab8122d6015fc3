"""A table's cells as numbers or as labels."""

import numbers
from decimal import Decimal

import numpy as np
import pandas as pd

from ngdag_jax.core.errors import InputError
from ngdag_jax.data.names import quoted, quoted_list
from ngdag_jax.data.readers.cells import MISSING, cell_text, parse_limit, parse_number
from ngdag_jax.data.readers.orientation import transposition_sign
from ngdag_jax.data.warnings import remedies


def describe_row(table: pd.DataFrame, position: int) -> str:
    """Name a row by its place among the data rows, and by its label if it has one."""
    place = f"row {position + 1}"
    if isinstance(table.index, pd.RangeIndex) and table.index.start == 0:
        return place
    return f"{place} (labelled {quoted(table.index[position])})"


def as_numbers(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """A column as floats with NaN where it is missing, and a mask of the cells that are text."""
    if column.dtype.kind in "biuf":
        return column.to_numpy(np.float64, na_value=np.nan), np.zeros(len(column), bool)
    parsed = [_cell_value(cell) for cell in column.tolist()]
    return np.array(parsed, np.float64), np.array([value is None for value in parsed], bool)


def as_labels(column: pd.Series, *, keep_empty: bool = False) -> tuple[np.ndarray, list[str]]:
    """A code for each cell, and the label of each code. Missing is -1, or the label "" if kept."""
    try:
        codes, distinct = pd.factorize(column, use_na_sentinel=False)
    except (TypeError, NotImplementedError):
        raise InputError(
            f"Column {quoted(column.name)} must hold text, such as A+B, not lists."
        ) from None
    texts = [cell_text(cell).strip() for cell in distinct]
    empty = "" if keep_empty else None
    merged, labels = pd.factorize(np.array([empty if t in MISSING else t for t in texts], object))
    return merged[codes], labels.tolist()


def required_labels(table: pd.DataFrame, name: str, flag: str) -> tuple[np.ndarray, list[str]]:
    """As `as_labels`, for a column that must have a label in every row."""
    codes, labels = as_labels(table[name])
    if (codes < 0).any():
        raise InputError(
            f"The {flag} column {quoted(name)} is empty in "
            f"{describe_row(table, int(codes.argmin()))}. Give every row a label."
        )
    return codes, labels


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


def variable_values(table: pd.DataFrame, names: list[str]) -> np.ndarray:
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
        raise _text_error(table, with_text)
    return values


def _text_error(table: pd.DataFrame, with_text: dict[str, np.ndarray]) -> InputError:
    (name, is_text), *others = with_text.items()
    row = int(is_text.argmax())
    message = (
        f"Column {quoted(name)} is not numeric: {describe_row(table, row)} holds the text "
        f"{quoted(table[name].iloc[row])}. "
    )
    if parse_limit(str(table[name].iloc[row])) is not None:
        message += f"{remedies.LIMIT_CELL} {remedies.TEXT_CELL}"
    elif is_text.mean() < 0.5:
        message += remedies.TEXT_CELL
    else:
        message += (
            "Leave the column out with --drop, or use it as a covariate with --adjust, or as "
            "the targets of interventions with --targets. Conditions go in --environment, and "
            "ordered or binary levels in --ordinal."
        )
    if others:
        message += f" There is text in {quoted_list(other for other, _ in others)} too."
    if sign := transposition_sign(table):
        message += f" {sign} {remedies.TRANSPOSE}"
    elif is_text.all() and name == table.columns[0] and table.shape[1] > len(table):
        message += " If this column names the variables, the table is transposed: use --transpose."
    return InputError(message)
