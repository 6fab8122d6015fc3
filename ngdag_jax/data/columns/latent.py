"""Cells that are known only to lie in an interval: --missing model, --censored and --ordinal."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ngdag_jax.core.columns import Column
from ngdag_jax.core.dataset import Dataset
from ngdag_jax.core.problem import Problem

if TYPE_CHECKING:
    from ngdag_jax.data.columns.encoding import Cells


def provisional_values(columns: Sequence[Column], cells: "Cells", fill_gaps: bool) -> np.ndarray:
    """The values, with a draw from its column's own normal law in each latent cell.

    These draws set the scale of the data and the automatic edge prior, and nothing else.
    """
    if cells.bounds is None and not fill_gaps:
        return cells.values
    values, bounds, random = cells.values.copy("F"), cells.all_bounds(), np.random.default_rng(0)
    for column, own, lower, upper in zip(columns, values.T, bounds[0].T, bounds[1].T, strict=True):
        is_gap = np.isneginf(lower) & np.isposinf(upper)
        latent = (lower < upper) & (fill_gaps | ~is_gap)
        seen = np.where(np.isfinite(lower), lower, upper)  # a limit stands for its cell
        if len(seen := seen[np.isfinite(seen)]):
            mean, spread = (0.0, 1.0) if column.levels else (seen.mean(), seen.std())
            own[latent] = mean  # without a spread, so that it is refused as constant
            if spread > 0:
                own[latent] = truncated_normal(mean, spread, lower[latent], upper[latent], random)
    return values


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
            found[..., own] = column.to_numbers(latent[..., own])
        return found

    return estimate
