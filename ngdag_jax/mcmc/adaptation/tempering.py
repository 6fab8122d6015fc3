"""The ladder of parallel tempering: its inverse temperatures, and how they are tuned."""

import numpy as np
from scipy.special import erfcinv

from ngdag_jax.core.problem import Problem

HOTTEST = {8: 0.2, 16: 0.02}  # by the number of rungs. At 0.2 an edge costs about one log unit
LEAST_ACCEPTANCE = 0.25
FREE_CANDIDATES = 16


def first_ladder(rungs: int) -> np.ndarray:
    return np.geomspace(1, HOTTEST.get(rungs, 1), rungs)


def falls_short(ladder: np.ndarray) -> bool:
    """Whether more rungs are needed to reach the heat at which orders change freely."""
    return len(ladder) < max(HOTTEST) and ladder[-1] > 1.25 * HOTTEST[min(HOTTEST)]


def edge_penalties(problem: Problem, ladder: np.ndarray) -> np.ndarray:
    """Among many candidate parents, a hot graph would otherwise fill with chance edges."""
    candidates = np.isfinite(problem.edge_log_odds).sum() / problem.nodes
    return (1 - ladder) * np.log(max(1, candidates / FREE_CANDIDATES))


def tuned_ladder(ladder: np.ndarray, acceptance: np.ndarray) -> np.ndarray:
    """Space the rungs so that exchanges are accepted equally often (Syed et al. 2022).

    The ladder stops short of its hottest temperature if too few would be accepted.
    """
    # For Gaussian log ratios, acceptance is erfc of a distance that adds up along the ladder.
    gaps, heat = erfcinv(np.clip(acceptance, 0.01, 0.98)), -np.log(ladder)
    distance, limit = np.append(0, np.cumsum(gaps)), -np.log(HOTTEST[len(ladder)])
    if heat[-1] < limit:
        slope = gaps[-1] / (heat[-1] - heat[-2])
        distance = np.append(distance, distance[-1] + slope * (limit - heat[-1]))
        heat = np.append(heat, limit)
    length = min(distance[-1], len(gaps) * erfcinv(LEAST_ACCEPTANCE))
    tuned = np.interp(np.linspace(0, length, len(ladder)), distance, heat)
    return np.sqrt(ladder * np.exp(-tuned))  # half way, since the rates are noisy
