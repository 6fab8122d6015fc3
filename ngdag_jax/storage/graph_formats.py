"""Graphs in the formats that other tools read.

A graph is a (source, target) bool matrix in which an undirected edge is True both ways. An arrow
that the posterior does not settle stays an arrow, and is marked.
"""

import graphlib
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ngdag_jax.core.errors import DataWarning, InputError
from ngdag_jax.data.knowledge.statements import bnlearn_spelling, dagitty_spelling
from ngdag_jax.data.names import listed, quoted, quoted_list
from ngdag_jax.posterior.structure.equivalence import cpdag
from ngdag_jax.posterior.structure.extension import extension
from ngdag_jax.posterior.structure.graphs import SURE_DIRECTION, median_model, sure_directions

if TYPE_CHECKING:
    import networkx as nx


def to_networkx(graph: np.ndarray, probabilities: np.ndarray, names: Sequence[str]) -> "nx.DiGraph":
    """An undirected edge becomes two arcs, each with `directed=False`."""
    import networkx as nx

    exported = nx.DiGraph()
    exported.add_nodes_from(names)
    settled = sure_directions(probabilities) & ~graph.T
    for source, target in np.argwhere(graph):
        exported.add_edge(
            names[source],
            names[target],
            probability=float(probabilities[source, target]),
            adjacency_probability=_either_way(probabilities, source, target),
            directed=not graph[target, source],
            direction_settled=bool(settled[source, target]),
        )
    return exported


def to_graphml(graph: np.ndarray, probabilities: np.ndarray, names: Sequence[str]) -> str:
    """`names` must be free of control characters, which XML cannot hold."""
    import networkx as nx

    lines = nx.generate_graphml(to_networkx(graph, probabilities, names), named_key_ids=True)
    return "\n".join(['<?xml version="1.0" encoding="utf-8"?>', *lines, ""])


def to_dot(graph: np.ndarray, probabilities: np.ndarray, names: Sequence[str]) -> str:
    """An arrow is labelled with its probability, an undirected edge with its adjacency's."""
    nodes = ['"' + name.replace("\\", "\\\\").replace('"', '\\"') + '"' for name in names]
    settled = sure_directions(probabilities)
    lines = ["digraph posterior {", "  node [shape=box, style=rounded];"]
    # Graphviz expands HTML entities even in a plain label.
    lines += [f"  {name} [label={name.replace('&', '&amp;')}];" for name in nodes]
    for source, target in np.argwhere(graph & ~np.tril(graph.T)):
        if graph[target, source]:
            attributes = f'label="{_either_way(probabilities, source, target):.2f}", dir=none'
        else:
            attributes = f'label="{probabilities[source, target]:.2f}"'
            if not settled[source, target]:
                attributes += ", style=dashed, arrowhead=empty, direction_settled=false"
        lines.append(f"  {nodes[source]} -> {nodes[target]} [{attributes}];")
    return "\n".join([*lines, "}", ""])


def to_dagitty(graph: np.ndarray, probabilities: np.ndarray, names: Sequence[str]) -> str:
    """A `dag`, or a `pdag` if an edge has no direction, which must be a class of DAGs."""
    spelt = _respelt(names, dagitty_spelling, "\\", "dagitty")
    if changed := [
        f"{quoted(u)} as {quoted(v)}" for u, v in zip(names, spelt, strict=True) if u != v
    ]:
        message = f"dagitty reserves some names, so this graph has {listed(changed)}."
        warnings.warn(message, DataWarning, stacklevel=4)
    remedy = "Export 'adjacencies' to leave open as many as can be."
    if (graph & graph.T).any():
        dag = extension(graph, probabilities)
        assert dag is not None
        graph = cpdag(dag, graph & ~graph.T)
        remedy = "dagitty takes only a class of DAGs, which needs those arrows."
    _warn_of_open_arrows(graph, probabilities, names, remedy)
    nodes = ['"' + name.replace('"', '\\"') + '"' for name in spelt]
    lines = ["pdag {" if (graph & graph.T).any() else "dag {", *nodes]
    for source, target in np.argwhere(graph & ~np.tril(graph.T)):
        lines.append(f"{nodes[source]} {'--' if graph[target, source] else '->'} {nodes[target]}")
    return "\n".join([*lines, "}", ""])


def to_bnlearn(graph: np.ndarray, probabilities: np.ndarray, names: Sequence[str]) -> str:
    """The model string that `model2network` reads, such as [a][b|a][c|a:b.lag1]."""
    spelt = _respelt(names, bnlearn_spelling, "[]|:", "a model string")
    if median_model(graph.astype(float)).dropped:
        raise InputError(
            "A model string holds only a DAG, and this graph has an undirected edge or a cycle. "
            "Export 'map' or 'median', or use to_dagitty."
        )
    _warn_of_open_arrows(graph, probabilities, names, "A model string cannot show that.")
    families = []
    for node in _parents_first(graph):
        parents = ":".join(spelt[parent] for parent in np.flatnonzero(graph[:, node]).tolist())
        families.append(f"[{spelt[node]}{'|' * bool(parents)}{parents}]")
    return "".join(families)


def _parents_first(dag: np.ndarray) -> list[int]:
    parents = {node: np.flatnonzero(column).tolist() for node, column in enumerate(dag.T)}
    return list(graphlib.TopologicalSorter(parents).static_order())


def _respelt(
    names: Sequence[str], spelling: Callable[[str], str], marks: str, where: str
) -> list[str]:
    spelt = list(map(spelling, names))
    if taken := set(names) & {new for old, new in zip(names, spelt, strict=True) if new != old}:
        raise InputError(
            f"In {where}, another variable would be written as {quoted_list(sorted(taken))}. "
            "Rename that column, or use to_graphml."
        )
    if unfit := [name for name in spelt if set(name) & set(marks)]:
        raise InputError(
            f"A name in {where} cannot hold {' or '.join(marks)}. Rename {quoted_list(unfit)}, or "
            "use to_graphml."
        )
    return spelt


def _warn_of_open_arrows(
    graph: np.ndarray, probabilities: np.ndarray, names: Sequence[str], remedy: str
) -> None:
    arrows = np.argwhere(graph & ~graph.T & ~sure_directions(probabilities))
    if len(arrows):
        shown = listed([f"{quoted(names[u])} -> {quoted(names[v])}" for u, v in arrows])
        warnings.warn(
            f"The data do not settle the direction of {shown}: each has under "
            f"{SURE_DIRECTION:.0%} of its adjacency's probability. {remedy}",
            DataWarning,
            stacklevel=5,
        )


def _either_way(probabilities: np.ndarray, first: int, second: int) -> float:
    return min(float(probabilities[first, second] + probabilities[second, first]), 1.0)
