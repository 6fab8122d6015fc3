"""A DAG for a graph that leaves some directions open."""

import numpy as np


def extension(graph: np.ndarray, probabilities: np.ndarray | None = None) -> np.ndarray | None:
    """A DAG that keeps the graph's arrows and adds no collider, or None if there is none.

    Dor and Tarsi (1992) find it by taking off, one at a time, nodes that can be last. With edge
    `probabilities` there is always a DAG: where no node can be last, the likeliest one is made so.
    """
    dag, left = graph.copy(), graph.copy()
    waiting = list(range(len(graph)))

    def take_off(node: int) -> None:
        dag[:, node] |= left[node]
        dag[node] &= ~left[node]
        left[node] = left[:, node] = False
        waiting.remove(node)

    while waiting:
        before = len(waiting)
        for node in waiting.copy():
            undirected, adjacent = left[node] & left[:, node], left[node] | left[:, node]
            joined = left[undirected] | left[:, undirected].T
            has_child = (left[node] & ~undirected).any()
            if not has_child and (joined[:, adjacent].sum(axis=1) == adjacent.sum() - 1).all():
                take_off(node)
        if len(waiting) == before:
            if probabilities is None:
                return None
            children, doubt = (left & ~left.T).sum(axis=1), (left * probabilities).sum(axis=1)
            take_off(min(waiting, key=lambda node: (children[node], doubt[node])))
    return dag
