"""The prior on how an equation changes from the first environment to another.

It stays the same, or is shifted (it has its own intercept), replaced (its own intercept,
coefficients and noise variance) or set (its own mean and variance, whatever the parents are).

An intercept of its own has a flat prior, so that the size of a shift says nothing of the graph. A
run stored in format 2 has no `change_prior` in its settings, and keeps the prior that it had: fixed
chances, no set equations, and intercepts that are N(0, D / u) like any coefficient.
"""

import numpy as np
from scipy.special import gammaln

from ngdag_jax.core.problem import Problem

KINDS = ("same", "shifted", "replaced", "set")
SAME, SHIFTED, REPLACED, SET = range(len(KINDS))
USUAL_CHANCES = np.array([0.9, 0.05, 0.025, 0.025])
FORMAT_2_CHANCES = np.array([0.9, 0.05, 0.05, 0.0])
# A set variable's log variance has a flat prior, as high as if it ranged from 1e-12 to 100. Under
# the other equations' prior, a tiny variance would count against every parent, or ruin the rate.
LOG_VARIANCE_RANGE = np.log(1e14)
FEWEST_CELLS_TO_SET = 4  # beside latent ones, which would otherwise have no finite mean


def has_flat_intercepts(problem: Problem) -> bool:
    return "change_prior" in problem.settings


def intercept_weight(problem: Problem) -> float:
    """The prior precision of an intercept, in rows."""
    return 0.0 if has_flat_intercepts(problem) else float(problem.rate[0, 0])


def intercept_factor(problem: Problem, rows: np.ndarray) -> np.ndarray:
    """The log factor that is left when an intercept is integrated out of so many rows."""
    weight = intercept_weight(problem)
    return -(np.log1p(rows / weight) if weight else np.log(np.maximum(rows, 1))) / 2


def log_weights(problem: Problem) -> np.ndarray:
    """(q, environment, kind) log chances, with the factors of each kind's own intercept."""
    assert problem.environment_sums is not None
    sums, node = problem.environment_sums, np.arange(problem.nodes)
    rows = sums[problem.group, :, -1, -1]
    factor, chances = intercept_factor(problem, rows), FORMAT_2_CHANCES
    is_free, constant = (rows > 0) & (np.arange(rows.shape[1]) > 0), 0.0
    can_be_set = is_free
    if has_flat_intercepts(problem):
        by_kind = [problem.settings["change_prior"][kind] for kind in KINDS]
        chances, (is_free, can_be_set) = np.transpose(by_kind), _what_can_change(problem, rows)
        # The flat prior is as high as the peak of the variable's own normal law.
        whole, count = sums.sum(axis=1)[problem.group, node], np.maximum(rows.sum(axis=1), 1)
        variance = whole[node, node] / count - np.square(whole[:, -1] / count)
        factor -= np.log(2 * np.pi * np.where(variance > 0, variance, 1.0))[:, None] / 2
        constant = np.log(count) / 2  # so that equations that never change score as usual
    allowed = np.stack(np.broadcast_arrays(True, is_free, is_free, is_free & can_be_set), axis=-1)
    chances = allowed * chances
    with np.errstate(divide="ignore"):
        weights = np.log(chances / chances.sum(axis=-1, keepdims=True))
    weights[..., SHIFTED:] += factor[..., None]
    weights[:, 0, SAME] += constant
    return weights


def set_log_marginals(squares: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """Of set variables with these sums of squares about their means."""
    half = np.maximum(freedom, 1) / 2
    log_squares = np.log(np.pi * np.maximum(squares, 1e-200))
    return gammaln(half) - half * log_squares - np.log(LOG_VARIANCE_RANGE)


def _what_can_change(problem: Problem, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(q, environment) where an equation may change at all, and where it may be set.

    A flat prior needs cells that bound the intercept on both sides. The first environment that has
    them is the variable's reference.
    """
    above = below = known = rows
    if (data := problem.dataset) is not None and data.bounds is not None:
        member = np.eye(rows.shape[1])[data.environment]
        kinds = [*np.isfinite(data.bounds), data.bounds[0] == data.bounds[1]]
        above, below, known = ((cells & ~data.intervened).T @ member for cells in kinds)
    is_bounded = (above > 0) & (below > 0)
    is_free = is_bounded & (is_bounded.cumsum(axis=1) > 1)
    return is_free, known >= np.clip(rows, 2, FEWEST_CELLS_TO_SET)
