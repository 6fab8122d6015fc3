"""The log weight of every family of a node, under the posterior or the graph prior alone."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from ngdag_jax.backend.workers import Workers
from ngdag_jax.core.packing import subset_positions
from ngdag_jax.core.problem import Problem
from ngdag_jax.models.node_model import node_model
from ngdag_jax.scoring.graph_prior import GraphPrior


class FamilyWeights(NamedTuple):
    prior: GraphPrior
    table: Callable[[int], np.ndarray]  # of a node, over the sets of the prior's candidates

    @classmethod
    def of(cls, problem: Problem) -> Self:
        return cls(GraphPrior.of(problem), node_model(problem).log_weights)

    @property
    def nodes(self) -> int:
        return len(self.prior.log_odds)

    def log_weights(self, node: int) -> np.ndarray:
        """(2^(q - 1),) for each set of the other nodes as parents; -inf if it is not allowed."""
        table, sets = self.table(node), 1 << (self.nodes - 1)
        if len(table) == sets:
            return table
        weights = np.full(sets, -np.inf)
        weights[subset_positions(node, self.prior.candidates(node))] = table
        return weights


def node_tables(
    families: FamilyWeights,
    transform: Callable[[np.ndarray, Workers], np.ndarray],
    workers: Workers,
) -> np.ndarray:
    """(q, 2^(q - 1)): each node's log weights, transformed."""
    tables = np.empty((families.nodes, 1 << (families.nodes - 1)))

    def fill(node: int) -> None:
        tables[node] = transform(families.log_weights(node), workers)
        workers.advance(1)

    workers.begin("scoring every parent set", families.nodes)
    workers.map(fill, range(families.nodes))
    return tables
