"""Any table with a problem's columns, as a `Dataset`."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ngdag_jax.core.dataset import Dataset
from ngdag_jax.core.errors import InputError
from ngdag_jax.core.problem import Problem
from ngdag_jax.core.settings import ModelSettings
from ngdag_jax.data.columns.interventions import read_targets
from ngdag_jax.data.columns.kinds import decide_columns
from ngdag_jax.data.columns.lags import with_lags
from ngdag_jax.data.columns.values import as_labels, describe_row, variable_values, with_columns
from ngdag_jax.data.names import quoted, quoted_list
from ngdag_jax.data.readers.orientation import transposed
from ngdag_jax.data.readers.reading import load_table
from ngdag_jax.data.readers.table import ReadingOptions, Remarks


def model_rows(problem: Problem, data: Any, optional: Collection[str] = ()) -> Dataset:
    """Take the problem's columns from anything that `read_table` takes.

    Variables in `optional` may be absent, and then count as missing. Without the column of
    targets, all rows are observational.
    """
    check_not_augmented(problem)
    if problem.centre is None:
        raise InputError(
            "This run does not know the means of its variables: it was fitted to a covariance "
            "matrix, or stored by version 0.1. Fit it again from the rows of the table."
        )
    names, targets = list(problem.names), problem.settings.get("targets")
    loaded = load_table(data, ReadingOptions(na_values=problem.settings.get("na_values")))
    # After a fit with --transpose, new rows may come either way round.
    if problem.settings.get("transpose") and not loaded.frame.columns.isin(names).any():
        loaded = replace(loaded, frame=transposed(loaded.frame, Remarks()))
    series, covariate_names = problem.settings.get("series"), [n for n, _ in problem.covariates]
    table = loaded.including([*names, *covariate_names, targets, series])
    _check_repeats(table, [*names, *covariate_names, targets, series])
    given = [name for name in names if name in table.columns]
    if transform := problem.settings.get("transform"):
        cells = decide_columns(table, given, ModelSettings(transform=transform))[1]
        table = with_columns(table, given, cells.values)
    if problem.lags:
        now = [name for name in names[: problem.variables] if name in table.columns]
        table = with_lags(table, now, problem.lags, series)[0]
    absent: dict[str, Any] = {name: np.nan for name in optional if name not in table.columns}
    if targets is not None and targets not in table.columns:
        absent[targets] = ""
    if absent:
        table = pd.concat([table, pd.DataFrame(absent, index=table.index)], axis="columns")
    _check_columns(table, [*names[: problem.variables], *covariate_names])

    values = variable_values(table, names)
    values[np.isinf(values)] = np.nan
    covariates = np.empty((len(table), len(problem.covariates)))
    # A level that occurs only in incomplete rows was never fitted, and is no fault of the table.
    is_needed = ~np.isnan(values[:, [name not in optional for name in names]]).any(axis=1)
    unknown = []
    for (name, coding), column in zip(problem.covariates, covariates.T, strict=True):
        if isinstance(coding, tuple):
            codes, labels = as_labels(table[name], keep_empty=name == targets)
            place = {label: code for code, label in enumerate(coding)}
            column[:] = np.array([*(place.get(label, np.nan) for label in labels), np.nan])[codes]
            unknown.append((name, coding, np.isnan(column) & (codes >= 0)))
            is_needed &= codes >= 0
        else:
            column[:] = variable_values(table, [name])[:, 0] - coding
            column[np.isinf(column)] = np.nan
            is_needed &= ~np.isnan(column)
    for name, levels, is_unknown in unknown:
        if (is_unknown & is_needed).any():
            row = int((is_unknown & is_needed).argmax())
            raise InputError(
                f"In {describe_row(table, row)}, the covariate {quoted(name)} is "
                f"{quoted(table[name].iloc[row])}, a level that the fit has not seen. Use rows "
                f"with its levels, {quoted_list(levels)}."
            )

    intervened = np.zeros(values.shape, bool)
    if targets is not None:
        conditions, is_set, _ = read_targets(table, targets, names, np.ones(len(table), bool))
        intervened = is_set.T[conditions]
    intervened[:, problem.variables :] = True  # lagged values are taken as given
    return Dataset(problem.columns, table.index, values, covariates, intervened)


def check_not_augmented(problem: Problem) -> None:
    if problem.augmented_by:
        raise InputError(
            f"A fit with {problem.augmented_by} has no model checks, predictions or scores of "
            "rows, since they assume one equation for each variable and a complete table. For "
            "those, fit complete rows without it."
        )


def _check_columns(table: pd.DataFrame, names: list[str]) -> None:
    if absent := [name for name in names if name not in table.columns]:
        raise InputError(
            f"The table lacks {quoted_list(absent)}, which the fit used. Give it the same columns; "
            f"it has {quoted_list(table.columns)}."
        )


def _check_repeats(table: pd.DataFrame, names: list[str | None]) -> None:
    doubled = set(table.columns[table.columns.duplicated()])
    if repeated := [name for name in names if name in doubled]:
        raise InputError(f"The table has {quoted_list(repeated)} twice. Keep one of each.")
