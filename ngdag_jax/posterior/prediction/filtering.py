"""Rows under each draw of the equations. With lags, one row's draws are the next one's history."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import log_softmax, softmax

from ngdag_jax.core.dataset import Dataset
from ngdag_jax.core.scales import location, standard_deviations
from ngdag_jax.data.columns.latent import truncated_normal
from ngdag_jax.posterior.equations.general import Conditioned, EquationDraws, blocks

NOTHING = np.zeros(0, int)
MOST_COMPLETED_ROWS = 4000
_LEAST_EFFECTIVE_SHARE = 0.25


def conditioned(
    equations: EquationDraws,
    rows: Dataset,
    wanted: np.ndarray = NOTHING,
    ignored: np.ndarray = NOTHING,
) -> Iterator[tuple[np.ndarray, Conditioned]]:
    """Blocks of rows, each row given those before it, and given its own cells but the `ignored`."""
    problem, count, now = equations.problem, len(equations.numbers), equations.problem.variables
    follows = np.full(len(rows.values), -1)
    if rows.previous is not None:
        follows = np.where(np.isnan(rows.values[:, now:]).any(axis=1), rows.previous, -1)
    is_followed = np.isin(np.arange(len(follows)), follows)
    histories: dict[int, tuple[np.ndarray, np.ndarray]] = {}
    is_drawn = (np.isnan(rows.values) & rows.intervened).any()
    width = count * (problem.nodes if is_drawn else max(1, len(wanted)))
    wave = np.flatnonzero(follows < 0)
    while len(wave):
        for block in (wave[part] for part in blocks(len(wave), width)):
            own, log_weight = rows.take(block), np.zeros((count, len(block)))
            values = _with_given_cells(equations, own)
            for place in np.flatnonzero(follows[block] >= 0):
                log_weight[:, place], history = histories.pop(follows[block[place]])
                unknown = np.isnan(own.values[place, now:])
                values[:, place, now:][:, unknown] = history[:, unknown]
            found = equations.conditioned(*_without(own, values, ignored), wanted)
            yield block, found._replace(log_density=found.log_density + log_weight)
            if len(at := np.flatnonzero(is_followed[block])):
                found = equations.conditioned(own.take(at), values[:, at], np.arange(problem.nodes))
                for row, weight, drawn in zip(
                    block[at],
                    (found.log_density + log_weight[:, at]).T,
                    found.values.swapaxes(0, 1),
                    strict=True,
                ):
                    histories[row] = _resampled(weight, drawn[:, :-now], equations.random)
        wave = np.flatnonzero(np.isin(follows, wave))


def completed(equations: EquationDraws, rows: Dataset) -> Dataset:
    """The rows, with one draw from the posterior in each cell that is not known."""
    values = rows.values.copy()
    for block, found in conditioned(equations, rows, np.arange(equations.problem.nodes)):
        noise = equations.random.gumbel(size=found.log_density.shape)
        values[block] = found.values[(found.log_density + noise).argmax(axis=0), range(len(block))]
    return replace(rows, values=values, bounds=None)


def _with_given_cells(equations: EquationDraws, rows: Dataset) -> np.ndarray:
    """(draw or 1, row, q) values. An unknown cell without an equation follows its margin.

    Such is a variable that was set to a level, or a gap at the start of a series.
    """
    problem = equations.problem
    at = np.nonzero(np.isnan(rows.values) & rows.intervened)
    if not len(at[0]):
        return rows.values[None]
    values = np.tile(rows.values, (len(equations.numbers), 1, 1))
    mean = np.tile(location(problem, rows, int(problem.rows.argmax()))[at], (len(values), 1))
    spread = standard_deviations(problem)[at[1]]
    low, high = rows.bounds_at(*at)
    values[:, at[0], at[1]] = truncated_normal(mean, spread, low, high, equations.random)
    return values


def _without(rows: Dataset, values: np.ndarray, nodes: np.ndarray) -> tuple[Dataset, np.ndarray]:
    """With gaps in place of these nodes' cells, unless they were set."""
    gap = np.isin(np.arange(values.shape[2]), nodes) & ~rows.intervened
    bounds = None if rows.bounds is None else np.where(gap, [[[-np.inf]], [[np.inf]]], rows.bounds)
    rows = replace(rows, values=np.where(gap, np.nan, rows.values), bounds=bounds)
    return rows, np.where(gap, np.nan, values)


def _resampled(
    log_weight: np.ndarray, history: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Log weights whose exponentials average 1. Once few histories count, all draws share those."""
    weight, count = softmax(log_weight), len(log_weight)
    if count * (weight @ weight) < 1 / _LEAST_EFFECTIVE_SHARE:
        return log_softmax(log_weight) + np.log(count), history
    return np.zeros(count), history[random.choice(count, count, p=weight)]
