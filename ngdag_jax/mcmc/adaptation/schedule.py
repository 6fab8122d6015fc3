"""The stages of a warm-up, and of the search for the best graph after a run."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ngdag_jax.core.problem import Problem
from ngdag_jax.mcmc.driver.plan import Plan

ANNEALED_STAGES = 8
COLD_STAGES = 4
CROSSOVER_STAGES = 2  # the first converged ones; the others let the chains drift apart again
HOTTEST = 0.25
HOTTEST_ROWS = 20  # the first stages weigh the data as if there were only so many rows
MAP_SEARCH_INVERSE_TEMPERATURES = (2.0, 4.0, 16.0)
MAP_SEARCH_STEPS_PER_NODE = 20


class Stage(NamedTuple):
    steps: int
    inverse_temperature: float = 1.0
    edge_penalty: float = 0.0
    crosses_over: bool = False  # whether stuck chains are freed at its end


def warmup_stages(problem: Problem, plan: Plan, restarts: int) -> list[Stage]:
    """Each restart doubles the length. The paper's sampler does not anneal."""
    rows = float(problem.rows.max())
    return _stages(problem.nodes, rows, plan.warmup * 2**restarts, plan.sampler == "fast")


@lru_cache
def _stages(nodes: int, rows: float, total: int, anneal: bool) -> list[Stage]:
    count = ANNEALED_STAGES + COLD_STAGES
    inverse_temperatures = np.ones(count)
    if anneal:
        hottest = min(HOTTEST, HOTTEST_ROWS / max(1, rows))
        inverse_temperatures[:ANNEALED_STAGES] = np.geomspace(
            hottest, 1, ANNEALED_STAGES, endpoint=False
        )
        inverse_temperatures[0] *= 1e-3  # next to no data, which spreads the chains
    # Without a penalty a flattened posterior is mostly dense graphs, which are slow and useless.
    penalties = (1 - inverse_temperatures) * np.log(nodes)
    lengths = np.diff(np.linspace(0, total, count + 1).astype(int))
    crosses_over = [0 <= index - ANNEALED_STAGES < CROSSOVER_STAGES for index in range(count)]
    stages = zip(
        lengths.tolist(),
        inverse_temperatures.tolist(),
        penalties.tolist(),
        crosses_over,
        strict=True,
    )
    return [Stage(*stage) for stage in stages if stage[0] > 0]


def map_search_stages(problem: Problem, plan: Plan) -> list[Stage]:
    inverse_temperatures = MAP_SEARCH_INVERSE_TEMPERATURES if plan.sampler == "fast" else ()
    return [
        Stage(MAP_SEARCH_STEPS_PER_NODE * problem.nodes, inverse_temperature)
        for inverse_temperature in inverse_temperatures
    ]
