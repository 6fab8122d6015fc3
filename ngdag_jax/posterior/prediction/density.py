"""The log predictive density of whole rows, in the data's units.

In the linear model, a complete row's density given the DAG is a product over nodes, and each factor
is a ratio of two GIG integrals, with and without the row. So no parameter is drawn.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import sparse
from scipy.special import logsumexp

from ngdag_jax.core.dataset import Dataset
from ngdag_jax.core.problem import Problem
from ngdag_jax.core.run import Run
from ngdag_jax.core.scales import location_error, scaled
from ngdag_jax.data.columns.rows import rank_log_slope
from ngdag_jax.models.linear_gaussian.families import (
    Conditionals,
    conditionals,
    distinct_rows,
    find_families,
    kept_dags,
)
from ngdag_jax.posterior.equations.general import EquationDraws, blocks
from ngdag_jax.posterior.equations.routes import (
    has_closed_density,
    prediction_equations,
    spread_equations,
    spread_numbers,
)
from ngdag_jax.posterior.prediction.filtering import conditioned
from ngdag_jax.scoring.gig import gig_quadrature, log_integral_by_series

_LARGE_ORDER = 6  # from here on, Debye's series gives a ratio of integrals to 1e-5
_VALUES_AT_ONCE = 2**21
_ROUNDING = 1e-12


def log_predictive(run: Run, rows: Dataset) -> np.ndarray:
    """Of each row's observed cells, less those that were set."""
    density = np.empty(len(rows.values))
    is_closed = has_closed_density(run.problem) & ~np.isnan(rows.values).any(axis=1)
    if len(whole := np.flatnonzero(is_closed)):
        for block, by_dag, share in _by_dag(rows.take(whole), run.problem, kept_dags(run), 1):
            density[whole[block]] = logsumexp(by_dag + share, axis=0)
    # With lags, any row may be the history of one that is not complete.
    if len(rest := np.flatnonzero(~is_closed | (bool(run.problem.lags) and not is_closed.all()))):
        for block, found in conditioned(prediction_equations(run), rows.take(rest)):
            density[rest[block]] = _log_mean(found.log_density)
    return density + _log_jacobian(rows)


def leave_one_out(run: Run, rows: Dataset, most_dags: int) -> np.ndarray:
    """Of each fitted row given the others, with the hyperparameters and scales held fixed.

    Without a row, a DAG's weight is divided by that row's density: hence a harmonic mean. Where
    parameters are drawn, Watanabe's (2010) second-order form of that is far steadier.
    """
    if not has_closed_density(run.problem):
        equations = spread_equations(run, most_dags // 2)
        first = log_likelihoods(equations, rows)
        # Two simulations of the unknown cells share only the variance that the draws give.
        second = log_likelihoods(equations, rows) if np.isnan(rows.values).any() else first
        shared = (first * second).mean(axis=0) - first.mean(axis=0) * second.mean(axis=0)
        return _log_mean(np.vstack([first, second])) - shared
    dags, density = kept_dags(run), np.empty(len(rows.values))
    dags = dags[spread_numbers(run, min(most_dags, len(dags)))]
    for block, by_dag, share in _by_dag(rows, run.problem, dags, -1):
        density[block] = -logsumexp(share - by_dag, axis=0)
    return density + _log_jacobian(rows)


def log_likelihoods(equations: EquationDraws, rows: Dataset, passes: int = 1) -> np.ndarray:
    """(draw, row), averaged over so many simulations of the cells that need them."""
    found = np.empty((passes, len(equations.numbers), len(rows.values)))
    for own in found:
        for block, each in conditioned(equations, rows):
            own[:, block] = each.log_density
    return _log_mean(found) + _log_jacobian(rows)


def _log_mean(logs: np.ndarray) -> np.ndarray:
    return logsumexp(logs, axis=0) - np.log(len(logs))


def _log_jacobian(rows: Dataset) -> np.ndarray:
    """(n,) what takes the log density of each row's values to that of its numbers."""
    slopes = np.zeros(rows.values.shape)
    for column, values, slope in zip(rows.columns, rows.values.T, slopes.T, strict=True):
        if column.transform == "log":
            slope[:] = -values
        elif column.transform == "rank":
            slope[:] = rank_log_slope(column, values)
    return np.nansum(np.where(rows.intervened, 0.0, slopes), axis=1)


def _by_dag(
    rows: Dataset, problem: Problem, dags: np.ndarray, sign: int
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Blocks of rows, their (distinct DAG, row) log densities, and each DAG's log share.

    `sign` is 1 for new rows, and -1 for fitted rows, each of which is taken out in turn.
    """
    families = find_families(dags, np.arange(problem.nodes))
    first, which = distinct_rows(families.of_dag)
    log_share = np.log(np.bincount(which) / len(which))[:, None]
    used = families.of_dag[first]
    members = sparse.csr_array(
        (np.ones(used.size), used.ravel(), np.arange(0, used.size + 1, problem.nodes))
    )
    batches, intercept = list(conditionals(problem, families)), location_error(problem)
    width = max(len(families.parents) + len(families.node), len(first), problem.gram[:, 0].size)
    for block in blocks(len(rows.values), width):
        part = rows.take(block)
        values = np.array([scaled(problem, part, group).T for group in range(len(problem.rows))])
        terms = np.empty((len(families.node), len(block)))
        for batch in batches:
            node = families.node[batch.family]
            group, is_set = problem.group[node], part.intervened.T[node]
            parents = values[group[:, None], batch.parents]  # (family, slot, row)
            error = values[group, node] - (batch.mean[:, None] @ parents)[:, 0]
            leverage = intercept[node, None] + np.square(batch.root.mT @ parents).sum(axis=1)
            spread = np.maximum(1 + sign * leverage, _ROUNDING)
            squares = np.where(is_set, 0.0, error * error / (2 * spread))
            ratio = _log_ratio(batch, squares, sign, ~is_set.all(axis=1))
            term = sign * (ratio - np.log(spread) / 2)
            term -= np.log(np.sqrt(2 * np.pi) * problem.unit[node, None])
            terms[batch.family] = np.where(is_set, 0.0, term)
        yield block, members @ terms, log_share


def _log_ratio(
    batch: Conditionals, squares: np.ndarray, sign: int, needed: np.ndarray
) -> np.ndarray:
    """(family, row) log of the integral over D with a row put in or taken out, over the fit's."""
    ratio = np.zeros(squares.shape)  # a lagged node has no row that could be taken out
    large = (batch.order < -_LARGE_ORDER) & (batch.a > 0)
    by_series = partial(log_integral_by_series, np)
    for chosen, integral in ((needed & large, by_series), (needed & ~large, _log_integral_on_grid)):
        if chosen.any():
            order, a, b = (each[chosen, None] for each in (batch.order, batch.a, batch.b))
            changed = np.maximum(a + sign * squares[chosen], _ROUNDING * np.maximum(a, _ROUNDING))
            ratio[chosen] = integral(order - sign / 2, changed, b) - integral(order, a, b)
    return ratio


def _log_integral_on_grid(order: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    laws = np.stack(np.broadcast_arrays(order, a, b)).reshape(3, -1)
    parts = np.array_split(laws, -(-64 * a.size // _VALUES_AT_ONCE), axis=1)
    return np.concatenate([gig_quadrature(*part).log_integral for part in parts]).reshape(a.shape)
