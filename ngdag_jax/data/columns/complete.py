"""The rows that can be fitted, and the refusal of gaps and constants."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ngdag_jax.core.errors import InputError
from ngdag_jax.data.columns.labels import as_labels
from ngdag_jax.data.columns.roles import Roles
from ngdag_jax.data.columns.values import as_numbers, variable_values
from ngdag_jax.data.names import describe_row, quoted, quoted_list
from ngdag_jax.data.readers.cells import is_limit_word
from ngdag_jax.data.warnings import remedies

MIN_ROWS = 3
_IF_MISSING = " If the text marks a gap, name it in --na-values, and use --missing drop."


@dataclass(frozen=True)
class CompleteRows:
    """The complete rows of a table."""

    values: np.ndarray  # (n, q) float64, a copy that may be overwritten
    numeric_covariates: dict[str, np.ndarray]  # name -> (n,) float64
    categorical_covariates: dict[str, np.ndarray]  # name -> (n,) int codes
    levels: dict[str, list[str]]  # name -> the label of each code
    kept: np.ndarray  # (rows of the table,) bool


def complete_rows(
    table: pd.DataFrame, roles: Roles, missing: str, values: np.ndarray | None = None
) -> CompleteRows:
    """Refuse what cannot be fitted. `values` stand for the variables' cells, and may be kept."""
    if values is None:
        values = variable_values(table, roles.variables)
    numeric, categorical, levels = _covariate_values(table, roles)
    gaps = ~np.isfinite(values)
    if roles.covariates:
        gaps = np.column_stack(
            [gaps, *(~np.isfinite(x) for x in numeric.values())]
            + [codes < 0 for codes in categorical.values()]
        )
    kept = ~gaps.any(axis=1)
    if not kept.all():
        names = [*roles.variables, *numeric, *categorical]
        _check_gaps(
            table, names, gaps, [*values.T, *numeric.values()], missing, len(roles.variables)
        )
        values = np.asfortranarray(values[kept])
        numeric = {name: column[kept] for name, column in numeric.items()}
        for name, codes in categorical.items():
            present, categorical[name] = np.unique(codes[kept], return_inverse=True)
            levels[name] = [levels[name][code] for code in present]
    if len(values) < MIN_ROWS:
        raise InputError(
            f"At least {MIN_ROWS} rows are needed, and the table has {len(values)}. Each row is "
            "one observation and each column one variable."
        )
    _check_variation(table, roles.variables, values, kept)
    return CompleteRows(values, numeric, categorical, levels, kept)


def _covariate_values(
    table: pd.DataFrame, roles: Roles
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray], dict[str, list[str]]]:
    numeric, categorical, levels = {}, {}, {}
    for name in roles.covariates:
        column = table[name]
        values, is_text = as_numbers(column)
        is_condition = name == roles.targets
        is_declared = name in roles.categorical
        is_labels = is_condition or is_declared or isinstance(column.dtype, pd.CategoricalDtype)
        if not (is_text.any() or is_labels):
            numeric[name] = values
            continue
        present = values[np.isfinite(values)]
        is_mostly_numbers = len(present) > is_text.sum() > 0 and len(np.unique(present)) > 10
        if is_mostly_numbers and not is_declared:
            # One typing error must not turn an age into dozens of categories.
            row = int(is_text.argmax())
            raise InputError(
                f"The covariate {quoted(name)} holds numbers, but {describe_row(table, row)} "
                f"holds the text {quoted(column.iloc[row])}. Correct the cell. If the numbers "
                "are labels, name the column in --categorical."
                + ("" if is_limit_word(str(column.iloc[row])) else _IF_MISSING)
            )
        # In the column of targets, an empty cell is the observational condition.
        # Among numbered labels, NA is surely a gap.
        verbatim = is_declared and not is_condition and bool(is_text.any())
        categorical[name], levels[name] = as_labels(
            column, keep_empty=is_condition, verbatim=verbatim
        )
    return numeric, categorical, levels


def _check_gaps(
    table: pd.DataFrame,
    names: list[str],
    gaps: np.ndarray,
    columns: list[np.ndarray],
    missing: str,
    nodes: int,
) -> None:
    incomplete = gaps.any(axis=1)
    counts = gaps.sum(axis=0)
    if counts.max() == len(table):
        empty = [name for name, count in zip(names, counts, strict=True) if count == len(table)]
        raise InputError(
            f"Every value of column {quoted_list(empty)} is missing or infinite, from row 1 on. "
            "Leave it out with --drop."
        )
    if missing == "drop":
        if (~incomplete).sum() < MIN_ROWS <= len(table):
            worst = [names[place] for place in np.argsort(-counts) if counts[place]]
            raise InputError(
                f"Only {(~incomplete).sum()} of {len(table):,} rows are complete, and at least "
                f"{MIN_ROWS} are needed. Leave out the columns with the most missing values "
                f"with --drop: {quoted_list(worst)}. Or use --missing model."
            )
        return
    row = int(incomplete.argmax())
    place = int(gaps[row].argmax())
    infinite = place < len(columns) and np.isinf(columns[place][row])
    others = [name for name, count in zip(names, counts, strict=True) if count]
    others.remove(names[place])
    is_label = place >= len(columns) and bool(as_numbers(table[names[place]])[1].any())
    raise InputError(
        f"Column {quoted(names[place])} has {'an infinite' if infinite else 'a missing'} value "
        f"in {describe_row(table, row)}. "
        + (f"Values are missing or infinite in {quoted_list(others)} too. " if others else "")
        + remedies.missing_cells(
            incomplete.sum(),
            len(table),
            can_drop=(~incomplete).sum() >= MIN_ROWS,
            can_model=not counts[nodes:].any() and not any(np.isinf(x).any() for x in columns),
        )
        + (" If a mark such as NA is a label, name the column in --categorical." * is_label)
    )


def _check_variation(
    table: pd.DataFrame, names: list[str], values: np.ndarray, kept: np.ndarray
) -> None:
    low, high = values.min(axis=0), values.max(axis=0)
    # A spread of a few units in the last place is rounding error, as in 0.1 + 0.2 against 0.3.
    constant = high / 2 - low / 2 <= 2 * np.finfo(float).eps * np.maximum(abs(low), abs(high))
    if constant.any():
        first, *others = np.flatnonzero(constant)
        raise InputError(
            f"Column {quoted(names[first])} is constant: it is {low[first]:g} in "
            f"{describe_row(table, int(kept.argmax()))} and in every other "
            f"{'' if kept.all() else 'complete '}row. Leave it out with --drop."
            + (f" The same goes for {quoted_list(names[j] for j in others)}." if others else "")
        )
