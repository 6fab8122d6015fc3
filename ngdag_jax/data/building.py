"""From a table and the user's choices to a `Problem` of plain arrays."""

from dataclasses import replace
from typing import Any

import numpy as np

from ngdag_jax.core.columns import Column
from ngdag_jax.core.dataset import Dataset
from ngdag_jax.core.errors import InputError
from ngdag_jax.core.problem import Problem
from ngdag_jax.core.settings import ModelSettings
from ngdag_jax.data.combinations import check_combinations
from ngdag_jax.data.knowledge.constraints import resolve_knowledge
from ngdag_jax.data.knowledge.matrices import is_auto, rate_matrix
from ngdag_jax.data.moments.scaling import Moments
from ngdag_jax.data.observations import Observations, from_matrix, from_rows
from ngdag_jax.data.readers.missing import missing_marks
from ngdag_jax.data.readers.reading import load_table
from ngdag_jax.data.readers.table import COVARIANCE_ROWS, KNOWLEDGE, ReadingOptions
from ngdag_jax.data.validation import check_settings
from ngdag_jax.data.warnings.dependence import screen_shape
from ngdag_jax.models.node_model import model_class

# Beyond this, differences between log-gamma terms of the scores are lost to rounding.
_MAX_SHAPE = 1e8
_FAR_FROM_ONE = 10.0  # as a factor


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
        observed = from_rows(loaded, settings)
    else:
        observed = from_matrix(loaded, settings, covariance_rows, stated)
    observed = _in_suitable_unit(observed, settings)
    roles, moments, known = observed.roles, observed.moments, observed.columns
    names = roles.variables
    shape = _resolve_shape(settings.shape, len(names))
    lags = int(settings.lags or 0)
    now = slice(len(names) // (lags + 1))
    warnings = loaded.remarks.warnings + observed.warnings
    warnings += screen_shape(names[now], replace(moments, pooled=moments.pooled[now, now]))
    knowledge = resolve_knowledge(
        settings,
        names,
        known,
        moments,
        observed.settings.get("static", ()),
        loaded.frame.attrs.get(KNOWLEDGE, ()),
    )
    rate, rate_bounds, rate_setting = rate_matrix(
        settings.rate, names, known, _typical_variance(moments, settings.scale)
    )
    rows = observed.dataset
    # Importing the linear model would load JAX, which `ngdag check` does without.
    model = None if settings.equations == "linear" else model_class(settings.equations)
    needs_rows, has_rate = (False, True) if model is None else (model.needs_rows, model.has_rate)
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
        "time": roles.time,
        "ordinal": None,
        "levels": None,  # "ordinal" records them
        "environment": roles.environment,
    }
    problem = Problem(
        names=tuple(names),
        gram=moments.gram,
        rows=moments.rows,
        group=observed.group,
        unit=moments.unit,
        prior=settings.prior,
        shape=shape,
        rate=rate,
        rate_bounds=rate_bounds if has_rate else None,
        edge_log_odds=knowledge.edge_log_odds,
        required=knowledge.required,
        max_parents=knowledge.max_parents,
        settings=vars(settings) | resolved | observed.settings | knowledge.settings,
        rows_used=observed.rows_used,
        rows_dropped=observed.rows_dropped,
        warnings=tuple(warnings + knowledge.warnings),
        source=loaded.source,
        centre=moments.centre,
        covariates=moments.covariates,
        covariate_effects=moments.covariate_effects,
        equations=settings.equations,
        columns=tuple(map(Column, names)) if rows is None else rows.columns,
        dataset=rows if rows and (needs_rows or rows.bounds is not None) else None,
        uncorrected_gram=observed.uncorrected_gram,
        environment_sums=observed.environment_sums,
    )
    if problem.environment_sums is not None:
        # Imported here, since it loads JAX.
        from ngdag_jax.models.environments.chances import with_learned_chances

        problem = with_learned_chances(problem)
    return problem, rows


def _in_suitable_unit(observed: Observations, settings: ModelSettings) -> Observations:
    """The normal-gamma prior suits only spreads near 1.

    Its coefficients ask for a rate near the data's variance, and its variances for the inverse.
    """
    moments, rows = observed.moments, observed.dataset
    if settings.scale == "standardize" or settings.prior != "ng":
        return observed
    spread = np.sqrt(_typical_variance(moments, settings.scale))
    if settings.scale == "none" and rows is not None:  # its sums of squares hold the means too
        spreads = [np.nanstd(own, ddof=1) for own in rows.values.T if np.isfinite(own).sum() > 1]
        spread = np.median(spreads) if spreads else 1.0
    if 1 / _FAR_FROM_ONE <= (unit := float(f"{spread:.2g}")) <= _FAR_FROM_ONE or not unit:
        return observed
    cause = (
        f"The variables' typical standard deviation is {unit:g}, and the normal-gamma prior suits "
        "only those near 1."
    )
    if not is_auto(settings.rate):
        observed.warnings.append(
            f"{cause} No --rate makes up for that, so edges may be false or missed. Leave out "
            "--rate, or use --scale standardize."
        )
        return observed
    observed.warnings.append(
        f"{cause} So all were divided by {unit:g}, which keeps their relative variances. The "
        "learned rate is on that scale, and the results are in the data's units."
    )
    sums, plain = observed.environment_sums, observed.uncorrected_gram
    divisors = np.append(np.full(len(moments.unit), unit), 1.0)
    return observed._replace(
        moments=replace(
            moments,
            gram=moments.gram / unit**2,
            pooled=moments.pooled / unit**2,
            unit=moments.unit * unit,
        ),
        environment_sums=None if sums is None else sums / np.outer(divisors, divisors),
        uncorrected_gram=None if plain is None else plain / unit**2,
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
