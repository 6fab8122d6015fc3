"""The rows that a prediction, a check or a cross-validation is asked about."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ngdag_jax.core.columns import Column
from ngdag_jax.core.dataset import Dataset
from ngdag_jax.core.errors import InputError, warn
from ngdag_jax.core.problem import Problem
from ngdag_jax.core.run import Run
from ngdag_jax.core.scales import scaled, standard_deviations
from ngdag_jax.core.settings import Names
from ngdag_jax.data.columns.encoding import encode
from ngdag_jax.data.columns.rows import lacks_ranks, load_rows, model_rows, with_tails
from ngdag_jax.data.names import find_name, nearest, quoted, quoted_list
from ngdag_jax.data.readers.cells import cell_text
from ngdag_jax.data.readers.table import Table
from ngdag_jax.models.environments.changes import group_means
from ngdag_jax.posterior.selection import node_positions
from ngdag_jax.posterior.structure.graphs import ancestor_probabilities

_MOST_HINTS = 50
_MAY_FOLLOW = 0.2  # the probability of a path, from which a kept cell gets a warning
_FAR_OUTSIDE = 0.25  # of the fitted range

# Variables that were set: to their cells in the rows, or to these values. None means its cells.
Do = Names | Mapping[str, float | str | None] | None


def new_rows(run: Run, data: Any, do: Do, target: str | None = None) -> Dataset:
    """Rows in which any variable may be missing. Without `data`, one row with nothing observed."""
    problem, names = run.problem, run.problem.names
    check_predictable(problem)
    target = None if target is None else find_name(target, names, "target")
    if isinstance(data, pd.Series) or (
        isinstance(data, Mapping) and all(np.ndim(cell) == 0 for cell in data.values())
    ):
        data = pd.DataFrame([dict(data)])
    elif isinstance(data, Mapping):
        data = pd.DataFrame(data)
    table = load_rows(
        problem, pd.DataFrame({names[0]: [np.nan]}) if data is None else data, to_the_end=True
    )
    if not len(table.frame):
        raise InputError("The table has no rows. Give at least one.")
    condition = problem.settings.get("environment")
    rows = model_rows(problem, table, optional=[*names, *filter(None, [condition])])
    if not len(rows.values):
        raise InputError(
            f"The fit used --lags {problem.lags}, and no row has so many rows before it. Give "
            f"those rows too, or columns such as {quoted(problem.names[problem.variables])}."
        )
    needs_any = do is None and not problem.covariates and not condition
    _check_names(problem, rows, table.frame.columns, needs_any)
    if condition and data is not None and condition not in table.including([condition]):
        warn(
            f"The rows lack {quoted(condition)}, so they count as from the reference condition, "
            f"{quoted(problem.settings['environments'][0])}. Add that column to choose another."
        )
    if do is not None:
        rows = _after_setting(run, rows, do, target)
    if target is not None and (is_set := rows.intervened[:, names.index(target)]).any():
        raise InputError(
            f"{quoted(target)} is set in row {row_numbers(table, rows.index)[is_set.argmax()]:,}, "
            "so there is nothing to predict. Take it out of do, or leave out the rows in which it "
            "was set."
        )
    unknown = {
        name: np.isnan(own)
        for (name, _), own in zip(problem.covariates, rows.covariates.T, strict=True)
    }
    if condition and rows.environment is not None:
        unknown[condition] = rows.environment < 0
    is_gap = rows.intervened & np.isnan(rows.values) & ~rows.bounded()
    unknown |= dict(zip(names[: problem.variables], is_gap.T, strict=False))
    for name, cells in unknown.items():
        if cells.any():
            row = row_numbers(table, rows.index)[cells.argmax()]
            raise InputError(
                f"Row {row:,} has no value for {quoted(name)}, which is "
                f"{'set' if name in names else 'a covariate'} and so cannot be predicted. "
                "Fill it in, or leave the row out."
            )
    return rows


def row_numbers(table: Table, index: pd.Index) -> np.ndarray:
    """Where these labels stand among the rows of the file, from 1. A skipped time has 0."""
    labels = table.frame.index
    places = (
        labels.get_indexer(index) if labels.is_unique else np.arange(len(labels))[-len(index) :]
    )
    return (places >= 0) * (places + 1 + np.searchsorted(table.empty_rows, places, side="right"))


def check_predictable(problem: Problem) -> None:
    if lacks_ranks(problem):
        raise InputError(
            "This run was stored without a way from values to ranks, so it cannot score or "
            "predict new rows. Fit it again."
        )


def _after_setting(run: Run, rows: Dataset, do: Do, target: str | None) -> Dataset:
    problem, names = run.problem, run.problem.names
    assert do is not None
    if not isinstance(do, Mapping):
        do = {names[node]: None for node in node_positions(names, do, "do")}
    bounds = rows.bounds_at(*np.indices(rows.values.shape))
    bounds = np.where(np.isnan(rows.values), bounds, rows.values)
    intervened, changed = rows.intervened.copy(), []
    for name, value in do.items():
        node = names.index(find_name(name, names, "do"))
        intervened[:, node] = True
        if value is not None and names[node] != target:
            bounds[:, :, node] = _set_to(problem, node, value)
            changed.append(node)
    values = np.where(bounds[0] == bounds[1], bounds[0], np.nan)
    rows = replace(rows, values=values, bounds=bounds, intervened=intervened)
    is_kept = np.isfinite(bounds).any(axis=0) & ~intervened & (np.array(names, object) != target)
    if problem.lags and target is not None:  # the rows that give the history are not asked about
        is_kept &= ~np.isfinite(bounds[:, :, names.index(target)]).any(axis=0)[:, None]
    if changed and is_kept.any():
        follows = ancestor_probabilities(run.parents)[changed].max(axis=0) >= _MAY_FOLLOW
        if len(kept := np.flatnonzero(follows & is_kept.any(axis=0))):
            warn(
                f"The rows give {quoted_list(names[node] for node in kept)}, which may follow "
                f"{quoted_list(names[node] for node in changed)}. Those cells count as measured "
                "after the intervention, and so can hide its effect. To let them respond, leave "
                "them out of the rows."
            )
    return rows


def _set_to(problem: Problem, node: int, value: float | str) -> np.ndarray:
    """The (2, 1) bounds of the cell."""
    column: Column = problem.columns[node]
    name = quoted(column.name)
    if column.levels:
        if value not in column.levels:
            raise InputError(
                f"do sets {name} to {value!r}. Give one of its levels, "
                f"{quoted_list(map(cell_text, column.levels))}."
            )
        return encode(pd.DataFrame({column.name: [value]}), [column]).all_bounds()[..., 0]
    if not isinstance(value, Real) or not np.isfinite(float(value)):
        raise InputError(f"do sets {name} to {value!r}. Give a finite number.")
    if column.transform == "log" and float(value) <= 0:
        raise InputError(
            f"do sets {name} to {value!r}, but the fit used --transform log. Give a positive "
            "value, in the data's units."
        )
    assert problem.centre is not None
    reach = 3 * standard_deviations(problem)[node] * np.array([-1, 1])
    span = column.span or column.to_numbers(problem.centre[problem.rows.argmax(), node] + reach)
    low, high, own = (np.log if column.transform == "log" else np.array)([*span, value])
    if max(low - own, own - high) > _FAR_OUTSIDE * (high - low):
        warn(
            f"do sets {name} to {value:g}, far outside its fitted values, from about {span[0]:.4g} "
            f"to {span[1]:.4g}. The data cannot show that the equations hold there."
        )
    return np.full((2, 1), with_tails(column).to_values(np.array(value, float)))


def _check_names(problem: Problem, rows: Dataset, columns: pd.Index, needs_any: bool) -> None:
    """An absent variable counts as unobserved, so a misspelt one would go unnoticed."""
    names = problem.names
    is_empty = (np.isnan(rows.values) & ~rows.bounded()).all(axis=0)
    absent = [n for n, empty in zip(names, is_empty, strict=True) if empty and n not in columns]
    if needs_any and len(absent) == len(names):
        raise InputError(
            f"The table has none of the fit's variables, {quoted_list(names)}. Its columns are "
            f"{quoted_list(columns)}: give them the fit's names."
        )
    unused = columns.difference([*names, *(problem.settings.get("drop") or ())])
    for name in absent[:_MOST_HINTS]:
        if near := nearest(name, unused, cutoff=0.85):
            warn(
                f"The rows lack {quoted(name)}, which counts as unobserved, but have "
                f"{quoted(near)}. If that is the same variable, give it the fit's name."
            )


def rows_to_check(problem: Problem, data: Any, kept: Dataset | None) -> Dataset:
    """The rows of `data` that the fit would have used, or else those that were kept from it."""
    if data is None and kept is not None:
        return kept
    if data is None and problem.centre is not None:
        raise InputError(
            "This needs the rows of the fit, and a stored run holds none unless it was made with "
            "--keep-rows (keep_rows=True in Python). Give the table as data."
        )
    rows = model_rows(problem, data).usable(problem.settings.get("missing") == "model")
    if not len(rows.values):
        raise InputError("The table has no complete row. Give one with a value in every column.")
    return rows


def fitted_rows(problem: Problem, data: Any, kept: Dataset | None) -> Dataset:
    """As `rows_to_check`, and refused unless they are the rows that were fitted."""
    rows = rows_to_check(problem, data, kept)
    if rows is not kept and not were_fitted(problem, rows):
        raise InputError(
            f"These {len(rows.values):,} rows are not the {problem.rows_used:,} that were fitted, "
            "which cross-validation needs. Give the fit's own table, or use log_predictive for "
            "new rows."
        )
    return rows


def were_fitted(problem: Problem, rows: Dataset) -> bool:
    """Whether these rows, in any order, have the cells or the sums of products of the fit."""
    if len(rows.values) != problem.rows_used:
        return False
    if problem.has_latent_cells and problem.dataset is not None:
        own, fitted = (np.sort(each.numbers(), axis=0) for each in (rows, problem.dataset))
        return np.allclose(own, fitted, equal_nan=True)
    group = int(problem.rows.argmax())
    own = scaled(problem, rows, group)[~rows.intervened[:, (problem.group == group).argmax()]]
    gram = (problem.gram if problem.uncorrected_gram is None else problem.uncorrected_gram)[group]
    if problem.environment_sums is not None:
        gram = problem.environment_sums[group, :, :-1, :-1].sum(axis=0)
        own = own + group_means(problem)[group]
    size = np.sqrt(np.diag(gram))
    error = 2e-3 if problem.settings.get("transform") == "rank" else 1e-5  # its knots are thinned
    return bool((np.abs(own.T @ own - gram) <= error * np.outer(size, size) + 1e-12).all())
