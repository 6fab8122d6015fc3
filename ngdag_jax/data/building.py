"""From a table and the user's choices to a `Problem` of plain arrays."""

from typing import Any

import numpy as np

from ngdag_jax.core.errors import InputError
from ngdag_jax.core.problem import Problem
from ngdag_jax.core.settings import ModelSettings
from ngdag_jax.data.columns import assign_roles, complete_rows
from ngdag_jax.data.interventions import group_variables
from ngdag_jax.data.knowledge import resolve_knowledge
from ngdag_jax.data.matrices import rate_matrix
from ngdag_jax.data.moments import Moments, compute_moments
from ngdag_jax.data.readers.reading import load_table
from ngdag_jax.data.screening import screen_last_rows, screen_shape, screen_values
from ngdag_jax.data.transform import ModelRows, model_rows
from ngdag_jax.data.validation import check_model_settings

# Beyond this, differences between log-gamma terms of the scores are lost to rounding.
_MAX_SHAPE = 1e8


def build_problem(data: Any, settings: ModelSettings) -> Problem:
    """Check a table (anything that `read_table` takes) and the settings, and state the posterior.

    Warnings are returned in `Problem.warnings`, not issued.
    """
    check_model_settings(settings)
    loaded = load_table(data)
    table = loaded.frame
    roles = assign_roles(table, settings)
    names = roles.variables
    known = dict.fromkeys(table.columns.tolist())
    shape = _resolve_shape(settings.shape, len(names))
    measurements = complete_rows(table, roles, settings.missing)
    groups = group_variables(table, roles, measurements.kept)

    warnings = loaded.remarks.warnings + screen_values(measurements, names) + groups.warnings
    warnings += screen_last_rows(table, measurements.values)
    moments = compute_moments(measurements, names, settings.scale, groups.rows)
    warnings += screen_shape(table, names, moments)
    knowledge = resolve_knowledge(settings, names, known, moments)
    rate, rate_bounds, rate_setting = rate_matrix(
        settings.rate, names, known, _typical_variance(moments, settings.scale)
    )
    rows_used = len(measurements.values)
    return Problem(
        names=tuple(names),
        gram=moments.gram,
        rows=moments.rows,
        group=groups.group,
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
            "columns": None if settings.columns is None else names,
            "drop": roles.dropped or None,
            "adjust": roles.covariates or None,
            "missing": settings.missing,
            "targets": roles.targets,
            **knowledge.settings,
        },
        rows_used=rows_used,
        rows_dropped=len(table) - rows_used,
        warnings=tuple(warnings),
        centre=moments.centre,
        covariates=moments.covariates,
        covariate_effects=moments.covariate_effects,
    )


def build_with_rows(data: Any, settings: ModelSettings) -> tuple[Problem, ModelRows | None]:
    """As `build_problem`, with the rows that were used. A covariance matrix has none."""
    check_model_settings(settings)
    table = load_table(data)
    problem = build_problem(table, settings)
    return problem, None if problem.centre is None else model_rows(problem, table).complete()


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
