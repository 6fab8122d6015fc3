"""Effects over time, in a model with lags: the response to a change at a single time point."""

from numbers import Integral

import numpy as np

from ngdag_jax.core.errors import InputError
from ngdag_jax.core.problem import Problem
from ngdag_jax.posterior.parameters.weighted_dags import WeightedDags, generations, propagate

LONGEST_HORIZON = 1000


def check_horizon(problem: Problem, horizon: int | None) -> int:
    """The last horizon: by default, the longest lag."""
    if horizon is None:
        return problem.lags
    if not problem.lags:
        raise InputError("horizon applies only to a fit with --lags. Leave it out.")
    if not isinstance(horizon, Integral) or not 0 <= horizon <= LONGEST_HORIZON:
        raise InputError(
            f"horizon must be a whole number from 0 to {LONGEST_HORIZON:,}, not {horizon!r}."
        )
    return int(horizon)


def responses(
    problem: Problem,
    dags: WeightedDags,
    weights: np.ndarray,
    sources: np.ndarray,
    source: int,
    horizon: int,
) -> np.ndarray:
    """(dag, variable, horizon) sums over paths from `source`, when all of `sources` are set once.

    Afterwards they follow their own equations again. Boolean weights give reachability.
    """
    nodes, now = problem.nodes, problem.variables
    is_free = ~np.isin(dags.target, sources)
    first, later = (generations(dags.links(w, nodes)) for w in (weights * is_free, weights))
    state = np.zeros((len(dags.variances), nodes), weights.dtype)
    state[:, source] = 1
    found = np.empty((len(state), now, horizon + 1), weights.dtype)
    for step in range(horizon + 1):
        propagate(later if step else first, state.reshape(-1))
        found[:, :, step] = state[:, :now]
        state = np.hstack([np.zeros_like(state[:, :now]), state[:, :-now]])
    return found
