"""The log predictive density of whole rows.

Given the DAG, a complete row's density is a product over nodes, and each factor is a ratio of two
GIG integrals, with and without the row. So no parameter is drawn.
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
from ngdag_jax.models.linear_gaussian.families import (
    Conditionals,
    conditionals,
    distinct_rows,
    find_families,
    kept_dags,
)
from ngdag_jax.posterior.prediction.gaussians import VALUES_AT_ONCE, blocks, conditioned
from ngdag_jax.posterior.prediction.rows import log_jacobian
from ngdag_jax.scoring.gig import gig_quadrature, log_integral_by_series

_LARGE_ORDER = 6  # from here on, Debye's series gives a ratio of integrals to 1e-5
_ROUNDING = 1e-12


def log_predictive(run: Run, rows: Dataset) -> np.ndarray:
    """Of each row's observed cells, less those that were set, in the data's units."""
    density = np.empty(len(rows.values))
    has_gap = np.isnan(rows.values).any(axis=1)
    if len(whole := np.flatnonzero(~has_gap)):
        for block, by_dag, share in _by_dag(rows.take(whole), run.problem, kept_dags(run), 1):
            density[whole[block]] = logsumexp(by_dag + share, axis=0)
    if len(partial := np.flatnonzero(has_gap)):
        for block, by_draw, *_ in conditioned(run, rows.take(partial)):
            density[partial[block]] = logsumexp(by_draw, axis=0) - np.log(len(by_draw))
    return density + log_jacobian(run.problem, rows)


def leave_one_out(run: Run, rows: Dataset, most_dags: int) -> np.ndarray:
    """Of each fitted row given the others, with the hyperparameters and scales held fixed.

    Without a row, a DAG's weight is divided by that row's density: hence a harmonic mean.
    """
    dags, density = kept_dags(run), np.empty(len(rows.values))
    count = min(most_dags, len(dags))
    dags = dags[np.arange(count) * len(dags) // count]
    for block, by_dag, share in _by_dag(rows, run.problem, dags, -1):
        density[block] = -logsumexp(share - by_dag, axis=0)
    return density + log_jacobian(run.problem, rows)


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
            ratio = _log_ratio(batch, np.where(is_set, 0.0, error * error / (2 * spread)), sign)
            term = sign * (ratio - np.log(spread) / 2)
            term -= np.log(np.sqrt(2 * np.pi) * problem.unit[node, None])
            terms[batch.family] = np.where(is_set, 0.0, term)
        yield block, members @ terms, log_share


def _log_ratio(batch: Conditionals, squares: np.ndarray, sign: int) -> np.ndarray:
    """(family, row) log of the integral over D with a row put in or taken out, over the fit's."""
    ratio = np.empty(squares.shape)
    large = (batch.order < -_LARGE_ORDER) & (batch.a > 0)
    by_series = partial(log_integral_by_series, np)
    for chosen, integral in ((large, by_series), (~large, _log_integral_on_grid)):
        if chosen.any():
            order, a, b = (each[chosen, None] for each in (batch.order, batch.a, batch.b))
            changed = np.maximum(a + sign * squares[chosen], _ROUNDING * np.maximum(a, _ROUNDING))
            ratio[chosen] = integral(order - sign / 2, changed, b) - integral(order, a, b)
    return ratio


def _log_integral_on_grid(order: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    laws = np.stack(np.broadcast_arrays(order, a, b)).reshape(3, -1)
    parts = np.array_split(laws, -(-64 * a.size // VALUES_AT_ONCE), axis=1)
    return np.concatenate([gig_quadrature(*part).log_integral for part in parts]).reshape(a.shape)
