"""Markov equivalence: which directions of a DAG the data could tell apart."""

from itertools import combinations

import numpy as np

from ngdag_jax.core.problem import Problem
from ngdag_jax.models.node_model import model_class


def settled_directions(problem: Problem, changed: np.ndarray | None = None) -> np.ndarray:
    """(source, target) bool: edges that no equivalent DAG may reverse, if they are present.

    Knowledge settles an edge that is required or whose reverse is forbidden (tiers forbid).
    Interventions settle one whose ends were not always set together (Hauser and Bühlmann 2012).
    So does an environment that changes one end and not the other, by the (environment, q)
    probabilities in `changed`. A node model that tells equivalent DAGs apart settles every edge.
    """
    if not model_class(problem.equations).respects_equivalence:
        return np.ones_like(problem.required)
    set_apart = problem.group[:, None] != problem.group[None, :]
    if changed is not None:
        set_apart |= (np.abs(changed[:, :, None] - changed[:, None, :]) > 0.5).any(axis=0)
    return problem.required | np.isneginf(problem.edge_log_odds.T) | set_apart


def cpdag(adjacency: np.ndarray, settled: np.ndarray | None = None) -> np.ndarray:
    """The union of the DAGs equivalent to `adjacency` that keep its `settled` directions.

    All three matrices run from row to column. An edge whose direction is open is True both ways.
    """
    dag = np.asarray(adjacency).astype(bool)
    graph = _PartlyDirected(dag)
    edges = [(int(source), int(target)) for source, target in np.argwhere(dag)]
    parents = [set(np.flatnonzero(column).tolist()) for column in dag.T]
    for source, target in edges:
        in_collider = not parents[target] - {source} <= graph.adjacent[source]
        if in_collider or (settled is not None and settled[source, target]):
            graph.orient(source, target)

    # The rules are sound, so they can only ever force the direction that the DAG itself has.
    open_edges = [edge for edge in edges if edge[1] in graph.undirected[edge[0]]]
    while True:
        still_open = []
        for source, target in open_edges:
            if graph.forces(source, target):
                graph.orient(source, target)
            else:
                still_open.append((source, target))
        if len(still_open) == len(open_edges):
            break
        open_edges = still_open

    union = dag.copy()
    for source, target in open_edges:
        union[target, source] = True
    return union


class _PartlyDirected:
    """A skeleton whose edges are oriented one at a time."""

    def __init__(self, dag: np.ndarray) -> None:
        self.adjacent = [set(np.flatnonzero(row).tolist()) for row in dag | dag.T]
        self.undirected = [set(others) for others in self.adjacent]
        self.parents: list[set[int]] = [set() for _ in dag]

    def orient(self, source: int, target: int) -> None:
        self.undirected[source].remove(target)
        self.undirected[target].remove(source)
        self.parents[target].add(source)

    def forces(self, source: int, target: int) -> bool:
        """Whether one of Meek's (1995) four rules orients source - target as source → target."""
        if not self.parents[source] <= self.adjacent[target]:
            return True
        if any(source in self.parents[middle] for middle in self.parents[target]):
            return True
        shared = self.undirected[source] & self.parents[target]
        if any(second not in self.adjacent[first] for first, second in combinations(shared, 2)):
            return True
        return any(
            (self.parents[middle] & self.undirected[source]) - self.adjacent[target]
            for middle in self.parents[target] & self.adjacent[source]
        )
