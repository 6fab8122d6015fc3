"""The stages of a warm-up, and of the search for the best graph after a run."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ngdag_jax.core.problem import Problem
from ngdag_jax.mcmc.driver.plan import Plan

ANNEALED_STAGES = 8
COLD_STAGES = 4
# The lengths of a ladder's stages, in sixteenths of its warm-up. The first few renew its tables.
LADDER_STAGES, TABLE_STAGES = (1, 1, 2, 3, 4, 5), 4
LADDER_WARMUPS = 2  # the length of a ladder's warm-up, in those without
CROSSOVER_STAGES = 2  # the first cold ones; the others let the chains drift apart again
HOTTEST = 0.25
HOTTEST_ROWS = 20  # the first stages weigh the data as if there were only so many rows
AFTER_SEARCH = 0.6  # spreads the chains that one search started, and keeps what it found
MAP_SEARCH = (2.0, 4.0, 16.0)
MAP_SEARCH_STEPS_PER_NODE = 20


class Stage(NamedTuple):
    steps: int
    inverse_temperature: float = 1.0
    edge_penalty: float = 0.0
    crosses_over: bool = False  # at its end
    learns_jumps: bool = False  # likewise
    renews_tables: bool = False  # likewise


def warmup_steps(plan: Plan, restarts: int) -> int:
    """Each restart doubles the length."""
    return plan.warmup * 2**restarts * (LADDER_WARMUPS if plan.has_ladder else 1)


def warmup_stages(problem: Problem, plan: Plan, restarts: int, searched: bool) -> list[Stage]:
    """A ladder or a search over orders replaces the annealing. The paper's sampler has none."""
    if plan.sampler == "paper":
        schedule = [1.0] * (ANNEALED_STAGES + COLD_STAGES)
    elif plan.has_ladder:
        return _ladder_stages(warmup_steps(plan, restarts))
    elif searched:
        schedule = [AFTER_SEARCH] + [1.0] * COLD_STAGES
    else:
        hottest = min(HOTTEST, HOTTEST_ROWS / max(1, float(problem.rows.max())))
        schedule = [hottest ** (1 - stage / ANNEALED_STAGES) for stage in range(ANNEALED_STAGES)]
        schedule[0] *= 1e-3  # next to no data
        schedule += [1.0] * COLD_STAGES
    return _stages(tuple(schedule), problem.nodes, warmup_steps(plan, restarts))


@lru_cache
def _ladder_stages(total: int) -> list[Stage]:
    stages = [
        Stage(total * share // sum(LADDER_STAGES), renews_tables=index < TABLE_STAGES)
        for index, share in enumerate(LADDER_STAGES)
    ]
    return [stage for stage in stages if stage.steps > 0]


@lru_cache
def _stages(schedule: tuple[float, ...], nodes: int, total: int) -> list[Stage]:
    lengths = np.diff(np.linspace(0, total, len(schedule) + 1).astype(int)).tolist()
    first_cold = schedule.index(1.0)
    # Without a penalty a flattened posterior is mostly dense graphs, which are slow and useless.
    return [
        Stage(
            steps,
            beta,
            (1 - beta) * np.log(nodes),
            0 <= index - first_cold < CROSSOVER_STAGES,
            beta == 1,
        )
        for index, (steps, beta) in enumerate(zip(lengths, schedule, strict=True))
        if steps > 0
    ]


def map_search_stages(problem: Problem, plan: Plan) -> list[Stage]:
    schedule = MAP_SEARCH if plan.sampler == "fast" else ()
    return [Stage(MAP_SEARCH_STEPS_PER_NODE * problem.nodes, beta) for beta in schedule]
