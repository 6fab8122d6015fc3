"""Learning each environment's chances of a change, by empirical Bayes, before any graph is known.

Given no parents, an equation seems to change if the variable or one of its ancestors does. Given
its Markov blanket, it seems to if the variable or one of its children does. So each variable is
judged by whichever of the two shows the less change. That errs towards too many changes, which
only makes directions less sure.
"""

from dataclasses import replace

import numpy as np
from scipy.special import log_softmax, softmax

from ngdag_jax.core.problem import Problem
from ngdag_jax.models.environments.changes import Equations
from ngdag_jax.models.environments.prior import KINDS, SAME, USUAL_CHANCES
from ngdag_jax.scoring.family_posterior import Members

LARGEST_BLANKET = 12
SWEEPS, EM_STEPS = 3, 50
USUAL_WEIGHT = 2.0  # the usual chances count as so many variables


def with_learned_chances(problem: Problem) -> Problem:
    """With `change_prior` among its settings: for each kind, its chance in each environment."""
    assert problem.environment_sums is not None
    count, nodes = problem.environment_sums.shape[1], np.arange(problem.variables)
    chances = np.tile(USUAL_CHANCES, (count, 1))
    equations, blankets = Equations(_with_chances(problem, chances)), _blankets(problem)[nodes]
    owners = np.tile(nodes, 2)
    members = Members.of(owners, np.vstack([np.zeros_like(blankets), blankets]))
    steps, random = list(range(count)) * SWEEPS, np.random.default_rng(0)
    odds = equations.redraw(owners, members, equations.start(owners), steps, random)[1]
    alone, given = np.split(log_softmax(odds, axis=-1), 2)
    likelihood = np.where((alone > given)[..., SAME, None], alone, given) - np.log(USUAL_CHANCES)
    for _ in range(EM_STEPS):
        shares = softmax(likelihood + np.log(chances), axis=-1) * equations.is_free[nodes, :, None]
        counts = shares.sum(axis=0) + USUAL_WEIGHT * USUAL_CHANCES
        chances = counts / counts.sum(axis=1, keepdims=True)
    # A change that both views miss must stay possible, so none becomes rarer than usual.
    chances[:, 1:] = np.maximum(chances[:, 1:], USUAL_CHANCES[1:])
    chances[0] = np.arange(len(KINDS)) == SAME
    return _with_chances(problem, chances / chances.sum(axis=1, keepdims=True))


def _with_chances(problem: Problem, chances: np.ndarray) -> Problem:
    by_kind = dict(zip(KINDS, chances.T.round(4).tolist(), strict=True))
    return replace(problem, settings=problem.settings | {"change_prior": by_kind})


def _blankets(problem: Problem) -> np.ndarray:
    """(node, q) bool: the largest partial correlations within environments that pass the BIC."""
    gram, rows = problem.gram[problem.rows.argmax()], problem.rows.max()
    precision = np.linalg.inv(gram + problem.rate + 1e-9 * np.diag(np.diag(gram)))
    squares = precision**2 / np.outer(*[np.diag(precision)] * 2) - np.eye(problem.nodes)
    rank = (-squares).argsort(axis=1).argsort(axis=1)
    return (rank < LARGEST_BLANKET) & (-rows * np.log1p(-squares) > np.log(rows))
