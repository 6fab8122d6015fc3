"""Any table with a problem's columns, as a `Dataset`."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ngdag_jax.core.columns import Column
from ngdag_jax.core.dataset import Dataset
from ngdag_jax.core.errors import InputError, warn
from ngdag_jax.core.problem import Covariate, Problem
from ngdag_jax.core.settings import ModelSettings
from ngdag_jax.data.columns.encoding import encode
from ngdag_jax.data.columns.interventions import read_targets
from ngdag_jax.data.columns.kinds import decide_columns
from ngdag_jax.data.columns.labels import places_among
from ngdag_jax.data.columns.lags import dated, new_points
from ngdag_jax.data.columns.values import variable_values
from ngdag_jax.data.names import describe_row, quoted, quoted_list
from ngdag_jax.data.readers.orientation import transposed
from ngdag_jax.data.readers.reading import load_table
from ngdag_jax.data.readers.table import ReadingOptions, Remarks, Table

_RANK_WINDOW = 0.3  # normal scores, over which the slope of a rank transform is taken


def load_rows(problem: Problem, data: Any, to_the_end: bool = False, **options: Any) -> Table:
    """Read a table as the fit's was. With lags, `to_the_end` keeps its last empty rows too."""
    settings = problem.settings
    labels = [name for name, coding in problem.covariates if isinstance(coding, tuple)]
    labels += filter(None, map(settings.get, ("series", "environment", "targets")))
    labels += [c.name for c in problem.columns if c.levels and isinstance(c.levels[0], str)]
    loaded = load_table(
        data, ReadingOptions(na_values=settings.get("na_values"), labels=labels, **options)
    )
    # After a fit with --transpose, new rows may come either way round.
    if settings.get("transpose") and not loaded.frame.columns.isin(problem.names).any():
        loaded = replace(loaded, frame=transposed(loaded.frame, Remarks()))
    return dated(loaded, settings, to_the_end) if problem.lags else loaded


def model_rows(problem: Problem, data: Any, optional: Collection[str] = ()) -> Dataset:
    """Take the problem's columns from anything that `read_table` takes.

    Variables in `optional` may be absent, and then count as missing. Without the column of
    targets, all rows are observational. With lags, the rows that lack a history are left out.
    """
    if problem.centre is None:
        raise InputError(
            "This run does not know the means of its variables: it was fitted to a covariance "
            "matrix, or stored by version 0.1. Fit it again from the rows of the table."
        )
    names, now = list(problem.names), problem.variables
    targets, series, condition = map(problem.settings.get, ("targets", "series", "environment"))
    covariates = [name for name, _ in problem.covariates]
    used = [*names, *covariates, targets, series, condition, problem.settings.get("time")]
    table = load_rows(problem, data).including(used)
    _check_repeats(table, used)
    points = new_points(table, problem.settings) if problem.lags else None
    table = table if points is None else points.table
    absent: dict[str, Any] = dict.fromkeys([*optional, *names[now:]], np.nan)
    if targets is not None:
        absent[targets] = ""
    if condition is not None and condition in optional:
        absent[condition] = problem.settings["environments"][0]
    is_given = np.isin(names, table.columns)
    if absent := {name: cell for name, cell in absent.items() if name not in table.columns}:
        table = pd.concat([table, pd.DataFrame(absent, index=table.index)], axis="columns")
    _check_columns(table, [*names, *covariates, *filter(None, [condition])])

    bounds = _bounds(problem, table)
    kept = np.ones(len(table), bool)
    if points is not None:
        earlier = previous = points.timeline.previous
        for lag in np.arange(now, problem.nodes).reshape(-1, now):
            lacking = lag[~is_given[lag]]
            bounds[:, :, lacking] = bounds[:, earlier][:, :, lacking % now]
            kept &= (earlier >= 0) | (not len(lacking))
            earlier = np.where(earlier >= 0, previous[earlier], -1)
    values = np.where(bounds[0] == bounds[1], bounds[0], np.nan)

    intervened = np.zeros(values.shape, bool)
    if targets is not None:
        conditions, is_set, _ = read_targets(table, targets, names, np.ones(len(table), bool))
        intervened = is_set.T[conditions]
    intervened[:, now:] = True  # lagged values are taken as given
    # A level that occurs only in incomplete rows was never fitted, and is no fault of the table.
    is_needed = kept & np.isfinite(bounds).any(axis=0)[:, ~np.isin(names, list(optional))].all(
        axis=1
    )
    codings = list(problem.covariates)
    if condition is not None:
        codings.append((condition, tuple(problem.settings["environments"])))
    coded = _coded(table, codings, is_needed)
    rows = Dataset(problem.columns, table.index, values, coded[:, : len(covariates)], intervened)
    rows = replace(rows, bounds=bounds)
    if condition is not None:
        rows = replace(rows, environment=np.nan_to_num(coded[:, -1], nan=-1).astype(int))
        for label, held in (problem.settings.get("held") or {}).items():
            is_there = rows.environment == problem.settings["environments"].index(label)
            intervened[np.ix_(is_there, np.isin(names, held))] = True
    rows = rows if rows.bounded().any() else replace(rows, bounds=None)
    rows = rows if kept.all() else rows.take(kept)
    return rows if points is None else points.in_order(rows, kept)


