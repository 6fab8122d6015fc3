"""Finding the rate u, in U = uI, at which a smooth function of it is greatest.

Given a graph and its parameters, the log prior is a log u - b u plus a constant. The log evidence
is nearly of that form, so its slope in log u is nearly linear in u.
"""

import math
from collections.abc import Generator
from functools import lru_cache
from typing import NamedTuple, TypeVar

import numpy as np

from ngdag_jax.core.problem import Problem
from ngdag_jax.scoring.empirical_bayes import reportable

GRID_STEP = 10.0  # as a factor
MOST_STEPS = 40
ROUGH, PRECISE = 0.02, 0.004  # in log u
# What the search asks for at a rate: the log of the sum over orders, and its slope in log u; the
# same two of the sum over DAGs; and whether the first sum costs far less. Checkpoints hold them.
BOUND, ORDER_SLOPE, TOTAL, SLOPE, ORDERS_ARE_CHEAPER = range(5)

Result = TypeVar("Result")
# A search yields the kind of number that it needs and the rate, and is sent that number.
Search = Generator[tuple[int, float], float, Result]


class Guess(NamedTuple):
    rate: float
    curvature: float  # minus the second derivative in log u, at the maximum


def best_rate(problem: Problem) -> Search[float]:
    """Sums over orders bound the evidence from above, so they show which peaks to climb."""
    bounds = problem.rate_bounds
    assert bounds is not None
    heights = yield from _scan(problem, rates := grid(bounds))
    best = -np.inf, rates[0]
    for height, guess in peaks(rates[: len(heights)], heights):
        if height < best[0]:
            break
        if (yield ORDERS_ARE_CHEAPER, guess.rate):
            guess = yield from climb(ORDER_SLOPE, guess, bounds, ROUGH)
        rate = (yield from climb(SLOPE, guess, bounds, PRECISE)).rate
        best = max(best, ((yield TOTAL, rate), rate))
    return best[1]


def _scan(problem: Problem, rates: list[float]) -> Search[list[float]]:
    """The bounds from the lowest rate up, while a higher rate could still win."""
    # The power of u in a complete DAG's prior: nothing rises faster with log u.
    steepest, heights = problem.nodes * problem.shape / 2, []
    for rate in rates:
        heights.append((yield BOUND, rate))
        ceiling = heights[-1] + steepest * np.log(rates[-1] / rate)
        if len(heights) >= 3 and ceiling < max(heights) - math.lgamma(problem.nodes + 1):
            break
    return heights


@lru_cache
def grid(bounds: tuple[float, float]) -> list[float]:
    steps = max(2, round(np.log(bounds[1] / bounds[0]) / np.log(GRID_STEP)))
    inner = np.geomspace(*bounds, steps + 1)[1:-1]
    return [bounds[0], *(reportable(rate, bounds) for rate in inner), bounds[1]]


def peaks(rates: list[float], values: list[float]) -> list[tuple[float, Guess]]:
    """The height and place of each local maximum of values on a grid, highest first."""
    padded, found = np.r_[-np.inf, values, -np.inf], []
    for peak in np.flatnonzero((padded[1:-1] > padded[:-2]) & (padded[1:-1] >= padded[2:])):
        first = int(np.clip(peak - 1, 0, len(rates) - 3))
        near = np.array(rates[first : first + 3]) / rates[peak]
        design = np.stack([np.log(near), 1 - near, np.ones(3)], axis=1)
        a, b, height = np.linalg.solve(design, values[first : first + 3])
        factor = 1.0
        if a > 0 and b > 0:
            factor = float(np.clip(a / b, near[0], near[-1]))
            height += a * np.log(factor) + b * (1 - factor)
        rate = reportable(rates[peak] * factor, (rates[0], rates[-1]))
        found.append((float(height), Guess(rate, max(float(a), 1.0))))
    return sorted(found, reverse=True)


def climb(slope: int, guess: Guess, bounds: tuple[float, float], precision: float) -> Search[Guess]:
    """From a guess to a maximum, by secants on the slope in log u.

    The rate returned is the last one tried, and within about `precision` of the maximum in log u.
    """
    rate, curvature = guess
    below, above = 0.0, np.inf  # rates known to lie on either side
    previous: tuple[float, float] | None = None
    for _ in range(MOST_STEPS):
        rise = yield slope, rate
        below, above = (rate, above) if rise > 0 else (below, rate)
        if previous is None:
            fall = max(curvature - rise, curvature / GRID_STEP) / rate
        elif (secant := (previous[1] - rise) / (rate - previous[0])) > 0:
            fall = secant
        else:  # not concave here, so take longer steps
            fall /= 4
        wanted = float(np.clip(rate + rise / fall, rate / GRID_STEP, rate * GRID_STEP))
        if not below <= wanted <= above:
            wanted = float(np.sqrt(below * above))
        wanted = float(np.clip(wanted, *bounds))
        if abs(np.log(wanted / rate)) <= precision or reportable(wanted, bounds) in (below, above):
            break
        previous, rate = (rate, rise), reportable(wanted, bounds)
    return Guess(rate, fall * rate)
