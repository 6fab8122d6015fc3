"""From a table and the user's choices to a `Problem` of plain arrays."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ngdag_jax.core.dataset import Dataset
from ngdag_jax.core.errors import InputError
from ngdag_jax.core.problem import Problem
from ngdag_jax.core.settings import ModelSettings
from ngdag_jax.data.columns.environments import split_by_environment
from ngdag_jax.data.columns.interventions import group_variables
from ngdag_jax.data.columns.lags import lagged_table, with_given_nodes
from ngdag_jax.data.columns.latent import latent_fields, with_provisional_cells
from ngdag_jax.data.columns.marginals import transformed
from ngdag_jax.data.columns.rows import model_rows
from ngdag_jax.data.columns.values import CompleteRows, Roles, assign_roles, complete_rows
from ngdag_jax.data.combinations import check_combinations
from ngdag_jax.data.knowledge.constraints import resolve_knowledge
from ngdag_jax.data.knowledge.matrices import rate_matrix
from ngdag_jax.data.moments.covariance import covariance_moments, refuse_matrix, square_table
from ngdag_jax.data.moments.scaling import Moments, compute_moments, one_thread_if_long
from ngdag_jax.data.names import is_given
from ngdag_jax.data.readers.missing import missing_marks
from ngdag_jax.data.readers.reading import load_table
from ngdag_jax.data.readers.table import COVARIANCE_ROWS, ReadingOptions, Table
from ngdag_jax.data.validation import check_count, check_model_settings
from ngdag_jax.data.warnings.independence import screen_groups, screen_order, screen_repeats
from ngdag_jax.data.warnings.screening import (
    screen_last_rows,
    screen_orientation,
    screen_shape,
    screen_values,
)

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
    fields: dict[str, Any]  # further ones of the `Problem`


def build_problem(data: Any, settings: ModelSettings) -> Problem:
    """Check a table (anything that `read_table` takes) and the settings, and state the posterior.

    Warnings are returned in `Problem.warnings`, not issued.
    """
    check_model_settings(settings)
    loaded = _load(data, settings)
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
    return Problem(
        names=tuple(names),
        gram=moments.gram,
        rows=moments.rows,
        group=evidence.group,
        unit=moments.unit,
        prior=settings.prior,
        shape=shape,
        rate=rate,
        rate_bounds=rate_bounds,
        edge_log_odds=knowledge.edge_log_odds,
        required=knowledge.required,
        max_parents=knowledge.max_parents,
        settings={
            "prior": settings.prior,
            "shape": shape,
            "rate": rate_setting,
            "scale": settings.scale,
            "columns": None if settings.columns is None else names[now],
            "drop": roles.dropped or None,
            "adjust": roles.covariates or None,
            "categorical": roles.categorical or None,
            "missing": settings.missing,
            "na_values": missing_marks(settings.na_values) or None,
            "transpose": settings.transpose,
            "covariance_rows": covariance_rows,
            "targets": roles.targets,
            "transform": settings.transform,
            "lags": lags or None,
            "series": roles.series,
            "censored": settings.censored,
            "ordinal": None,
            "environment": roles.environment,
            **evidence.settings,
            **knowledge.settings,
        },
        rows_used=evidence.rows_used,
        rows_dropped=evidence.rows_dropped,
        warnings=tuple(warnings + knowledge.warnings),
        source=loaded.source,
        centre=moments.centre,
        covariates=moments.covariates,
        covariate_effects=moments.covariate_effects,
        **evidence.fields,
    )


def build_with_rows(data: Any, settings: ModelSettings) -> tuple[Problem, Dataset | None]:
    """As `build_problem`, with the rows that were used, if the model can be checked on them."""
    check_model_settings(settings)
    table = _load(data, settings)
    problem = build_problem(table, settings)
    if problem.centre is None or problem.augmented_by:
        return problem, None
    return problem, model_rows(problem, table).complete()


def _load(data: Any, settings: ModelSettings) -> Table:
    options = ReadingOptions(na_values=settings.na_values, transpose=settings.transpose)
    return load_table(data, options)


def _from_rows(loaded: Table, settings: ModelSettings) -> _Evidence:
    if settings.targets is None:  # a screen of knock-outs names a row after each column too
        refuse_matrix(loaded.frame)
    roles = assign_roles(loaded.frame, settings, loaded.annotation_names)
    names = roles.variables
    table = loaded.including(
        [*names, *roles.covariates, roles.targets, roles.series, roles.environment]
    )
    cells, resolved, fields = None, dict[str, Any](), {}
    if settings.missing == "model" or settings.censored or is_given(settings.ordinal):
        table, cells = with_provisional_cells(table, roles, settings)
        resolved["ordinal"] = cells.levels or None
    else:
        table = transformed(table, names, settings.transform)
    data = complete_rows(table, roles, settings.missing)

    warnings = [] if settings.transpose else screen_orientation(table, len(names))
    is_upright = not warnings
    warnings += screen_values(
        data, names, cells.few_valued(names) if cells else ()
    ) + screen_last_rows(table, data.values)
    warnings += screen_repeats(data.values)
    present, usable = roles, len(table)
    if settings.lags:
        table, roles, usable = lagged_table(table, roles, int(settings.lags))
        data = complete_rows(table, roles, "drop")
    groups = group_variables(table, present, data.kept)
    if settings.lags:
        groups = with_given_nodes(groups, len(roles.variables) - len(names), len(data.values))
    warnings += groups.warnings
    if cells is not None:
        fields = latent_fields(cells, table, roles, data, groups, settings.scale != "none")
    moments = compute_moments(data, roles.variables, settings.scale, groups.rows)
    if roles.environment is not None:
        labels, sums, moments = split_by_environment(table, roles, data, groups, moments)
        resolved["environments"], fields = labels, {"environment_sums": sums}
    whole = loaded.including(loaded.annotation_names)
    if not settings.lags:
        warnings += _screen_dependence(whole, roles, data, is_upright)
    used = len(data.values)
    columns = dict.fromkeys([*whole.columns, *roles.variables])
    dropped = usable - used
    return _Evidence(
        roles, columns, moments, groups.group, used, dropped, warnings, resolved, fields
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
    return _Evidence(
        roles, dict.fromkeys(matrix.columns), moments, group, rows, 0, warnings, {}, {}
    )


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
