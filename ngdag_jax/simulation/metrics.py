"""How well an estimated graph, or a matrix of edge probabilities, recovers the true DAG."""

import math
import warnings
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ngdag_jax.core.errors import DataWarning, InputError
from ngdag_jax.data.knowledge.graphs import read_graph
from ngdag_jax.data.names import name_text
from ngdag_jax.posterior.structure.equivalence import cpdag
from ngdag_jax.posterior.structure.extension import extension
from ngdag_jax.simulation.checks import dag_matrix, square_matrix

Matrix: TypeAlias = pd.DataFrame | np.ndarray


def recovery(truth: Any, estimate: Any, probabilities: Matrix | None = None) -> dict[str, float]:
    """Compare an estimated graph with the true one. Frames are matched by name.

    An edge that is 1 both ways has no direction. It counts as half an edge each way, and in `shd`
    it differs from either arrow.

    Args:
        truth: The true graph, as 0 and 1 from row to column.
        estimate: A graph such as `Posterior.median_dag()` or `Posterior.cpdag()`. Either may
            come in any form that `Posterior.score` takes, if one of them lists the variables.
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
    truth, estimate = _as_matrices(truth, estimate)
    true = dag_matrix("truth", truth, undirected=True)
    found = dag_matrix("estimate", estimate, truth, undirected=True)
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


def _as_matrices(truth: Any, estimate: Any) -> list[Matrix]:
    """Labelled frames, but for a matrix that came without labels."""
    true = read_graph(truth, "truth")
    found = read_graph(estimate, "estimate", true.variables)
    if true.is_in_order and found.variables and set(found.variables) != set(true.nodes):
        true = read_graph(truth, "truth", found.variables)  # its labels may be mere positions
    graphs = {"truth": true, "estimate": found}
    widest = max(
        graphs.values(), key=lambda graph: (graph.is_in_order, graph.is_labelled, len(graph.nodes))
    )
    matrices: list[Matrix] = []
    for where, graph in graphs.items():
        if not graph.is_in_order and not (widest.is_labelled and widest.nodes):
            raise InputError(
                f"{where} does not list the variables in their order. Give the other graph as a "
                "DataFrame with their names on both axes."
            )
        names = list(map(name_text, (graph if graph.is_in_order else widest).nodes))
        matrix = graph.matrix(names, where)
        matrices.append(pd.DataFrame(matrix, names, names) if graph.is_labelled else matrix)
        for message in graph.warnings:
            warnings.warn(message, DataWarning, stacklevel=3)
    return matrices


def _equivalence_class(graph: np.ndarray) -> np.ndarray:
    """The CPDAG of a DAG that extends the graph with no new collider, or else the graph itself."""
    dag = extension(graph) if (graph & graph.T).any() else graph
    return graph if dag is None else cpdag(dag)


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