def rank_log_slope(column: Column, values: np.ndarray) -> np.ndarray:
    """The log slope of the score in the number, over a window that evens out the ranks' steps.

    It is scaled so that a standard normal score gives the number a density with a total of 1.
    """
    numbers, ends = with_tails(column).to_numbers, np.linspace(-6, 6, 1201)

    def slope(scores: np.ndarray) -> np.ndarray:
        return 1 / (numbers(scores + _RANK_WINDOW) - numbers(scores - _RANK_WINDOW)).clip(1e-100)

    middles = (ends[1:] + ends[:-1]) / 2
    total = np.diff(numbers(ends)) * slope(middles) @ np.exp(-(middles**2) / 2) / np.sqrt(2 * np.pi)
    return np.log(slope(values) / total)


def with_tails(column: Column) -> Column:
    """Beyond the fitted range, a rank's score goes on rising with the log of the distance."""
    if not column.knots:
        return column
    knots, scores, steps = np.array(column.knots), np.array(column.scores), np.arange(1, 41) / 2
    width = min(1.0, np.ptp(scores))
    inner = column.to_numbers(scores[[0, -1]] + [width, -width])
    below, above = knots[[0, -1], None] + (knots[[0, -1]] - inner)[:, None] * np.expm1(steps)
    return replace(
        column,
        knots=(*below[::-1], *knots, *above),
        scores=(*(scores[0] - width * steps[::-1]), *scores, *(scores[-1] + width * steps)),
    )


def _bounds(problem: Problem, table: pd.DataFrame) -> np.ndarray:
    """(2, n, q) as in `Dataset`. An infinite cell is a gap."""
    columns = problem.columns
    if lacks_ranks(problem):
        names = list(problem.names[: problem.variables])
        ranked = decide_columns(table, names, ModelSettings(transform="rank"))[0]
        columns = (*ranked, *columns[len(names) :])
    cells = encode(table, list(map(with_tails, columns)), bool(problem.settings.get("censored")))
    bounds = cells.all_bounds()
    if (is_infinite := np.isinf(cells.numbers)).any():
        row, node = np.argwhere(is_infinite)[0]
        warn(
            f"In {describe_row(table, row)}, {quoted(problem.names[node])} is infinite. It counts "
            f"as not observed, as do all such cells ({is_infinite.sum():,}). Correct or empty them."
        )
        bounds[:, is_infinite] = [[-np.inf], [np.inf]]
    return bounds


def lacks_ranks(problem: Problem) -> bool:
    """Whether it is a rank fit that was stored in format 2, with no way from numbers to scores."""
    return any(column.transform == "rank" and not column.knots for column in problem.columns)


def _coded(table: pd.DataFrame, codings: list[Covariate], is_needed: np.ndarray) -> np.ndarray:
    """(n, codings): the distance from the origin, or the level's code. NaN if not known."""
    coded, unknown = np.empty((len(table), len(codings))), []
    for (name, coding), column in zip(codings, coded.T, strict=True):
        if isinstance(coding, tuple):
            column[:], is_other = places_among(table[name], coding)
            unknown.append((name, coding, is_other))
            is_needed = is_needed & (is_other | ~np.isnan(column))
        else:
            column[:] = variable_values(table, [name])[:, 0] - coding
            column[np.isinf(column)] = np.nan
            is_needed = is_needed & ~np.isnan(column)
    for name, levels, is_unknown in unknown:
        if (is_unknown & is_needed).any():
            row = int((is_unknown & is_needed).argmax())
            raise InputError(
                f"In {describe_row(table, row)}, {quoted(name)} is "
                f"{quoted(table[name].iloc[row])}, a level that the fit has not seen. Use rows "
                f"with its levels, {quoted_list(levels)}."
            )
    return coded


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
