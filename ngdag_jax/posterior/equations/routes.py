"""The one place that chooses between the linear formulas and the route through mechanisms."""

from collections.abc import Iterator

import numpy as np

from ngdag_jax.core.problem import Problem
from ngdag_jax.core.run import Run
from ngdag_jax.posterior.equations.general import EquationDraws
from ngdag_jax.posterior.equations.linear import LinearDraws

_VALUES_AT_ONCE = 2**22
_MOST_SIMULATED = 1024  # DAGs, where each costs a simulation
_STREAM = 3  # keeps these random numbers apart from the sampler's


def is_linear(problem: Problem) -> bool:
    """Whether every equation is a straight line with Gaussian noise, within a condition."""
    return problem.equations == "linear"


def is_one_line(problem: Problem) -> bool:
    """Whether, moreover, all rows share it."""
    return is_linear(problem) and problem.environment_sums is None


def has_closed_density(problem: Problem) -> bool:
    """Whether the parameters can be integrated out of a complete row's density."""
    return is_one_line(problem) and not problem.has_latent_cells


def spread_numbers(run: Run, count: int) -> np.ndarray:
    """The numbers of so many evenly spaced DAGs, which repeat if fewer were kept."""
    return np.arange(count) * run.log_posterior.size // count


def summary_numbers(run: Run) -> np.ndarray:
    """The DAGs that an effect or a coefficient is averaged over."""
    kept = run.log_posterior.size
    return spread_numbers(run, kept if is_linear(run.problem) else min(kept, _MOST_SIMULATED))


def spread_equations(run: Run, count: int) -> EquationDraws:
    """So many draws, spread evenly over the kept DAGs. Nothing is compiled."""
    return _draw(run, spread_numbers(run, count), np.arange(run.problem.nodes), paired=False)


def prediction_equations(run: Run) -> EquationDraws:
    return spread_equations(run, 2048 if run.problem.nodes <= 64 else 512)


def kept_equations(
    run: Run, numbers: np.ndarray, nodes: np.ndarray | None = None, width: int = 1
) -> Iterator[tuple[slice, EquationDraws]]:
    """The draws that belong to these kept DAGs, in parts that bound the memory in use.

    `lines` will cover `nodes`. `width` is how many values the caller computes for each node.
    """
    nodes = np.arange(run.problem.nodes) if nodes is None else nodes
    step = max(1, _VALUES_AT_ONCE // (run.problem.nodes * max(width, 8)))
    for begin in range(0, len(numbers), step):
        part = slice(begin, begin + step)
        yield part, _draw(run, numbers[part], nodes, paired=True)


def _draw(run: Run, numbers: np.ndarray, nodes: np.ndarray, paired: bool) -> EquationDraws:
    seed = np.random.SeedSequence(run.settings["seed"], spawn_key=(_STREAM, int(numbers[0])))
    random = np.random.default_rng(seed)
    if is_linear(run.problem):
        return LinearDraws(run, numbers, nodes, random, paired)
    return EquationDraws(run, numbers, nodes, random)
