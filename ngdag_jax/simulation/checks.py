"""Checks of the arguments that the generators and the metrics share."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from ngdag_jax.core.errors import InputError
from ngdag_jax.data.names import name_text


def check_count(name: str, value: Any, least: int, most: float = math.inf) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise InputError(f"{name} must be a whole number {span}, not {value!r}.")


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def square_matrix(name: str, matrix: Any, like: Any = None) -> np.ndarray:
    """`matrix` as (q, q) floats. A frame is put in the order of `like`'s columns, or of its own."""
    if isinstance(matrix, pd.DataFrame):
        is_numbered = isinstance(matrix.index, pd.RangeIndex) and len(matrix) == matrix.shape[1]
        matrix = _with_text_labels(matrix)
        names = _with_text_labels(like if isinstance(like, pd.DataFrame) else matrix).columns
        if is_numbered and set(names) != set(matrix.index):
            matrix = matrix.set_axis(matrix.columns)
        for labels in (matrix.columns, matrix.index):
            unmatched = [
                *labels.symmetric_difference(names, sort=False),
                *labels[labels.duplicated()],
            ]
            if unmatched:
                raise InputError(
                    f"The rows and columns of {name} must each name every variable once. "
                    f"Check {', '.join(map(repr, unmatched[:5]))}."
                )
        matrix = matrix.loc[names, names]
    try:
        values = np.asarray(matrix, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a square matrix of numbers.") from error
    if values.ndim != 2 or values.shape[0] != values.shape[1] or len(values) < 2:
        raise InputError(
            f"{name} must be a square matrix of 2 or more rows, not of shape {values.shape}."
        )
    if like is not None and values.shape != np.shape(like):
        raise InputError(f"{name} has {len(values)} variables, where {len(like)} are expected.")
    return values


def _with_text_labels(frame: pd.DataFrame) -> pd.DataFrame:
    """A fit calls the variable 0 "0"."""
    rows, columns = (list(map(name_text, axis)) for axis in frame.axes)
    return frame.set_axis(rows).set_axis(columns, axis="columns")


def dag_matrix(name: str, matrix: Any, like: Any = None, *, undirected: bool = False) -> np.ndarray:
    """`matrix` as a (source, target) bool matrix. If `undirected`, an edge may run both ways."""
    values = square_matrix(name, matrix, like)
    if not np.isin(values, (0, 1)).all():
        raise InputError(f"{name} must hold only 0 and 1, with 1 for an edge from row to column.")
    dag = values.astype(bool)
    if dag.diagonal().any() or len(parents_first(dag & ~dag.T if undirected else dag)) < len(dag):
        raise InputError(f"{name} has a directed cycle. Give a DAG.")
    return dag


def parents_first(adjacency: np.ndarray) -> list[int]:
    """A topological order. It leaves out the nodes on or below a cycle."""
    waiting = adjacency.sum(axis=0)
    order = np.flatnonzero(waiting == 0).tolist()
    for node in order:
        waiting -= adjacency[node]
        order.extend(np.flatnonzero(adjacency[node] & (waiting == 0)).tolist())
    return order
