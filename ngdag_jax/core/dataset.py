"""Rows of typed columns, as numbers that a node model can read."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ngdag_jax.core.columns import Column


@dataclass(frozen=True)
class Dataset:
    """There is a column for each node, the lagged ones included."""

    columns: tuple[Column, ...]
    index: Any  # (n,) the table's labels of the rows
    values: np.ndarray  # (n, q) after any transform, before scaling; NaN unless known exactly
    covariates: np.ndarray  # (n, covariates): the distance from the origin, or the level's code
    intervened: np.ndarray  # (n, q) bool; node j is scored on the rows ~intervened[:, j]
    # (2, n, q) on the scale of `values`, and equal where a cell is known. None if the only cells
    # that are not known are gaps.
    bounds: np.ndarray | None = None
    environment: np.ndarray | None = None  # (n,) int: each row's condition; 0 is the reference
    previous: np.ndarray | None = None  # (n,) int, with lags: the row one time point before, or -1

    def take(self, chosen: np.ndarray) -> "Dataset":
        """The rows at these positions, or under this mask."""
        previous = None
        if self.previous is not None:
            place = np.full(len(self.values) + 1, -1)  # the last entry answers for -1
            place[:-1][chosen] = np.arange(len(self.previous[chosen]))
            previous = place[self.previous[chosen]]
        return Dataset(
            self.columns,
            self.index[chosen],
            self.values[chosen],
            self.covariates[chosen],
            self.intervened[chosen],
            None if self.bounds is None else self.bounds[:, chosen],
            None if self.environment is None else self.environment[chosen],
            previous,
        )

    def complete(self) -> "Dataset":
        """The rows in which every cell is known exactly."""
        kept = ~(np.isnan(self.values).any(axis=1) | np.isnan(self.covariates).any(axis=1))
        return self if kept.all() else self.take(kept)
