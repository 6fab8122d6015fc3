"""The posterior of an edge's coefficient, given that the edge is there.

It is a mixture of normals, over the target's parent sets and its noise variance. Integrating the
mixture gives a sound interval even for an edge that a single kept DAG has.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ngdag_jax.core.problem import Problem
from ngdag_jax.core.run import Run
from ngdag_jax.models.linear_gaussian.families import KeptFamilies, conditionals, drawn_families
from ngdag_jax.posterior.equations.routes import is_linear, prediction_equations
from ngdag_jax.posterior.parameters.intervals import interval_tail, lower_quantile
from ngdag_jax.scoring.gig import gig_quadrature

_TARGETS_AT_ONCE = 64
_MOST_FAMILIES = 15_000
_FEWEST_FAMILIES_PER_EDGE = 64
_NARROW = 0.12  # a relative spread of the noise's standard deviation; about 40 rows or more


def edge_coefficients(
    run: Run, sources: np.ndarray, targets: np.ndarray, level: float = 0.9
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean and central interval of each edge's coefficient.

    All three are conditional on the edge being there, and NaN if no kept DAG has it.
    """
    tail = interval_tail(level)
    nodes, unit = run.problem.nodes, run.problem.unit
    sources, targets = np.asarray(sources, np.int64), np.asarray(targets, np.int64)
    if not is_linear(run.problem):
        return _mean_slopes(run, sources, targets, tail)
    codes, asked = np.unique(targets * nodes + sources, return_inverse=True)
    summary = np.full((3, len(codes)), np.nan)
    children = np.unique(targets)
    for begin in range(0, len(children), _TARGETS_AT_ONCE):
        batch = children[begin : begin + _TARGETS_AT_ONCE]
        problem, families = drawn_families(run, batch, np.arange(run.log_posterior.size))
        weights = _weights(families, codes, nodes, len(batch) / len(children))
        parts = list(_components(problem, families, weights, codes))
        if not parts:
            continue
        edge, weight, centre, spread = map(np.concatenate, zip(*parts, strict=True))
        present, edge = np.unique(edge, return_inverse=True)
        weight /= np.bincount(edge, weight)[edge]
        summary[:, present] = (
            np.bincount(edge, weight * centre),
            lower_quantile(edge, weight, centre, spread, tail),
            -lower_quantile(edge, weight, -centre, spread, tail),
        )
    mean, lower, upper = summary[:, asked] * (unit[targets] / unit[sources])
    return mean, lower, upper


def _mean_slopes(
    run: Run, sources: np.ndarray, targets: np.ndarray, tail: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For any node model, from draws of its equations."""
    dags = prediction_equations(run).lines()
    slopes = pd.Series(dags.coefficient).groupby([dags.source, dags.target])
    found = slopes.mean(), slopes.quantile(tail), slopes.quantile(1 - tail)
    asked = pd.MultiIndex.from_arrays([sources, targets])
    mean, lower, upper = (each.reindex(asked).to_numpy() for each in found)
    return mean, lower, upper


def _weights(families: KeptFamilies, codes: np.ndarray, nodes: int, share: float) -> np.ndarray:
    """How many kept DAGs each family stands for; 0 if it is not needed for the edges `codes`.

    Past this batch's `share` of the budget, rare families are sampled and weighted up to match.
    Each edge keeps its common families, and enough of the others.
    """
    visits = np.bincount(families.of_dag.ravel(), minlength=len(families.node))
    owner = np.arange(len(visits)).repeat(families.size)
    code = families.node[owner] * nodes + families.parents
    asked = np.isin(code, codes)
    owner, edge = owner[asked], np.searchsorted(codes, code[asked])
    each = max(_FEWEST_FAMILIES_PER_EDGE, _MOST_FAMILIES // len(codes))
    chance = np.zeros(len(visits))
    np.maximum.at(chance, owner, each * visits[owner] / np.bincount(edge, visits[owner])[edge])
    if np.count_nonzero(chance) <= share * _MOST_FAMILIES:
        return np.where(chance > 0, visits, 0.0)
    kept = np.random.default_rng(0).random(len(visits)) < chance
    return np.divide(visits, np.minimum(chance, 1), out=np.zeros(len(visits)), where=kept)


def _components(
    problem: Problem, families: KeptFamilies, weights: np.ndarray, codes: np.ndarray
) -> Iterator[tuple[np.ndarray, ...]]:
    """Batches of normals: position of the edge in `codes`, weight, mean, standard deviation."""
    for batch in conditionals(problem, families, weights > 0):
        code = families.node[batch.family, None] * problem.nodes + batch.parents
        row, slot = np.nonzero(np.isin(code, codes))
        grid = gig_quadrature(batch.order, batch.a, batch.b)
        noise, mass = _fewer_points(np.sqrt(grid.points), grid.weights)
        spread = noise[row] * np.linalg.norm(batch.root[row, slot], axis=1, keepdims=True)
        yield (
            np.searchsorted(codes, code[row, slot]).repeat(noise.shape[1]),
            (weights[batch.family[row], None] * mass[row]).ravel(),
            batch.mean[row, slot].repeat(noise.shape[1]),
            spread.ravel(),
        )


def _fewer_points(points: np.ndarray, mass: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where the laws are narrow, two points with the same three moments do as well as a grid."""
    mean = np.vecdot(mass, points)[:, None]
    deviation = points - mean
    spread = np.sqrt(np.vecdot(mass, deviation * deviation))[:, None]
    if (spread > _NARROW * mean).any():
        return points, mass
    z = deviation / spread
    half_skew = np.vecdot(mass, z * z * z)[:, None] / 2
    reach = np.hypot(half_skew, 1) * [-1, 1]
    return mean + spread * (half_skew + reach), (1 - half_skew / reach) / 2
