"""From a table and the user's choices to a `Problem` of plain arrays."""

from dataclasses import replace
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ngdag_jax.core.columns import Column
from ngdag_jax.core.dataset import Dataset
from ngdag_jax.core.errors import InputError
from ngdag_jax.core.problem import Problem
from ngdag_jax.core.settings import ModelSettings
from ngdag_jax.data.columns.complete import CompleteRows, complete_rows
from ngdag_jax.data.columns.environments import (
    read_conditions,
    split_by_environment,
    with_held_variables,
)
from ngdag_jax.data.columns.interventions import group_variables
from ngdag_jax.data.columns.kinds import decide_columns
from ngdag_jax.data.columns.lags import lagged_table, previous_rows, with_given_nodes
from ngdag_jax.data.columns.latent import provisional_values
from ngdag_jax.data.columns.roles import Roles, assign_roles
from ngdag_jax.data.columns.values import as_numbers, with_columns
from ngdag_jax.data.combinations import check_combinations
from ngdag_jax.data.knowledge.constraints import resolve_knowledge
from ngdag_jax.data.knowledge.matrices import rate_matrix
from ngdag_jax.data.moments.covariance import covariance_moments, refuse_matrix, square_table
from ngdag_jax.data.moments.scaling import Moments, compute_moments, one_thread_if_long
from ngdag_jax.data.names import describe_row, quoted
from ngdag_jax.data.readers.missing import missing_marks
from ngdag_jax.data.readers.reading import load_table
from ngdag_jax.data.readers.table import COVARIANCE_ROWS, ReadingOptions, Table
from ngdag_jax.data.validation import check_array_size, check_count, check_settings
from ngdag_jax.data.warnings.independence import screen_groups, screen_order, screen_repeats
from ngdag_jax.data.warnings.screening import (
    screen_columns,
    screen_orientation,
    screen_shape,
)
from ngdag_jax.models.node_model import model_class

# Beyond this, differences between log-gamma terms of the scores are lost to rounding.
_MAX_SHAPE = 1e8


class _Evidence(NamedTuple):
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


def build_problem(data: Any, settings: ModelSettings) -> Problem:
    """Check a table (anything that `read_table` takes) and the settings, and state the posterior.

    Warnings are returned in `Problem.warnings`, not issued.
    """
    return build_with_rows(data, settings)[0]


