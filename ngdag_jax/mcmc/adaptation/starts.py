"""Random starting graphs, so that chains which agree did not simply start together."""

import numpy as np

from ngdag_jax.core.problem import Problem


def random_order(required: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """An order of the nodes in which every required edge points forwards."""
    sources, targets = np.nonzero(required)
    rank = random.random(len(required))
    while (rank[sources] >= rank[targets]).any():
        np.maximum.at(rank, targets, rank[sources] + 1e-9)
    return np.argsort(rank)


def random_graph(problem: Problem, random: np.random.Generator) -> np.ndarray:
    """The required edges, and for most nodes one more parent from earlier in a random order."""
    order, graph = random_order(problem.required, random), problem.required.copy()
    targets = order[1:]
    sources = order[random.integers(np.arange(1, len(order)))]
    allowed = np.isfinite(problem.edge_log_odds[sources, targets])
    allowed &= graph.sum(axis=0)[targets] < problem.max_parents
    graph[sources[allowed], targets[allowed]] = True
    return graph
