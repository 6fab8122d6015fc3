"""Which engine serves a problem. A new engine is named here and nowhere else."""

from collections.abc import Sequence

from ngdag_jax.core.engine import Control, Engine, Snapshot
from ngdag_jax.core.problem import Problem
from ngdag_jax.core.run import Run
from ngdag_jax.core.settings import NewGoal, SamplerSettings
from ngdag_jax.mcmc import engine as mcmc


def start_engine(problem: Problem, settings: SamplerSettings) -> Engine:
    return mcmc.ChainEngine.start(problem, settings)


def restore_engine(snapshot: Snapshot, goal: NewGoal) -> Engine:
    return {mcmc.ChainEngine.name: mcmc.ChainEngine}[snapshot.engine].restore(snapshot, goal)


def run_replicates(
    problems: Sequence[Problem], settings: Sequence[SamplerSettings], control: Control
) -> list[Run]:
    """A run for each problem, in order. After an interruption, only the first ones."""
    return mcmc.run_replicates(problems, settings, control)
