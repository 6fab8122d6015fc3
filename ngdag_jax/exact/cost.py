"""The time and memory that an exact answer needs.

The figures are fixed, not timed on the spot, so that the choice of engine repeats. They are CPU
seconds of a virtual AMD EPYC.
"""

from typing import NamedTuple

import numpy as np

from ngdag_jax.core.problem import Problem
from ngdag_jax.exact.blocks import usual_cost
from ngdag_jax.models.node_model import node_model
from ngdag_jax.scoring.graph_prior import GraphPrior
from ngdag_jax.scoring.prior_total import class_cost

TERM_SECONDS = 10e-9
FAMILY_SECONDS = 8e-9  # for each family and each bit of its table
STEP_SECONDS = 150e-9
PASSES = 2.4  # forward and backward, in terms of the forward one
PARALLEL_SHARE = 0.9  # of the work; the rest holds the interpreter's lock
MOST_NODES = 30  # sets are int32
LARGEST_PRIOR_PASS = 3.0**21
# Below this many log units of dependence for each variable, pruning gains little.
STRONG_DEPENDENCE = 300.0


class Cost(NamedTuple):
    seconds: float
    bytes: float

    def __str__(self) -> str:
        return f"about {duration(self.seconds)} and {_size(self.bytes)} of memory"


def cost(problem: Problem, threads: int, terms: float, steps: float) -> Cost:
    """Given how many terms and steps are left after pruning."""
    nodes = problem.nodes
    families = nodes * 2.0 ** (nodes - 1)
    tables, sums = (3, 1) if problem.rate_bounds is None else (12, 3)
    seconds = tables * families * (nodes * FAMILY_SECONDS + node_model(problem).family_seconds)
    seconds += sums * (PASSES * terms * TERM_SECONDS + steps * STEP_SECONDS)
    if nodes <= MOST_NODES and has_evidence(problem, terms):
        seconds += prior_terms(GraphPrior.of(problem)) * TERM_SECONDS
    size = 8 * families + 2.0**nodes * (64 + 40 * threads) + 16 * steps
    return Cost(seconds * (1 - PARALLEL_SHARE + PARALLEL_SHARE / threads), size)


def unpruned_cost(problem: Problem, threads: int) -> Cost:
    nodes = min(problem.nodes, 600)  # beyond that, 3^q is no float
    # Strong dependence spreads the weights too widely for matrix products to gain much.
    terms = 3.0**nodes if nodes <= MOST_NODES and may_prune(problem) else usual_cost(nodes)
    return cost(problem, threads, terms, nodes * 2.0 ** (nodes - 1))


def least_cost(problem: Problem, threads: int) -> Cost:
    """At best, as far as can be told before any family is scored."""
    if problem.nodes <= MOST_NODES and may_prune(problem):
        return cost(problem, threads, 0, 0)
    return unpruned_cost(problem, threads)


def has_evidence(problem: Problem, terms: float) -> bool:
    """Whether the graph prior can be normalised at a cost in proportion to the rest."""
    return prior_terms(GraphPrior.of(problem)) <= max(LARGEST_PRIOR_PASS, 4 * terms)


def prior_terms(prior: GraphPrior) -> float:
    """What normalising it costs, by classes of nodes or by a pass over their sets."""
    return min(class_cost(prior), usual_cost(len(prior.log_odds)))


def may_prune(problem: Problem) -> bool:
    """Whether the data or the required edges could rule out most orders."""
    if problem.required.sum() >= problem.nodes / 2:
        return True
    group = int(problem.rows.argmax())
    matrix = problem.gram[group] + problem.rate
    log_determinant = np.linalg.slogdet(matrix)[1] - np.log(np.diag(matrix)).sum()
    return bool(-problem.rows[group] / 2 * log_determinant > STRONG_DEPENDENCE * problem.nodes)


def duration(seconds: float) -> str:
    units = [("years", 365 * 86400), ("days", 86400), ("hours", 3600), ("minutes", 60)]
    unit, length = next((pair for pair in units if seconds >= 2 * pair[1]), ("s", 1))
    return f"{_two_digits(seconds / length)} {unit}"


def _size(size: float) -> str:
    return f"{_two_digits(size / 2**30)} GiB"


def _two_digits(value: float) -> str:
    return f"{float(f'{value:.2g}'):,g}"
