"""The prior over DAGs, apart from any likelihood: a product of edge odds, within constraints."""

from typing import NamedTuple

import numpy as np

from ngdag_jax.core.packing import subset_sizes, subset_totals
from ngdag_jax.core.problem import Problem


class GraphPrior(NamedTuple):
    """Unnormalised. A node whose column of `log_odds` is -inf can only be a source."""

    log_odds: np.ndarray  # (source, target); -inf where an edge is forbidden
    required: np.ndarray  # (source, target) bool
    max_parents: int

    @classmethod
    def of(cls, problem: Problem) -> "GraphPrior":
        return cls(problem.edge_log_odds, problem.required, problem.max_parents)

    @classmethod
    def flat(cls, nodes: int) -> "GraphPrior":
        """A weight of 1 for every family, which leaves the likelihood alone."""
        return cls(np.zeros((nodes, nodes)), np.zeros((nodes, nodes), bool), nodes)

    def candidates(self, node: int) -> np.ndarray:
        """The nodes that may be parents of this one."""
        is_allowed = np.isfinite(self.log_odds[:, node])
        is_allowed[node] = False
        return np.flatnonzero(is_allowed)

    def table(self, node: int, candidates: np.ndarray | None = None) -> np.ndarray:
        """The log weight of each set of the node's candidates, of which the first is bit 0."""
        candidates = self.candidates(node) if candidates is None else candidates
        weights = subset_totals(self.log_odds[candidates, node, None]).ravel()
        if self.max_parents < len(candidates):
            weights += self.by_count(subset_sizes(len(candidates)))
        for bit in np.flatnonzero(self.required[candidates, node]).tolist():
            weights.reshape(-1, 2, 1 << bit)[:, 0] = -np.inf
        return weights

    def by_count(self, counts: np.ndarray) -> np.ndarray:
        """The log weight of having so many parents."""
        return np.where(counts > self.max_parents, -np.inf, 0.0)
