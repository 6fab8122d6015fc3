"""Graphs as matrices: our own 0 and 1, causal-learn's end marks, and lingam's coefficients."""

import graphlib
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ngdag_jax.core.errors import InputError
from ngdag_jax.data.knowledge.graph_texts import marked_graph
from ngdag_jax.data.knowledge.statements import GivenGraph
from ngdag_jax.data.names import default_names, name_text, quoted, quoted_list

# causal-learn's entry (i, j) is the mark at i's end of the edge: a tail, a head or a circle.
_LEFT_MARKS, _RIGHT_MARKS = {-1: "-", 1: "<", 2: "o"}, {-1: "-", 1: ">", 2: "o"}


def frame_graph(
    frame: pd.DataFrame, where: str, names: Sequence[str] | None, known: Collection[str]
) -> GivenGraph | None:
    """None unless the frame is a square of numbers, apart from any first column of names."""
    if frame.shape[1] == len(frame) + 1:
        frame = frame.set_index(frame.iloc[:, 0]).iloc[:, 1:]
    rows, columns = (list(map(name_text, axis)) for axis in frame.axes)
    numbered = list(map(str, range(len(frame))))
    try:
        values = frame.to_numpy(float)
    except (TypeError, ValueError):
        return None
    if len(rows) != len(columns) or len(rows) < 2:
        return None
    if sorted(rows) != sorted(columns) or len(set(rows)) < len(rows):
        if not isinstance(frame.index, pd.RangeIndex) or len(set(columns)) < len(columns):
            odd = set(rows) ^ set(columns) or {name for name in rows if rows.count(name) > 1}
            raise InputError(
                f"The rows and columns of {where} must each name every variable once. Check "
                f"{quoted_list(sorted(odd))}."
            )
        rows = columns  # with names on the columns only, the rows are in the same order
    place = {name: j for j, name in enumerate(rows)}
    is_bare = columns in (numbered, default_names(len(rows))) and not set(columns) <= set(known)
    ordered = values[[place[name] for name in columns]]
    return matrix_graph(ordered, where, names, None if is_bare and names is not None else columns)


def matrix_graph(
    matrix: Any,
    where: str,
    names: Sequence[str] | None,
    labels: Sequence[str] | None = None,
    is_lingams: bool = False,
) -> GivenGraph:
    """Without `labels` it is in the order of `names`."""
    values = np.asarray(matrix, float)
    is_square = values.ndim == 2 and len(values) == values.shape[1] > 1
    if not is_square or (labels is None and names is not None and len(values) != len(names)):
        count = "" if names is None else f" of the {len(names):,} variables"
        raise InputError(
            f"The matrix of {where} has shape {values.shape}. Give a square one, with a row and a "
            f"column for each{count or ' variable'}."
        )
    nodes = list(labels or names or map(str, range(len(values))))
    present = values != 0
    is_binary = np.isin(values, (0, 1)).all()
    if not is_binary and np.isin(values, (-1, 0, 1, 2)).all() and (present == present.T).all():
        edges = [
            [nodes[i], f"{_LEFT_MARKS[values[i, j]]}-{_RIGHT_MARKS[values[j, i]]}", nodes[j]]
            for i, j in np.argwhere(np.triu(present))
        ]
        graph = marked_graph(edges, nodes)
    elif is_binary or (np.isfinite(values).all() and _is_acyclic(present)):
        ends = np.argwhere(present if is_binary and not is_lingams else present.T)
        graph = GivenGraph([(nodes[u], nodes[v]) for u, v in ends], nodes=nodes)
        if not is_binary and not is_lingams:
            graph.warnings.append(
                f"The matrix of {where} holds coefficients, which were read as lingam writes them: "
                f"from column to row, as in {' -> '.join(map(quoted, graph.arrows[0]))}. If yours "
                "run from row to column, give 1 for each edge and 0 elsewhere."
            )
    else:
        raise InputError(
            f"The matrix of {where} must hold only 0 and 1, with 1 for an edge from row to column, "
            "or causal-learn's marks, or the coefficients of a DAG with none missing. To make a "
            "graph from probabilities, compare them with a threshold."
        )
    graph.is_in_order, graph.is_labelled = True, bool(labels or names)
    return graph


def _is_acyclic(present: np.ndarray) -> bool:
    try:
        graphlib.TopologicalSorter(dict(enumerate(map(np.flatnonzero, present)))).prepare()
    except graphlib.CycleError:
        return False
    return True
