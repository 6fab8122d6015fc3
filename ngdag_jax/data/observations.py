"""What a table gives to a problem: its rows as a `Dataset`, and their moments."""

from dataclasses import replace
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ngdag_jax.core.dataset import Dataset
from ngdag_jax.core.settings import ModelSettings
from ngdag_jax.data.columns.complete import CompleteRows, complete_rows
from ngdag_jax.data.columns.environments import (
    read_conditions,
    refill_gaps,
    split_by_environment,
    with_held_variables,
)
from ngdag_jax.data.columns.interventions import group_variables
from ngdag_jax.data.columns.kinds import decide_columns
from ngdag_jax.data.columns.lags import (
    TimePoints,
    check_lags,
    fitted_points,
    lagged,
    lagged_names,
    with_index_columns,
)
from ngdag_jax.data.columns.latent import provisional_values
from ngdag_jax.data.columns.roles import Roles, assign_roles
from ngdag_jax.data.columns.values import as_numbers, with_columns
from ngdag_jax.data.moments.covariance import covariance_moments, refuse_matrix, square_table
from ngdag_jax.data.moments.panels import corrected_gram, is_short
from ngdag_jax.data.moments.scaling import Moments, compute_moments, one_thread_if_long
from ngdag_jax.data.readers.table import Table
from ngdag_jax.data.validation import MAX_VARIABLES, check_array_size, check_count
from ngdag_jax.data.warnings.independence import screen_groups, screen_order, screen_repeats
from ngdag_jax.data.warnings.screening import (
    screen_columns,
    screen_orientation,
)
from ngdag_jax.data.warnings.series import screen_innovations, screen_times


class Observations(NamedTuple):
    """What a table of rows, or a covariance matrix, gives to the problem."""

    roles: Roles
    columns: dict[str, None]  # all that knowledge may mention
    moments: Moments
    group: np.ndarray
    rows_used: int
    rows_dropped: int
    warnings: list[str]
    settings: dict[str, Any]  # what the table resolved
    dataset: Dataset | None = None
    environment_sums: np.ndarray | None = None
    uncorrected_gram: np.ndarray | None = None


def from_rows(loaded: Table, settings: ModelSettings) -> Observations:
    if settings.targets is None:  # a screen of knock-outs names a row after each column too
        refuse_matrix(loaded.frame)
    loaded = with_index_columns(loaded, settings.time, settings.series)
    roles, lags = (
        assign_roles(loaded.frame, settings, loaded.annotation_names),
        int(settings.lags or 0),
    )
    if lags and roles.time is None:
        loaded = loaded.with_empty_rows(roles.series)
    names, whole = roles.variables, loaded.including(loaded.annotation_names)
    table = loaded.including(
        [*names, *roles.covariates, roles.targets, roles.series, roles.environment, roles.time]
    )
    resolved: dict[str, Any] = {}
    points = None
    if lags:
        points, resolved = fitted_points(table, roles, settings.missing)
        table = points.table
    typed, cells = decide_columns(table, names, settings)
    values = provisional_values(typed, cells, settings.missing == "model")
    if values is not cells.numbers:
        table = with_columns(table, names, values)
    resolved["ordinal"] = {c.name: list(c.levels) for c in typed if c.levels} or None
    is_exact = cells.bounds is None and settings.missing != "model"
    bounds = None if is_exact else cells.all_bounds()
    data = complete_rows(table, roles, settings.missing, values)

    warnings = [] if settings.transpose else screen_orientation(table, len(names))
    is_upright = not warnings
    warnings += screen_columns(table, roles, settings, typed, cells, data)
    warnings += screen_repeats(data.values)
    nodes, usable = replace(roles, variables=names + lagged_names(names, lags)), len(table)
    if points is not None:
        check_lags(table, roles, lags, points.timeline)
        previous, usable = points.timeline.previous, int((points.timeline.ticks >= lags).sum())
        table = with_columns(table, nodes.variables[len(names) :], lagged(values, previous, lags))
        data = complete_rows(table, nodes, "drop")
        if bounds is not None:
            bounds = np.concatenate([bounds, lagged(bounds, previous, lags)], axis=-1)
    groups, used = group_variables(table, roles, data.kept), len(data.values)
    sums, environment = None, None
    if roles.environment is not None:
        resolved["environments"], environment = conditions = read_conditions(
            table, nodes, data.kept
        )
        present = cells.all_bounds()[:, data.kept]
        groups, resolved["held"] = with_held_variables(groups, conditions, names, present)
        if bounds is not None:
            refill_gaps(data.values, environment, bounds[:, data.kept])
    if lags:
        groups = groups.with_given_nodes(lags * len(names), used)
    warnings += groups.warnings
    moments = compute_moments(data, nodes.variables, settings.scale, groups.rows)
    if environment is not None:
        sums, moments = split_by_environment(
            data.values, environment, groups, moments, settings.scale
        )
    with one_thread_if_long(data.values):  # which are residuals by now
        if points is None:
            warnings += _screen_dependence(whole, roles, data, is_upright, settings)
        else:
            warnings += [] if roles.time else screen_times(whole, roles, points.timeline)
            warnings += screen_innovations(roles, data, points.timeline, resolved["static"])

    dataset = Dataset(
        (
            *typed,
            *(replace(c, name=n) for n, c in zip(nodes.variables[len(names) :], cycle(typed))),
        ),
        table.index[data.kept],
        data.values,  # the residuals give way, so that a long table is copied only once
        _coded_covariates(data, moments),
        groups.intervened(used),
        environment=environment,
    )
    for name, column in zip(nodes.variables, dataset.values.T, strict=True):
        column[:] = as_numbers(table[name])[0][data.kept]
    if bounds is not None and (is_latent := (bounds[0] < bounds[1])[data.kept]).any():
        dataset.values[is_latent] = np.nan
        dataset = replace(dataset, bounds=bounds if data.kept.all() else bounds[:, data.kept])
        _check_latent_size(data, len(groups.rows))
    known = dict.fromkeys([*whole.columns, *nodes.variables])
    found = Observations(
        nodes, known, moments, groups.group, used, usable - used, warnings, resolved, dataset, sums
    )
    return found if points is None else _as_series(found, points, data.kept, settings)


