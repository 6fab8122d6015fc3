"""Learning u in U = uI by Monte Carlo EM on the marginal likelihood."""

from dataclasses import replace
from typing import Any

import numpy as np

from ngdag_jax.backend.arrays import namespace
from ngdag_jax.core.problem import Problem

LOG_STEP = 0.01
LEAST_STEPS_PER_NODE = 12  # one sweep in each stage of the warm-up


def with_rate(problem: Problem, rate: float) -> Problem:
    return replace(problem, rate=rate * np.eye(problem.nodes))


def em_step(rate: Any, a: Any, rise: Any) -> Any:
    """From the mean rise of a graph's score when log u rises by `LOG_STEP`."""
    xp = namespace(rise)
    b_times_rate = xp.maximum((a * LOG_STEP - rise) / np.expm1(LOG_STEP), 1e-3 * a)
    return rate * a / xp.maximum(b_times_rate, 1e-12)


def reportable(rate: float, bounds: tuple[float, float]) -> float:
    """Three digits let a user repeat the fit by passing the rate that was reported."""
    return float(np.clip(float(f"{rate:.3g}"), *bounds))


def rate_warnings(problem: Problem, warmup: int) -> tuple[str, ...]:
    if problem.rate_bounds is None:
        return ()
    rate = float(problem.rate[0, 0])
    if warmup < LEAST_STEPS_PER_NODE * problem.nodes:
        return (
            f"A warm-up of {warmup:,} steps is too short to learn the rate, which was left at "
            f"{rate:.3g}. Leave out --warmup, or choose --rate yourself.",
        )
    if rate not in problem.rate_bounds:
        return ()
    cause = (
        "lower bound. Either some columns are almost exact functions of others, or their spreads "
        "differ widely. Leave out derived columns with --drop, use --scale standardize"
        if rate == problem.rate_bounds[0]
        else "upper bound, which happens when the columns' scales differ widely or the shape is "
        "large. Standardise the data"
    )
    return (f"The learned rate stopped at {rate:.3g}, its {cause}, or choose --rate yourself.",)
