"""The rows that a prediction, a check or a cross-validation is asked about."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ngdag_jax.core.dataset import Dataset
from ngdag_jax.core.errors import DataWarning, InputError
from ngdag_jax.core.problem import Problem
from ngdag_jax.core.scales import scaled
from ngdag_jax.core.settings import Names
from ngdag_jax.data.columns.rows import check_not_augmented, model_rows
from ngdag_jax.data.names import find_name, nearest, quoted, quoted_list
from ngdag_jax.data.readers.reading import load_table
from ngdag_jax.data.readers.table import ReadingOptions, Table
from ngdag_jax.posterior.selection import node_positions

_MOST_HINTS = 50

# Variables that were set: to their cells in the rows, or to these values. None means its cells.
Do = Names | Mapping[str, float | None] | None


def new_rows(problem: Problem, data: Any, do: Do) -> Dataset:
    """Rows in which any variable may be missing. Without `data`, one row with nothing observed."""
    check_predictable(problem)
    names = problem.names
    if isinstance(data, pd.Series) or (
        isinstance(data, Mapping) and all(np.ndim(cell) == 0 for cell in data.values())
    ):
        data = pd.DataFrame([dict(data)])
    elif isinstance(data, Mapping):
        data = pd.DataFrame(data)
    table = load_rows(problem, pd.DataFrame({names[0]: [np.nan]}) if data is None else data)
    rows = model_rows(problem, table, optional=names)
    if not len(rows.values):
        raise InputError("The table has no rows. Give at least one.")
    _check_names(
        problem, rows, table.frame.columns, needs_any=do is None and not problem.covariates
    )
    if problem.lags:
        rows = _with_history(problem, rows)
    is_log = problem.settings.get("transform") == "log"
    values, intervened = rows.values, rows.intervened.copy()
    if isinstance(do, Mapping):
        for name, value in do.items():
            node = names.index(find_name(name, names, "do"))
            intervened[:, node] = True
            if value is None:
                continue
            if not isinstance(value, Real) or not np.isfinite(float(value)):
                raise InputError(f"do sets {quoted(name)} to {value!r}. Give a finite number.")
            if is_log and float(value) <= 0:
                raise InputError(
                    f"do sets {quoted(name)} to {value!r}, but the fit used --transform log. Give "
                    "a positive value, in the data's units."
                )
            values[:, node] = np.log(float(value)) if is_log else value
    elif do is not None:
        intervened[:, node_positions(names, do, "do")] = True

    unknown = np.hstack([intervened & np.isnan(values), np.isnan(rows.covariates)])
    if unknown.any():
        row, column = np.argwhere(unknown)[0]
        name = [*names, *(name for name, _ in problem.covariates)][column]
        raise InputError(
            f"Row {row + 1:,} has no value for {quoted(name)}, which is "
            f"{'set' if column < len(names) else 'a covariate'} and so cannot be predicted. "
            "Fill it in, or leave the row out."
        )
    return replace(rows, intervened=intervened)


def check_predictable(problem: Problem) -> None:
    check_not_augmented(problem)
    if problem.settings.get("transform") == "rank":
        raise InputError(
            "A fit with --transform rank cannot score or predict new rows, since it keeps no way "
            "from values to ranks. Use --transform log, or transform the columns yourself."
        )


def _with_history(problem: Problem, rows: Dataset) -> Dataset:
    """The rows whose lagged values are all known."""
    is_known = ~np.isnan(rows.values[:, problem.variables :]).any(axis=1)
    if not is_known.any():
        raise InputError(
            f"The fit used --lags {problem.lags}, and no row has so many complete rows before it. "
            f"Give those rows too, or columns such as {quoted(problem.names[problem.variables])}."
        )
    return rows.take(is_known)


def load_rows(problem: Problem, data: Any, **options: Any) -> Table:
    """Read a table with the fit's marks for missing cells."""
    return load_table(data, ReadingOptions(na_values=problem.settings.get("na_values"), **options))


def _check_names(problem: Problem, rows: Dataset, columns: pd.Index, needs_any: bool) -> None:
    """An absent variable counts as unobserved, so a misspelt one would go unnoticed."""
    names = problem.names
    is_empty = np.isnan(rows.values).all(axis=0)
    absent = [n for n, empty in zip(names, is_empty, strict=True) if empty and n not in columns]
    if needs_any and len(absent) == len(names):
        raise InputError(
            f"The table has none of the fit's variables, {quoted_list(names)}. Its columns are "
            f"{quoted_list(columns)}: give them the fit's names."
        )
    unused = columns.difference([*names, *(problem.settings.get("drop") or ())])
    for name in absent[:_MOST_HINTS]:
        if near := nearest(name, unused, cutoff=0.85):
            warnings.warn(
                f"The rows lack {quoted(name)}, which counts as unobserved, but have "
                f"{quoted(near)}. If that is the same variable, give it the fit's name.",
                DataWarning,
                stacklevel=4,
            )


def complete_rows(problem: Problem, data: Any, kept: Dataset | None) -> Dataset:
    """The complete rows of `data`, or else those that were kept from the fit."""
    check_not_augmented(problem)
    if data is None and kept is not None:
        return kept
    if data is None and problem.centre is not None:
        raise InputError(
            "This needs the rows of the fit, and a stored run holds none unless it was made with "
            "--keep-rows (keep_rows=True in Python). Give the table as data."
        )
    rows = model_rows(problem, data).complete()
    if not len(rows.values):
        raise InputError("The table has no complete row. Give one with a value in every column.")
    return rows


def fitted_rows(problem: Problem, data: Any, kept: Dataset | None) -> Dataset:
    """As `complete_rows`, and refused unless they are the rows that were fitted."""
    rows = complete_rows(problem, data, kept)
    if rows is not kept and not were_fitted(problem, rows):
        raise InputError(
            f"These {len(rows.values):,} rows are not the {problem.rows_used:,} that were fitted, "
            "which cross-validation needs. Give the fit's own table, or use log_predictive for "
            "new rows."
        )
    return rows


def were_fitted(problem: Problem, rows: Dataset) -> bool:
    """Whether these complete rows, in any order, have the sums of products of the fit."""
    if len(rows.values) != problem.rows_used:
        return False
    group = int(problem.rows.argmax())
    own = scaled(problem, rows, group)[~rows.intervened[:, (problem.group == group).argmax()]]
    size = np.sqrt(np.diag(problem.gram[group]))
    gap = np.abs(own.T @ own - problem.gram[group])
    return bool((gap <= 1e-5 * np.outer(size, size) + 1e-12).all())


def log_jacobian(problem: Problem, rows: Dataset) -> np.ndarray:
    """(n,) what takes the log density of each row's logarithms to that of its values."""
    if problem.settings.get("transform") != "log":
        return np.zeros(len(rows.values))
    return -np.nansum(np.where(rows.intervened, 0.0, rows.values), axis=1)
