"""The stages of a warm-up, and of the search for the best graph after a run."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ngdag_jax.core.problem import Problem
from ngdag_jax.mcmc.driver.plan import Plan

ANNEALED_STAGES = 8
SETTLED_STAGES = 4
RESCUING_STAGES = 2  # the first settled ones; the others let the chains drift apart again
HOTTEST_POWER = 0.25
HOTTEST_ROWS = 20  # the first stages weigh the data as if there were only so many rows
QUENCH_POWERS = (2.0, 4.0, 16.0)
QUENCH_STEPS_PER_NODE = 20

# Steps of each move in one cycle, in the order of `chunk.MOVES`.
MIXES = {"fast": (14, 8, 6, 4), "paper": (32,)}


class Stage(NamedTuple):
    steps: int
    power: float = 1.0
    penalty: float = 0.0
    rescues: bool = False  # whether stuck chains are freed at its end


def warmup_stages(problem: Problem, plan: Plan, restarts: int) -> list[Stage]:
    """Each restart doubles the length. The paper's sampler does not anneal."""
    rows = float(problem.rows.max())
    return _stages(problem.nodes, rows, plan.warmup * 2**restarts, plan.sampler == "fast")


@lru_cache
def _stages(nodes: int, rows: float, total: int, anneal: bool) -> list[Stage]:
    count = ANNEALED_STAGES + SETTLED_STAGES
    powers = np.ones(count)
    if anneal:
        hottest = min(HOTTEST_POWER, HOTTEST_ROWS / max(1, rows))
        powers[:ANNEALED_STAGES] = np.geomspace(hottest, 1, ANNEALED_STAGES, endpoint=False)
        powers[0] *= 1e-3  # next to no data: each chain starts from its own random graph
    # Without a penalty a flattened posterior is mostly dense graphs, which are slow and useless.
    penalties = (1 - powers) * np.log(nodes)
    lengths = np.diff(np.linspace(0, total, count + 1).astype(int))
    rescues = [0 <= index - ANNEALED_STAGES < RESCUING_STAGES for index in range(count)]
    stages = zip(lengths.tolist(), powers.tolist(), penalties.tolist(), rescues, strict=True)
    return [Stage(*stage) for stage in stages if stage[0] > 0]


def quench_stages(problem: Problem, plan: Plan) -> list[Stage]:
    powers = QUENCH_POWERS if plan.sampler == "fast" else ()
    return [Stage(QUENCH_STEPS_PER_NODE * problem.nodes, power) for power in powers]
