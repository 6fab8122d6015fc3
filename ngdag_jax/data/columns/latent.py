"""Cells that are known only to lie in an interval: --missing model, --censored and --ordinal."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ngdag_jax.core.columns import Column
from ngdag_jax.core.dataset import Dataset
from ngdag_jax.core.errors import InputError
from ngdag_jax.core.problem import Problem
from ngdag_jax.core.settings import ModelSettings
from ngdag_jax.data.columns.marginals import transformed
from ngdag_jax.data.columns.values import (
    Roles,
    as_labels,
    as_numbers,
    variable_values,
    with_columns,
)
from ngdag_jax.data.names import find_names, quoted, quoted_list
from ngdag_jax.data.readers.cells import parse_limit
from ngdag_jax.data.warnings.screening import has_few_values

MOST_LEVELS = 100


class Cells(NamedTuple):
    bounds: np.ndarray  # (2, rows, q) after any transform; equal where a cell is known
    table: np.ndarray  # (rows, q) as given, or a level's number; NaN if missing or censored
    levels: dict[str, list[Any]]  # of each ordinal variable, lowest first

    def few_valued(self, names: list[str]) -> list[int]:
        """The columns that look ordinal, but were not said to be."""
        others = (j for j, name in enumerate(names) if name not in self.levels)
        return [j for j in others if has_few_values(self.table[:, j])]


def with_provisional_cells(
    table: pd.DataFrame, roles: Roles, settings: ModelSettings
) -> tuple[pd.DataFrame, Cells]:
    """The transformed table, with a draw from its column's own normal law in each latent cell.

    These draws set the scale of the data and the automatic edge prior, and nothing else.
    """
    names = roles.variables
    ordinal = find_names(settings.ordinal, dict.fromkeys(table.columns), "--ordinal")
    if others := [name for name in ordinal if name not in names]:
        raise InputError(
            f"--ordinal names {quoted_list(others)}, but it applies only to variables of the "
            "model. For a covariate's labels, use --categorical."
        )
    continuous = [name for name in names if name not in ordinal]
    side = np.zeros((len(table), len(names)))  # -1 below a limit, and 1 above
    if settings.censored:
        table = _with_limits(table, names, continuous, side)
    levels = {}
    for name in ordinal:
        values, levels[name] = _ordered(table[name])
        table = with_columns(table, [name], values[:, None])
    given = np.where(side == 0, variable_values(table, names), np.nan)
    values = variable_values(transformed(table, continuous, settings.transform), names)

    bounds = np.array([np.where(side < 0, -np.inf, values), np.where(side > 0, np.inf, values)])
    random = np.random.default_rng(0)
    for place, name in enumerate(names):
        column, (lower, upper) = values[:, place], bounds[:, :, place]
        known, mean, spread = np.isfinite(column), 0.0, 1.0
        if not known.any():
            continue
        if name in levels:
            _, code, counts = np.unique(column[known], return_inverse=True, return_counts=True)
            lower[known], upper[known] = _thresholds(counts)[[code, code + 1]]
        else:
            _check_some_measured(name, given[:, place], (side[:, place] != 0).any())
            mean, spread = column[known].mean(), column[known].std()
        if settings.missing == "model":
            lower[np.isnan(column)], upper[np.isnan(column)] = -np.inf, np.inf
        if spread > 0:
            latent = lower < upper
            column[latent] = truncated_normal(mean, spread, lower[latent], upper[latent], random)
        elif settings.missing == "model":  # so that it is refused as constant
            column[np.isnan(column)] = mean
    return with_columns(table, names, values), Cells(bounds, given, levels)


def typed_columns(names: list[str], cells: Cells | None, transform: Any) -> tuple[Column, ...]:
    if cells is None:
        return tuple(Column(name, transform=transform) for name in names)
    columns = []
    for name, given, bounds in zip(
        names, cells.table.T, np.moveaxis(cells.bounds, 2, 0), strict=True
    ):
        known = np.flatnonzero(~np.isnan(given))
        values, first = np.unique(given[known], return_index=True)
        tops = tuple(bounds[1, known[first]].tolist())
        if name in cells.levels:
            columns.append(Column(name, "ordered", tuple(cells.levels[name]), tops[:-1]))
        elif transform == "rank":
            columns.append(
                Column(name, transform="rank", knots=tuple(values.tolist()), scores=tops)
            )
        else:
            has_limits = bool((np.isinf(bounds).sum(axis=0) == 1).any())
            columns.append(Column(name, has_limits=has_limits, transform=transform))
    return tuple(columns)


def covariate_design(problem: Problem, rows: Dataset) -> np.ndarray | None:
    """(n, terms) the constant and the covariates, if anything was subtracted."""
    if problem.settings["scale"] == "none" and not problem.covariates:
        return None
    design = [np.ones(len(rows.values))]
    for (_, coding), column in zip(problem.covariates, rows.covariates.T, strict=True):
        if isinstance(coding, tuple):
            design += list(column == np.arange(1, len(coding))[:, None])
        else:
            design.append(column / (np.ptp(column) or 1.0))
    return np.column_stack(design)


def given_table(rows: Dataset) -> np.ndarray:
    """(n, q) in the data's units, or a level's number. NaN where missing or censored."""
    assert rows.bounds is not None
    is_ordinal = np.array([column.kind == "ordered" for column in rows.columns])
    has_level = is_ordinal & np.isfinite(rows.bounds).any(axis=0)
    values = np.where(has_level, rows.bounds[1], rows.values)
    given = cell_estimator(rows.columns, np.arange(len(rows.columns)))(values)
    return np.where(np.isnan(values), np.nan, given)


def truncated_normal(
    mean: Any, spread: Any, lower: np.ndarray, upper: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Draws by inversion, on the log scale and in the lower tail, which stays exact far out."""
    from scipy.special import log_ndtr, ndtri_exp  # slow to import, and most tables do without

    shape = np.broadcast_shapes(np.shape(mean), np.shape(spread), lower.shape)
    if np.isinf(lower).all() and np.isinf(upper).all():
        return mean + spread * random.normal(size=shape)
    low, high = (lower - mean) / spread, (upper - mean) / spread
    sign = np.where(low > -high, -1.0, 1.0)
    low, high = np.minimum(sign * low, sign * high), np.maximum(sign * low, sign * high)
    top, share = log_ndtr(high), random.uniform(1e-300, 1, shape)
    chance = top + np.log1p(share * np.expm1(log_ndtr(low) - top))
    return np.clip(mean + spread * sign * ndtri_exp(chance), lower, upper)


