"""How well an estimated graph, or a matrix of edge probabilities, recovers the true DAG."""

import math
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ngdag_jax.core.errors import InputError
from ngdag_jax.data.knowledge.statements import edge_pairs, is_edge_table
from ngdag_jax.data.names import find_name, name_text
from ngdag_jax.posterior.structure.equivalence import cpdag
from ngdag_jax.simulation.checks import dag_matrix, square_matrix

Matrix: TypeAlias = pd.DataFrame | np.ndarray


def recovery(truth: Any, estimate: Any, probabilities: Matrix | None = None) -> dict[str, float]:
    """Compare an estimated graph with the true one. Frames are matched by name.

    An edge that is 1 both ways has no direction. It counts as half an edge each way, and in `shd`
    it differs from either arrow.

    Args:
        truth: The true graph, as 0 and 1 from row to column.
        estimate: A graph such as `Posterior.median_dag()` or `Posterior.cpdag()`. One of the two
            may be a table of edges, such as `Posterior.adjacencies()`, or a NetworkX graph.
        probabilities: Edge probabilities, such as `Posterior.edge_probabilities`.

    Returns:
        Over the q(q - 1) directed edges, the paper's six: `sensitivity`, `specificity`,
        `false_positive_rate` (which it calls FNR), `f1`, `misspecification_rate` and `accuracy`.
        Then `shd` and `cpdag_shd`, the number of pairs that are joined differently in the two
        DAGs and in their CPDAGs, and `skeleton_f1`, which ignores directions.

        With `probabilities`, also `auroc`, `average_precision` and `brier` over the directed
        edges, and `adjacency_f1`: the skeleton F1 of the pairs whose two directions sum above
        0.5, which keeps a certain edge of unsure direction.

        A measure that is undefined, such as sensitivity with no true edge, is NaN.

    Example:
        >>> import ngdag_jax as ngdag
        >>> chain, fork = [[0, 1, 0], [0, 0, 1], [0, 0, 0]], [[0, 0, 0], [1, 0, 1], [0, 0, 0]]
        >>> found = ngdag.recovery(chain, fork)
        >>> found["shd"], found["cpdag_shd"], found["f1"]
        (1, 0, 0.5)
    """
    truth = _as_matrix("truth", truth, estimate)
    true = dag_matrix("truth", truth, undirected=True)
    found = dag_matrix("estimate", _as_matrix("estimate", estimate, truth), truth, undirected=True)
    pairs = ~np.eye(len(true), dtype=bool)
    true_arrows, found_arrows = (graph / (1 + graph.T) for graph in (true, found))
    hits = np.minimum(true_arrows, found_arrows).sum()
    false_alarms, misses = found_arrows.sum() - hits, true_arrows.sum() - hits
    absent = pairs.sum() - true_arrows.sum()
    errors = _ratio(false_alarms + misses, pairs.sum())
    measures = {
        "sensitivity": _ratio(hits, hits + misses),
        "specificity": _ratio(absent - false_alarms, absent),
        "false_positive_rate": _ratio(false_alarms, absent),
        "f1": _ratio(2 * hits, 2 * hits + false_alarms + misses),
        "misspecification_rate": errors,
        "accuracy": 1 - errors,
        "shd": hamming_distance(true, found),
        "cpdag_shd": hamming_distance(_equivalence_class(true), _equivalence_class(found)),
        "skeleton_f1": skeleton_f1(true, found),
    }
    if probabilities is None:
        return measures
    chances = square_matrix("probabilities", probabilities, like=truth)
    # The slack admits an average that rounding has carried just past 1.
    if not ((chances >= 0) & (chances <= 1 + 1e-6)).all():
        raise InputError("probabilities must all lie from 0 to 1, with none missing.")
    auroc, average_precision = _ranking_measures(true[pairs], chances[pairs])
    return measures | {
        "adjacency_f1": skeleton_f1(true, (chances + chances.T > 0.5) & pairs),
        "auroc": auroc,
        "average_precision": average_precision,
        "brier": float(np.mean((chances - true_arrows)[pairs] ** 2)),
    }


def _as_matrix(name: str, graph: Any, other: Any) -> Any:
    """A NetworkX graph or a table of edges as a labelled matrix. Anything else as it is."""
    if hasattr(graph, "is_directed"):
        names = list(map(name_text, graph.nodes))
    elif not is_edge_table(graph):
        return graph
    elif isinstance(other, pd.DataFrame) and not is_edge_table(other):
        names = list(map(name_text, other.columns))
    else:
        raise InputError(
            f"{name} is a table of edges, which does not list the variables. Give the other graph "
            "as a DataFrame with their names on both axes."
        )
    pairs = edge_pairs(graph, name)
    if isinstance(graph, pd.DataFrame) and "directed" in graph:
        pairs += [(v, u) for (u, v), sure in zip(pairs, graph["directed"], strict=True) if not sure]
    place = {variable: j for j, variable in enumerate(names)}
    matrix = np.zeros((len(names), len(names)), int)
    for pair in pairs:
        matrix[tuple(place[find_name(end, place, name)] for end in pair)] = 1
    return pd.DataFrame(matrix, names, names)


def _equivalence_class(graph: np.ndarray) -> np.ndarray:
    """The CPDAG of a DAG that extends the graph with no new collider, or else the graph itself.

    Dor and Tarsi (1992) find that DAG by taking off, one at a time, nodes that can be last.
    """
    dag, left = graph.copy(), graph.copy()
    waiting = list(range(len(graph)))
    while (left & left.T).any():
        before = len(waiting)
        for node in waiting.copy():
            undirected, adjacent = left[node] & left[:, node], left[node] | left[:, node]
            joined = left[undirected] | left[:, undirected].T
            has_child = (left[node] & ~undirected).any()
            if not has_child and (joined[:, adjacent].sum(axis=1) == adjacent.sum() - 1).all():
                dag[node, undirected] = left[node] = left[:, node] = False
                waiting.remove(node)
        if len(waiting) == before:
            return graph
    return cpdag(dag)


def hamming_distance(first: np.ndarray, second: np.ndarray) -> int:
    """The pairs that are joined differently. An undirected edge is set in both directions."""
    differs = first != second
    return int(np.triu(differs | differs.T, 1).sum())


def skeleton_f1(true: np.ndarray, found: np.ndarray) -> float:
    return _f1(true | true.T, found | found.T)


def _f1(true: np.ndarray, found: np.ndarray) -> float:
    return _ratio(2 * (true & found).sum(), true.sum() + found.sum())


def _ratio(part: float, whole: float) -> float:
    return float(part / whole) if whole else math.nan


def _ranking_measures(labels: np.ndarray, scores: np.ndarray) -> tuple[float, float]:
    """AUROC and average precision. Tied scores pass a threshold together."""
    _, level = np.unique(-scores, return_inverse=True)
    positives, negatives = np.bincount(level, labels), np.bincount(level, ~labels)
    found = positives.cumsum()
    ordered_pairs = negatives @ (found - positives / 2)
    precision = found / (found + negatives.cumsum())
    return (
        _ratio(ordered_pairs, positives.sum() * negatives.sum()),
        _ratio(positives @ precision, positives.sum()),
    )
