"""Graphs in the formats that other tools read.

A graph is a (source, target) bool matrix in which an undirected edge is True both ways.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import networkx as nx


def to_networkx(graph: np.ndarray, probabilities: np.ndarray, names: Sequence[str]) -> "nx.DiGraph":
    """An undirected edge becomes two arcs, each with `directed=False`."""
    import networkx as nx

    exported = nx.DiGraph()
    exported.add_nodes_from(names)
    for source, target in np.argwhere(graph):
        exported.add_edge(
            names[source],
            names[target],
            probability=float(probabilities[source, target]),
            adjacency_probability=_either_way(probabilities, source, target),
            directed=not graph[target, source],
        )
    return exported


def to_graphml(graph: np.ndarray, probabilities: np.ndarray, names: Sequence[str]) -> str:
    """`names` must be free of control characters, which XML cannot hold."""
    import networkx as nx

    lines = nx.generate_graphml(to_networkx(graph, probabilities, names), named_key_ids=True)
    return "\n".join(['<?xml version="1.0" encoding="utf-8"?>', *lines, ""])


def to_dot(graph: np.ndarray, probabilities: np.ndarray, names: Sequence[str]) -> str:
    """An arrow is labelled with its probability, an undirected edge with its adjacency's."""
    quoted = ['"' + name.replace("\\", "\\\\").replace('"', '\\"') + '"' for name in names]
    lines = ["digraph posterior {", "  node [shape=box, style=rounded];"]
    # Graphviz expands HTML entities even in a plain label.
    lines += [f"  {name} [label={name.replace('&', '&amp;')}];" for name in quoted]
    for source, target in np.argwhere(graph & ~np.tril(graph.T)):
        if graph[target, source]:
            attributes = f'label="{_either_way(probabilities, source, target):.2f}", dir=none'
        else:
            attributes = f'label="{probabilities[source, target]:.2f}"'
        lines.append(f"  {quoted[source]} -> {quoted[target]} [{attributes}];")
    return "\n".join([*lines, "}", ""])


def _either_way(probabilities: np.ndarray, first: int, second: int) -> float:
    return min(float(probabilities[first, second] + probabilities[second, first]), 1.0)
