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
    # Of a fit with lags: the labels of the lags of each row with no `previous`, earliest first.
    preceding: Any = None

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

    def numbers(self) -> np.ndarray:
        """(n, q) in the data's units, or a level's number. NaN in a gap, and beyond a limit."""
        found = self.values.copy()
        for node, column in enumerate(self.columns):
            if column.levels and self.bounds is not None:
                found[:, node] = np.where(self.bounded()[:, node], self.bounds[1, :, node], np.nan)
            found[:, node] = column.to_numbers(found[:, node])
        return found

    def bounded(self) -> np.ndarray:
        """(n, q) bool: the cells that are known only to lie beyond a limit, or within a level."""
        if self.bounds is None:
            return np.zeros(self.values.shape, bool)
        return np.isnan(self.values) & np.isfinite(self.bounds).any(axis=0)

    def bounds_at(self, rows: Any, nodes: Any) -> np.ndarray:
        """(2, ...) those of these cells, which are not known."""
        if self.bounds is None:
            return np.multiply.outer([-np.inf, np.inf], np.ones(np.shape(rows)))
        return self.bounds[:, rows, nodes]

    def spread(self, most: int) -> "Dataset":
        """At most so many evenly spaced rows. With unknown cells they are runs of neighbours."""
        total, run = len(self.values), 50 if np.isnan(self.values).any() else 1
        if total <= most:
            return self
        place = np.arange(most)
        return self.take((place - place % run) * total // most + place % run)

    def usable(self, with_gaps: bool) -> "Dataset":
        """The rows whose covariates and condition are known, and unless `with_gaps`, every cell."""
        kept = ~np.isnan(self.covariates).any(axis=1)
        if self.environment is not None:
            kept &= self.environment >= 0
        if not with_gaps:
            kept &= ~(np.isnan(self.values) & ~self.bounded()).any(axis=1)
        return self if kept.all() else self.take(kept)
