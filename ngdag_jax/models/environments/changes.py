"""A variable's equation across environments, and the statistics that follow from its changes.

In each environment but the first, an equation is the same, or shifted (its intercept moves), or
replaced (its intercept, coefficients and noise variance are drawn anew). Intercepts and shifts are
N(0, D / u), like any coefficient, and are integrated out.
"""

import numpy as np

from ngdag_jax.core.problem import Problem

SAME, SHIFTED, REPLACED = range(3)
LOG_PRIOR = np.log([0.9, 0.05, 0.05])


def contributions(problem: Problem) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """What an environment gives to the first one's equation, by (group, environment, change).

    These are its sums of products, with a constant as the last column; its rows; and a log factor.
    """
    assert problem.environment_sums is not None
    same, rate = problem.environment_sums, problem.rate[0, 0]
    rows, totals = same[..., -1, -1], same[..., -1]
    shifted = same - totals[..., :, None] * totals[..., None, :] / (rows + rate)[..., None, None]
    nothing = np.zeros_like(rows)
    return (
        np.stack([same, shifted, np.zeros_like(same)], axis=2),
        np.stack([rows, rows, nothing], axis=2),
        np.stack([nothing, -np.log1p(rows / rate) / 2, nothing], axis=2),
    )


def without_intercept(sums: np.ndarray, rate: float) -> tuple[np.ndarray, np.ndarray]:
    """The Gram matrix and the log factor that are left when the last column is integrated out."""
    weight, totals = sums[..., -1, -1], sums[..., :-1, -1]
    gram = (
        sums[..., :-1, :-1]
        - totals[..., None] * (totals / (weight + rate)[..., None])[..., None, :]
    )
    return gram, -np.log1p(weight / rate) / 2


def pooled(
    problem: Problem, nodes: np.ndarray, changes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sum of the `contributions` to each of (m,) nodes, given its (m, environment) changes."""
    chosen = (changes[..., None] == np.arange(len(LOG_PRIOR))).reshape(len(nodes), -1) * 1.0
    group, found = problem.group[nodes], []
    for table in contributions(problem):
        total = np.empty((len(nodes), *table.shape[3:]))
        for own in np.unique(group):
            flat = table[own].reshape(chosen.shape[1], *table.shape[3:])
            total[group == own] = np.tensordot(chosen[group == own], flat, axes=1)
        found.append(total)
    return found[0], found[1], found[2]
