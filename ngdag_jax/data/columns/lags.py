"""--lags: earlier values of each variable as further nodes, which have no equation of their own."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ngdag_jax.core.errors import InputError
from ngdag_jax.data.columns.complete import MIN_ROWS
from ngdag_jax.data.columns.interventions import Groups
from ngdag_jax.data.columns.labels import required_labels
from ngdag_jax.data.columns.roles import Roles
from ngdag_jax.data.columns.values import variable_values, with_columns
from ngdag_jax.data.names import quoted_list
from ngdag_jax.data.validation import MAX_VARIABLES, check_array_size


def lagged_names(names: list[str], lags: int) -> list[str]:
    return [f"{name}[t-{lag}]" for lag in range(1, lags + 1) for name in names]


def with_lags(
    table: pd.DataFrame, names: list[str], lags: int, series: str | None
) -> tuple[pd.DataFrame, np.ndarray]:
    """The table with the lagged columns that it lacks, and the rows that have `lags` before them.

    A lag that would reach beyond the start of its series is missing.
    """
    codes = np.zeros(len(table), int)
    if series is not None and series in table.columns:
        codes = required_labels(table, series, "--series")[0]
    order = np.argsort(codes, kind="stable")
    values = variable_values(table, names)
    lagged = np.full((len(table), lags, len(names)), np.nan)
    for lag in range(1, lags + 1):
        later, earlier = order[lag:], order[:-lag]
        same = codes[later] == codes[earlier]
        lagged[later[same], lag - 1] = values[earlier[same]]
    has_history = np.zeros(len(table), bool)
    has_history[later[same]] = True
    wanted = np.array(lagged_names(names, lags), object)
    lacking = ~pd.Index(wanted).isin(table.columns)
    columns = lagged.reshape(len(table), len(wanted))[:, lacking]
    return with_columns(table, wanted[lacking].tolist(), columns), has_history


def previous_rows(table: pd.DataFrame, series: str | None, kept: np.ndarray) -> np.ndarray:
    """`Dataset.previous` of the kept rows."""
    codes = np.zeros(len(table), int)
    if series is not None and series in table.columns:
        codes = required_labels(table, series, "--series")[0]
    order, previous = np.argsort(codes, kind="stable"), np.full(len(table), -1)
    later, earlier = order[1:], order[:-1]
    linked = (codes[later] == codes[earlier]) & kept[earlier]
    previous[later[linked]] = (kept.cumsum() - 1)[earlier[linked]]
    return previous[kept]


def lagged_table(table: pd.DataFrame, roles: Roles, lags: int) -> tuple[pd.DataFrame, Roles, int]:
    """For a fit: the wider table, its roles, and the number of rows that have a history."""
    nodes = len(roles.variables) * (lags + 1)
    if nodes > MAX_VARIABLES:
        raise InputError(
            f"--lags {lags:,} makes {nodes:,} nodes of {len(roles.variables):,} variables, and the "
            f"limit is {MAX_VARIABLES:,}. Lower --lags, or choose fewer variables with --columns."
        )
    check_array_size(len(table) * nodes, f"{len(table):,} rows of {nodes:,} nodes", "Lower --lags.")
    added = lagged_names(roles.variables, lags)
    if taken := [name for name in added if name in table.columns]:
        raise InputError(
            f"--lags makes the names {quoted_list(taken)}, which the table already has. Rename "
            "those columns."
        )
    table, has_history = with_lags(table, roles.variables, lags, roles.series)
    if (usable := int(has_history.sum())) < MIN_ROWS:
        raise InputError(
            f"With --lags {lags:,}, only {usable} of {len(table):,} rows have enough rows before "
            f"them in their series, and at least {MIN_ROWS} are needed. Lower --lags"
            f"{'' if roles.series is None else ', or check the column in --series'}."
        )
    return table, replace(roles, variables=roles.variables + added), usable


def with_given_nodes(groups: Groups, count: int, rows: int) -> Groups:
    """Further nodes that are scored on no row, so that the model is conditional on them."""
    group = np.append(groups.group, np.full(count, len(groups.rows)))
    return replace(groups, group=group, rows=[*groups.rows, np.zeros(rows, bool)])