def _as_series(
    found: Observations, points: TimePoints, kept: np.ndarray, settings: ModelSettings
) -> Observations:
    """With the rows linked in time, and with Nickell's bias corrected or else warned of."""
    assert found.dataset is not None and settings.lags
    roles, moments, rows = (
        found.roles,
        found.moments,
        points.in_order(found.dataset, kept, int(settings.lags)),
    )
    series, ticks = points.timeline.series[kept], points.timeline.ticks[kept]
    found = found._replace(dataset=rows)
    labels = [name for name, coding in moments.covariates if isinstance(coding, tuple)]
    if roles.series not in labels or not series.any() or not is_short(series):
        return found
    obstacles = {
        "latent cells": rows.bounds is not None,
        "--targets": len(moments.gram) > 2,
        f"--equations {settings.equations}": settings.equations != "linear",
        "so few rows": moments.pooled_rows <= 2 * len(roles.variables),
    }
    if obstacle := next(filter(obstacles.get, obstacles), None):
        length = len(series) / len(np.unique(series))
        found.warnings.append(
            f"Each series has a mean of its own, from about {length:.0f} rows. That lowers the "
            f"coefficient of a variable's own lag by about {1 / length:.2g} (Nickell's bias), and "
            f"with {obstacle} this is not corrected. Do not trust weak or negative lagged edges."
        )
        return found
    gram, counts = moments.gram.copy(), moments.rows.copy()
    gram[0], counts[0] = corrected_gram(gram[0], counts[0], int(settings.lags), series, ticks)
    corrected = replace(moments, gram=gram, rows=counts, pooled=gram[0], pooled_rows=int(counts[0]))
    return found._replace(moments=corrected, uncorrected_gram=moments.gram)


def _coded_covariates(data: CompleteRows, moments: Moments) -> np.ndarray:
    coded = np.empty((len(data.values), len(moments.covariates)))
    for (name, coding), column in zip(moments.covariates, coded.T, strict=True):
        if isinstance(coding, tuple):
            column[:] = data.categorical_covariates[name]
        else:
            column[:] = data.numeric_covariates[name] - coding
    return coded


def _check_latent_size(data: CompleteRows, groups: int) -> None:
    count = len(data.values)
    terms = len(data.numeric_covariates) + sum(map(len, data.levels.values()))
    check_array_size(
        count * terms * groups,
        f"Latent cells in {count:,} rows with {terms:,} covariates and levels",
        "Merge rare levels, or name fewer columns in --adjust.",
    )


def _screen_dependence(
    table: pd.DataFrame, roles: Roles, data: CompleteRows, is_upright: bool, settings: ModelSettings
) -> list[str]:
    if table.shape[1] > MAX_VARIABLES:  # spare a pass over every other gene of a sparse matrix
        is_dense = [not isinstance(kind, pd.SparseDtype) for kind in table.dtypes]
        table = table.loc[:, table.columns.isin([*roles.variables, *roles.covariates]) | is_dense]
    grouped = screen_groups(table, roles, data, data.values)
    # Groups, or genes in rows, would explain why neighbouring rows are alike.
    if grouped or not is_upright:
        return grouped
    return screen_order(table, roles, data, data.values, settings)


def from_matrix(
    loaded: Table, settings: ModelSettings, rows: int, stated: int | None
) -> Observations:
    check_count("covariance_rows", rows, 3)
    matrix, warnings = square_table(loaded.frame)
    if stated not in (None, rows):
        warnings.append(
            f"The file says that its covariances are from {stated:,} rows, but the {rows:,} of "
            "--covariance-rows were used."
        )
    roles = assign_roles(matrix, settings)
    moments = covariance_moments(matrix, roles, rows, settings.scale)
    group = np.zeros(len(roles.variables), int)
    return Observations(roles, dict.fromkeys(matrix.columns), moments, group, rows, 0, warnings, {})