def cell_estimator(
    columns: tuple[Column, ...], places: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """From (..., m) latent values in these columns to the units of `given_table`."""
    maps = [(np.flatnonzero(places == place), columns[place]) for place in np.unique(places)]

    def estimate(latent: np.ndarray) -> np.ndarray:
        found = latent.copy()
        for own, column in maps:
            if column.kind == "ordered":
                codes = np.searchsorted(column.thresholds, np.nan_to_num(latent[..., own]))
                is_text = isinstance(column.levels[0], str)
                found[..., own] = codes if is_text else np.array(column.levels)[codes]
            elif column.transform == "log":
                found[..., own] = np.exp(latent[..., own])
            elif column.transform == "rank":
                found[..., own] = np.interp(latent[..., own], column.scores, column.knots)
        return found

    return estimate


def _with_limits(
    table: pd.DataFrame, names: list[str], continuous: list[str], side: np.ndarray
) -> pd.DataFrame:
    """The table with each limit as a plain number. Fills `side`."""
    table = table.copy(deep=False)
    for name in continuous:
        is_text = as_numbers(table[name])[1]
        if is_text.any():
            cells = table[name].to_numpy(object, copy=True)
            for row in np.flatnonzero(is_text):
                if (limit := parse_limit(str(cells[row]))) is not None:
                    side[row, names.index(name)], cells[row] = limit
            table[name] = cells
    return table


def _ordered(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """A column as numbers in the order of its levels, and the levels that occur."""
    values, is_text = as_numbers(column)
    is_ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered
    if is_ordered:
        column = column.cat.remove_unused_categories()
        codes, levels = column.cat.codes.to_numpy(), list(map(str, column.cat.categories))
    elif is_text.any():
        codes, labels = as_labels(column)
        if len(levels := sorted(labels)) > 2:
            raise InputError(
                f"--ordinal cannot tell the order of the levels of {quoted(column.name)}, "
                f"{quoted_list(labels)}. Number them, or give an ordered pandas Categorical."
            )
        codes = np.array([*map(levels.index, labels), -1])[codes]
    else:
        levels = np.unique(values[np.isfinite(values)]).tolist()
    if not 2 <= len(levels) <= MOST_LEVELS:
        raise InputError(
            f"--ordinal needs from 2 to {MOST_LEVELS} levels, and {quoted(column.name)} has "
            f"{len(levels):,}. "
            + ("Leave it out with --drop." if len(levels) < 2 else "Use --transform rank instead.")
        )
    if is_ordered or is_text.any():
        values = np.where(codes < 0, np.nan, codes)
    return values, levels


def _thresholds(counts: np.ndarray) -> np.ndarray:
    """Those that cut a standard normal variable into the levels' shares, from -inf to inf."""
    from scipy.special import ndtri

    return ndtri(np.r_[0, counts.cumsum()] / counts.sum())


def _check_some_measured(name: str, given: np.ndarray, is_censored: bool) -> None:
    if is_censored and len(np.unique(given[np.isfinite(given)])) < 2:
        raise InputError(
            f"Column {quoted(name)} has fewer than 2 different values beside its limits, too few "
            "for --censored. Leave it out with --drop, or recode it for --ordinal."
        )
