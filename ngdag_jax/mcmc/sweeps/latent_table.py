"""A table's missing, censored and ordinal cells, and their Gibbs steps given linear equations.

Only the rows that hold such a cell take part. With lags a cell stands in several of them: once as a
present value, and then as each lag.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ngdag_jax.core.dataset import Dataset
from ngdag_jax.core.problem import Problem
from ngdag_jax.data.columns.latent import truncated_normal

# Levels say little of an ordinal variable's scale, and two say nothing. So the log of its latent
# column's variance is held near 0 by a normal factor whose variance is this over the rows.
ANCHOR_VARIANCE = 8.0
LEAST_SPREAD = 1e-6  # of a cell's prior, on the model's scale


class _Block(NamedTuple):
    """Cells of one variable that share no row, and so are independent given all else."""

    variable: int
    cells: np.ndarray
    # For each place where they stand, cell by cell:
    row: np.ndarray  # (place, 1), as is the next
    column: np.ndarray
    weight: np.ndarray  # (place, q) the place's change for a unit of its cell; 0 if not scored
    slot: np.ndarray  # (place,) among `cells`
    starts: np.ndarray  # (cell,) of its places


class LatentTable:
    """A state is (chain, cell): (value - origin) / unit, in the column where it first stands."""

    def __init__(self, problem: Problem, origin: np.ndarray) -> None:
        data, unit = problem.dataset, problem.unit
        assert data is not None and data.bounds is not None
        self._problem, self._data, self._origin = problem, data, origin
        first, count = _first_places(problem, data), len(data.values)
        self.is_latent = np.isnan(data.values)
        self.is_open = self.is_latent.any(axis=1)
        self.known = np.nan_to_num((data.values - origin) / unit)
        self._condition = np.zeros(count, int) if data.environment is None else data.environment

        # Each place in the open rows has a row, a column and a cell.
        self._row, self._column = np.nonzero(self.is_latent[self.is_open])
        firsts, self._cell = np.unique(first[self.is_latent], return_inverse=True)
        column, row = self._first = np.divmod(firsts, count)
        self._variable = column % problem.variables
        own = column[self._cell]
        self._stretch = unit[own] / unit[self._column]
        self._offset = (origin[own] - origin[self._column]) / unit[self._column]

        self._bounds = (data.bounds[:, row, column] - origin[column]) / unit[column]
        self.has_bounds = bool(np.isfinite(self._bounds).any())
        self._prior = self._priors()
        self._is_reported = np.isnan(data.numbers()[row, column])
        time = _steps_from_start(data)[row] - column // problem.variables
        self._blocks = self._grouped(time % (problem.lags + 1))
        self.size = len(firsts)

    def start(self, chains: int, random: np.random.Generator) -> np.ndarray:
        problem = self._problem
        variances = np.diag(problem.gram[problem.rows.argmax()]) / problem.rows.max()
        spread = np.tile(np.sqrt(variances)[self._first[0]], (chains, 1))
        lower, upper = self._bounds
        return truncated_normal(0.0, spread, lower, upper, random)

    def open_rows(self, state: np.ndarray) -> Iterator[np.ndarray]:
        """Each chain's (open row, q) completion in turn, in one array, which so stays in cache."""
        table, places = (
            np.ascontiguousarray(self.known[self.is_open]),
            np.flatnonzero(self.is_latent[self.is_open]),
        )
        for cells in state:
            table.ravel()[places] = self._offset + self._stretch * cells[self._cell]
            yield table

    def redraw(
        self,
        state: np.ndarray,
        factor: np.ndarray,
        noise_of: Callable[[int, np.ndarray], np.ndarray],
        random: np.random.Generator,
    ) -> np.ndarray:
        """A new state, given each chain's equations.

        `factor` is D^-½ (I - B)ᵀ, as (chain, environment, target, source). `noise_of` gives the
        standard noise that a chain's equations leave in its `open_rows`.
        """
        # With the chains last, a few rows and nodes are quick to gather.
        cells, factor, now = (
            state.T.copy(),
            np.moveaxis(factor, 0, -1).copy(),
            self._problem.variables,
        )
        noise = np.empty((self.is_open.sum(), self._problem.nodes, len(state)))
        for chain, table in enumerate(self.open_rows(state)):
            noise[..., chain] = noise_of(chain, table)
        condition = self._condition[self.is_open]
        follows = np.abs(factor).sum(axis=(0, 3)).reshape(len(noise[0]), -1, now).sum(axis=1)
        for variable, own, row, column, weight, slot, starts in self._blocks:
            nodes = np.flatnonzero(follows[:, variable])
            slopes = factor[condition[row], nodes, column] * weight[:, nodes, None]
            near, old = noise[row, nodes], cells[own]  # the first is (place, node, chain)
            # The log density falls with a cell at the rate of `gradient`.
            gradient, precision = (np.einsum("pnc,pnc->pc", slopes, x) for x in (near, slopes))
            if len(slot) > len(own):
                gradient, precision = (np.add.reduceat(x, starts) for x in (gradient, precision))
            mean, prior = self._prior[:, own, None]
            gradient, precision = gradient + prior * (old - mean), precision + prior
            lower, upper = self._bounds[:, own, None]
            new = truncated_normal(
                old - gradient / precision, precision**-0.5, lower, upper, random
            )
            if self._problem.columns[variable].levels:
                gain = -self._log_anchor(variable, cells)
                cells[own] = new
                gain += self._log_anchor(variable, cells)
                new = np.where(random.exponential(size=len(gain)) > -gain, new, old)
            cells[own] = new
            noise[row, nodes] = near + slopes * (new - old)[slot, None]
        return cells.T

    def values(self, state: np.ndarray) -> np.ndarray:
        """(n, q) the whole table with one chain's cells, on the scale of `Dataset.values`."""
        table = self.known.copy()
        table[self.is_open] = next(self.open_rows(state[None]))
        return self._origin + self._problem.unit * table

    def numbers(self, state: np.ndarray) -> np.ndarray:
        """(chain, m) the gaps and the cells beyond limits, in the data's units."""
        column = self._first[0][self._is_reported]
        found = self._origin[column] + self._problem.unit[column] * state[:, self._is_reported]
        for node in np.unique(column):
            own = slice(*np.searchsorted(column, [node, node + 1]))
            found[:, own] = self._problem.columns[node].to_numbers(found[:, own])
        return found

    def imputed(self, means: np.ndarray) -> np.ndarray:
        """(n, q) the table in the data's units, given the means of `numbers`."""
        table, cells = self._data.numbers(), np.full(self.size, np.nan)
        cells[self._is_reported] = means
        given = table[self.is_latent]
        table[self.is_latent] = np.where(np.isnan(given), cells[self._cell], given)
        return table

    def _grouped(self, phase: np.ndarray) -> list[_Block]:
        key = (self._variable * (self._problem.lags + 1) + phase)[self._cell]
        order, blocks = np.lexsort([self._cell, key]), []
        scored = ~self._data.intervened[self.is_open]
        for places in np.split(order, np.flatnonzero(np.diff(key[order])) + 1):
            cells, starts, slot = np.unique(self._cell[places], True, True)
            row, column = self._row[places, None], self._column[places, None]
            weight = scored[row[:, 0]] * self._stretch[places, None]
            variable = int(self._variable[cells[0]])
            blocks.append(_Block(variable, cells, row, column, weight, slot, starts))
        return blocks

    def _priors(self) -> np.ndarray:
        """(2, cell) the mean and precision of each cell that has no equation of its own.

        It is like the variable's known cells, and if it was set, like those that were set with it.
        """
        data, (column, row), unit = self._data, self._first, self._problem.unit
        priors, lacks = np.zeros((2, len(row))), data.intervened[row, column]
        for node, condition in np.unique([column[lacks], self._condition[row[lacks]]], axis=1).T:
            variable = node % self._problem.variables
            like = ~self.is_latent[:, variable]
            were_set = like & data.intervened[:, variable] & (self._condition == condition)
            like = were_set if node == variable and were_set.sum() > 1 else like
            known = data.values[like, variable]
            mean, spread = (known.mean(), known.std()) if len(known) else (0.0, 1.0)
            own = lacks & (column == node) & (self._condition[row] == condition)
            priors[0, own] = (mean - self._origin[node]) / unit[node]
            priors[1, own] = max(spread / unit[node], LEAST_SPREAD) ** -2
        return priors

    def _log_anchor(self, variable: int, cells: np.ndarray) -> np.ndarray:
        own = self._variable == variable
        column = self._first[0][own, None]
        values = self._origin[column] + self._problem.unit[column] * cells[own]
        return -len(values) * np.log(values.var(axis=0, ddof=1)) ** 2 / (2 * ANCHOR_VARIANCE)


def _first_places(problem: Problem, data: Dataset) -> np.ndarray:
    """(n, q) where each cell first stands, counted column by column."""
    first, now = np.arange(data.values.size).reshape(problem.nodes, -1).T, problem.variables
    if data.previous is not None:
        later = np.flatnonzero(data.previous >= 0)
        for start in range(now, problem.nodes, now):
            first[later, start : start + now] = first[data.previous[later], start - now : start]
    return first


def _steps_from_start(data: Dataset) -> np.ndarray:
    """(n,) how many rows of its series come before each."""
    earlier = np.full(len(data.values), -1) if data.previous is None else data.previous
    steps = (earlier >= 0).astype(int)
    while (has := earlier >= 0).any():  # the reach doubles each time
        steps, earlier = steps + has * steps[earlier], np.where(has, earlier[earlier], -1)
    return steps
