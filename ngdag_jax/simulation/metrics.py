"""How well an estimated graph, or a matrix of edge probabilities, recovers the true DAG."""

import math
from typing import TypeAlias

import numpy as np
import pandas as pd

from ngdag_jax.core.errors import InputError
from ngdag_jax.posterior.structure.equivalence import cpdag
from ngdag_jax.simulation.checks import dag_matrix, square_matrix

Matrix: TypeAlias = pd.DataFrame | np.ndarray


def recovery(
    truth: Matrix, estimate: Matrix, probabilities: Matrix | None = None
) -> dict[str, float]:
    """Compare an estimated DAG with the true one. Frames are matched by name.

    Args:
        truth: The true DAG, as 0 and 1 from row to column.
        estimate: An estimated DAG, such as `Posterior.median_dag()`.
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
    """
    true = dag_matrix("truth", truth)
    found = dag_matrix("estimate", estimate, like=truth)
    pairs = ~np.eye(len(true), dtype=bool)
    hits, false_alarms = (true & found).sum(), (~true & found).sum()
    misses, absent = (true & ~found).sum(), (~true & pairs).sum()
    errors = _ratio(false_alarms + misses, pairs.sum())
    measures = {
        "sensitivity": _ratio(hits, hits + misses),
        "specificity": _ratio(absent - false_alarms, absent),
        "false_positive_rate": _ratio(false_alarms, absent),
        "f1": _f1(true, found),
        "misspecification_rate": errors,
        "accuracy": 1 - errors,
        "shd": hamming_distance(true, found),
        "cpdag_shd": hamming_distance(cpdag(true), cpdag(found)),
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
        "brier": float(np.mean((chances - true)[pairs] ** 2)),
    }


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