def build_with_rows(data: Any, settings: ModelSettings) -> tuple[Problem, Dataset | None]:
    """As `build_problem`, with the rows that were used. A covariance matrix has none."""
    check_settings(settings)
    loaded = load_table(data, ReadingOptions.of(vars(settings)))
    stated = loaded.frame.attrs.get(COVARIANCE_ROWS)
    covariance_rows = stated if settings.covariance_rows is None else int(settings.covariance_rows)
    check_combinations(settings, is_matrix=covariance_rows is not None)
    if covariance_rows is None:
        evidence = _from_rows(loaded, settings)
    else:
        evidence = _from_matrix(loaded, settings, covariance_rows, stated)
    roles, moments, known = evidence.roles, evidence.moments, evidence.columns
    names = roles.variables
    shape = _resolve_shape(settings.shape, len(names))
    lags = int(settings.lags or 0)
    now = slice(len(names) // (lags + 1))
    warnings = loaded.remarks.warnings + evidence.warnings
    warnings += screen_shape(names[now], replace(moments, pooled=moments.pooled[now, now]))
    knowledge = resolve_knowledge(settings, names, known, moments)
    rate, rate_bounds, rate_setting = rate_matrix(
        settings.rate, names, known, _typical_variance(moments, settings.scale)
    )
    rows = evidence.dataset
    needs_rows, has_rate = _needs(settings)
    if rows is None and needs_rows:
        raise InputError(
            f"--equations {settings.equations} needs the rows themselves, which a covariance "
            "matrix does not hold. Give the table of observations."
        )
    resolved = {
        "shape": shape,
        "rate": rate_setting,
        "columns": None if settings.columns is None else names[now],
        "drop": roles.dropped or None,
        "adjust": roles.covariates or None,
        "categorical": roles.categorical or None,
        "na_values": missing_marks(settings.na_values) or None,
        "covariance_rows": covariance_rows,
        "targets": roles.targets,
        "lags": lags or None,
        "series": roles.series,
        "ordinal": None,
        "levels": None,  # "ordinal" records them
        "environment": roles.environment,
    }
    problem = Problem(
        names=tuple(names),
        gram=moments.gram,
        rows=moments.rows,
        group=evidence.group,
        unit=moments.unit,
        prior=settings.prior,
        shape=shape,
        rate=rate,
        rate_bounds=rate_bounds if has_rate else None,
        edge_log_odds=knowledge.edge_log_odds,
        required=knowledge.required,
        max_parents=knowledge.max_parents,
        settings=vars(settings) | resolved | evidence.settings | knowledge.settings,
        rows_used=evidence.rows_used,
        rows_dropped=evidence.rows_dropped,
        warnings=tuple(warnings + knowledge.warnings),
        source=loaded.source,
        centre=moments.centre,
        covariates=moments.covariates,
        covariate_effects=moments.covariate_effects,
        equations=settings.equations,
        columns=tuple(map(Column, names)) if rows is None else rows.columns,
        dataset=rows if rows and (needs_rows or rows.bounds is not None) else None,
        environment_sums=evidence.environment_sums,
    )
    if problem.environment_sums is not None:
        # Imported here, since it loads JAX.
        from ngdag_jax.models.environments.chances import with_learned_chances

        problem = with_learned_chances(problem)
    return problem, rows


def _needs(settings: ModelSettings) -> tuple[bool, bool]:
    if settings.equations == "linear":
        return False, True
    model = model_class(settings.equations)
    return model.needs_rows, model.has_rate


def _from_rows(loaded: Table, settings: ModelSettings) -> _Evidence:
    if settings.targets is None:  # a screen of knock-outs names a row after each column too
        refuse_matrix(loaded.frame)
    roles = assign_roles(loaded.frame, settings, loaded.annotation_names)
    names = roles.variables
    table = loaded.including(
        [*names, *roles.covariates, roles.targets, roles.series, roles.environment]
    )
    typed, cells = decide_columns(table, names, settings)
    values = provisional_values(typed, cells, settings.missing == "model")
    if values is not cells.numbers:
        table = with_columns(table, names, values)
    levels = {column.name: list(column.levels) for column in typed if column.levels}
    resolved: dict[str, Any] = {"ordinal": levels or None}
    data = complete_rows(table, roles, settings.missing, values)

    warnings = [] if settings.transpose else screen_orientation(table, len(names))
    is_upright = not warnings
    warnings += screen_columns(table, roles, settings, typed, cells, data)
    warnings += screen_repeats(data.values)
    present, usable, previous = roles, len(table), None
    if settings.lags:
        table, roles, usable = lagged_table(table, roles, int(settings.lags))
        data = complete_rows(table, roles, "drop")
        previous = previous_rows(table, roles.series, data.kept)
    groups = group_variables(table, present, data.kept)
    sums, environment = None, None
    if roles.environment is not None:
        resolved["environments"], environment = found = read_conditions(table, roles, data.kept)
        known = cells.all_bounds()[:, data.kept]
        groups, resolved["held"] = with_held_variables(groups, found, names, known)
    if settings.lags:
        groups = with_given_nodes(groups, len(roles.variables) - len(names), len(data.values))
    warnings += groups.warnings
    moments = compute_moments(data, roles.variables, settings.scale, groups.rows)
    if environment is not None:
        sums, moments = split_by_environment(
            data.values, environment, groups, moments, settings.scale
        )
    whole = loaded.including(loaded.annotation_names)
    if not settings.lags:
        warnings += _screen_dependence(whole, roles, data, is_upright)
    values = data.values  # the residuals give way, so that a long table is copied only once
    for name, column in zip(roles.variables, values.T, strict=True):
        column[:] = as_numbers(table[name])[0][data.kept]
    is_exact = cells.bounds is None and settings.missing != "model"
    bounds = None if is_exact else cells.all_bounds()[:, data.kept]
    if bounds is not None:
        values[bounds[0] < bounds[1]] = np.nan
    dataset = Dataset(
        tuple(replace(column, name=name) for name, column in zip(roles.variables, cycle(typed))),
        table.index[data.kept],
        values,
        _coded_covariates(data, moments),
        groups.intervened(len(values)),
        bounds if bounds is not None and np.isnan(values).any() else None,
        environment,
        previous,
    )
    if dataset.bounds is not None:
        _check_latent(dataset, table, data, len(groups.rows))
    used = len(data.values)
    columns = dict.fromkeys([*whole.columns, *roles.variables])
    dropped = usable - used
    return _Evidence(
        roles, columns, moments, groups.group, used, dropped, warnings, resolved, dataset, sums
    )


def _coded_covariates(data: CompleteRows, moments: Moments) -> np.ndarray:
    coded = np.empty((len(data.values), len(moments.covariates)))
    for (name, coding), column in zip(moments.covariates, coded.T, strict=True):
        if isinstance(coding, tuple):
            column[:] = data.categorical_covariates[name]
        else:
            column[:] = data.numeric_covariates[name] - coding
    return coded


def _check_latent(rows: Dataset, table: pd.DataFrame, data: CompleteRows, groups: int) -> None:
    if len(unknown := np.argwhere(np.isnan(rows.values) & rows.intervened)):
        row, name = np.flatnonzero(data.kept)[unknown[0, 0]], rows.columns[unknown[0, 1]].name
        raise InputError(
            f"In {describe_row(table, row)}, --targets says that {quoted(name)} "
            "was set, but its value is missing, censored or ordinal (--missing model, --censored, "
            "--ordinal). A cell that was set needs its number: give it, or leave the row out."
        )
    count, terms = (
        len(rows.values),
        len(data.numeric_covariates) + sum(map(len, data.levels.values())),
    )
    check_array_size(
        count * terms * groups,
        f"Latent cells in {count:,} rows with {terms:,} covariates and levels",
        "Merge rare levels, or name fewer columns in --adjust.",
    )


def _screen_dependence(
    table: pd.DataFrame, roles: Roles, data: CompleteRows, is_upright: bool
) -> list[str]:
    """Once `data.values` are residuals."""
    with one_thread_if_long(data.values):
        grouped = screen_groups(table, roles, data, data.values)
        # Groups, or genes in rows, would explain why neighbouring rows are alike.
        if grouped or not is_upright:
            return grouped
        return screen_order(table, roles, data, data.values)


def _from_matrix(
    loaded: Table, settings: ModelSettings, rows: int, stated: int | None
) -> _Evidence:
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
    return _Evidence(roles, dict.fromkeys(matrix.columns), moments, group, rows, 0, warnings, {})


def _resolve_shape(shape: float | None, nodes: int) -> float:
    if shape is None:
        return float(nodes)
    if not nodes - 1 < float(shape) <= _MAX_SHAPE:
        raise InputError(
            f"--shape must be above q - 1 = {nodes - 1} for {nodes} variables (and at most "
            f"{_MAX_SHAPE:g}), not {shape}. Leave it out to use {nodes}."
        )
    return float(shape)


def _typical_variance(moments: Moments, scale: str) -> float:
    if scale == "standardize":
        return 1.0
    return float(np.median(np.diag(moments.pooled)) / (moments.pooled_rows - 1))
