"""The one reader of graphs: from a file, a text, a frame, a list or another library's object."""

import os
import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from ngdag_jax.core.errors import InputError
from ngdag_jax.data.knowledge import tetrad
from ngdag_jax.data.knowledge.adjacency import frame_graph, matrix_graph
from ngdag_jax.data.knowledge.edge_tables import frame_rows, headed_edges, is_edge_table
from ngdag_jax.data.knowledge.graph_texts import is_dagitty, read_dagitty, read_model_string
from ngdag_jax.data.knowledge.statements import GivenGraph, Statements, is_list
from ngdag_jax.data.names import match_name, quoted
from ngdag_jax.data.readers.frames import is_frame, to_frame
from ngdag_jax.data.readers.side_files import read_contents, read_matrix, readings
from ngdag_jax.data.readers.splitting import Row

Names = Sequence[str] | None


def read_graph(given: Any, where: str, names: Names = None) -> GivenGraph:
    """A matrix without labels is in the order of `names`."""
    graph = _read(given, where, names, names or ())
    if isinstance(graph, Statements):
        raise InputError(f"{given} holds knowledge. Give a graph, such as a list of its edges.")
    return graph


def edge_statements(given: Any, names: Names, known: Collection[str], setting: str) -> Statements:
    """`setting` is "forbid" or "require". Tetrad's knowledge says for itself which is which."""
    graph = GivenGraph() if given is None else _read(given, f"--{setting}", names, known)
    if isinstance(graph, Statements):
        return graph
    if setting == "forbid":
        both_ways = [*graph.undirected, *(edge[::-1] for edge in graph.undirected)]
        return Statements(forbid=graph.arrows + both_ways, warnings=graph.warnings)
    if graph.undirected:
        raise InputError(
            f"In --require, {' -- '.join(map(quoted, graph.undirected[0]))} is not a directed "
            "edge. Give it a direction, or delete it."
        )
    return Statements(require=graph.arrows, warnings=graph.warnings)


def _read(given: Any, where: str, names: Names, known: Collection[str]) -> GivenGraph | Statements:
    if isinstance(given, str | os.PathLike):
        return _from_file_or_text(given, where, names, known)
    if is_frame(given):
        return _from_frame(given, where, names, known)
    if hasattr(given, "is_directed") and hasattr(given, "edges"):
        return _from_networkx(given)
    if hasattr(given, "adjacency_matrix_"):  # a model of lingam's
        return matrix_graph(given.adjacency_matrix_, where, names, is_lingams=True)
    # causal-learn's searches return their graph within an object or a dict.
    inner: Any = given.get("G") if isinstance(given, dict) else getattr(given, "G", given)
    if hasattr(inner, "get_node_names"):
        labels = inner.get_node_names()
        if labels == [f"X{j + 1}" for j in range(len(labels))] and not set(labels) <= set(known):
            labels = None
        return matrix_graph(inner.graph, where, names, labels)
    items = given if isinstance(given, np.ndarray) or not is_list(given) else list(given)
    if _is_matrix(items, names, known):
        return matrix_graph(items, where, names)
    pairs = []
    for item in items if is_list(items) else [items]:
        pair = list(item) if is_list(item) and not isinstance(item, set | frozenset) else []
        if len(pair) != 2:
            raise InputError(f"{_wanted(where)}, but it holds {quoted(item)}.")
        pairs.append((pair[0], pair[1]))
    return GivenGraph(pairs)


def _wanted(where: str) -> str:
    return (
        f"Give {where} as a file, a matrix, a DataFrame with the columns source and target (or "
        "from and to), or a list of (source, target) pairs, such as [('A', 'B')]"
    )


def _is_matrix(items: Any, names: Names, known: Collection[str]) -> bool:
    """Rows of two numbers are pairs instead, if the variables have those numbers as names."""
    try:
        values = np.asarray(items)
    except ValueError:
        return False
    if values.dtype.kind not in "biuf" or not values.size:
        return False
    if names is None or values.ndim != 2 or values.shape[1] != 2:
        return values.ndim == 2 or isinstance(items, np.ndarray)
    if len(values) == len(names) == 2 and not values.diagonal().any():
        return True
    is_named = all(match_name(end, known) is not None for end in values.flat)
    return isinstance(items, np.ndarray) and not is_named


def _from_networkx(graph: Any) -> GivenGraph:
    found = GivenGraph(nodes=list(graph.nodes), is_in_order=True)
    for source, target, marks in graph.edges(data=True):
        is_arrow = graph.is_directed() and marks.get("directed", True)
        (found.arrows if is_arrow else found.undirected).append((source, target))
    return found


def _from_frame(given: Any, where: str, names: Names, known: Collection[str]) -> GivenGraph:
    frame = given if isinstance(given, pd.DataFrame) else to_frame(given)
    rows = None
    if list(map(str, frame.columns)) == ["0", "1"] and not _is_matrix(
        frame.to_numpy(), names, known
    ):
        rows = [Row(1, ["source", "target"]), *frame_rows(frame)[1:]]
    elif not is_edge_table(frame) and (graph := frame_graph(frame, where, names, known)):
        return graph
    if (graph := headed_edges([rows or frame_rows(frame)])) is None:
        columns = ", ".join(map(str, frame.columns))
        raise InputError(f"{_wanted(where)}, but its columns are {quoted(columns)}.")
    return graph


def _from_file_or_text(
    given: Any, where: str, names: Names, known: Collection[str]
) -> GivenGraph | Statements:
    text = os.fspath(given)
    is_file = os.path.exists(os.path.expanduser(text))  # noqa: PTH110, PTH111 (never raise)
    if not is_file and (found := _from_text(text) or _from_bare_edges(text)):
        return found
    with read_contents(given) as contents:
        if isinstance(contents, pd.DataFrame):
            return _from_frame(contents, where, names, known)
        text = "".join(line for line in contents if isinstance(line, str))
        if found := _from_text(text) or headed_edges(readings(contents)):
            return found
    frame = pd.DataFrame()
    with suppress(InputError):
        frame = read_matrix(given, known)
    try:
        if found := frame_graph(frame, where, names, known) or _from_bare_edges(text):
            return found
    except InputError as error:
        raise InputError(f"{given}: {error}") from None
    raise InputError(
        f"{given}: The file for {where} must have the header source,target and then one edge a "
        "line. Add that header, which says which way the edges run. A square matrix, dagitty's "
        "text and bnlearn's model string serve too."
    )


def _from_text(text: str) -> GivenGraph | Statements | None:
    if is_dagitty(text):
        return read_dagitty(text)
    if text.lstrip().startswith(("<?xml", "<graphml")):
        import networkx as nx

        try:
            return _from_networkx(nx.parse_graphml(text))
        except Exception as error:  # XML's errors and NetworkX's have no common class
            raise InputError(f"This is not whole GraphML ({error}). Export it again.") from None
    lines = text.splitlines()
    return tetrad.read_knowledge(lines) or tetrad.read_graph(lines) or read_model_string(text)


def _from_bare_edges(text: str) -> GivenGraph | None:
    return read_dagitty(text) if re.search("->|<-| -- ", text) else None
