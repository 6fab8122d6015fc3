"""Cells that are known only to lie in an interval: missing, censored and ordinal ones.

A sweep draws each equation's parameters given the completed table, and then each column's cells
given those parameters, which are forgotten again. Only the rows with such a cell take part.
"""

from typing import Any

import numpy as np

from ngdag_jax.core.problem import Problem
from ngdag_jax.data.columns.latent import (
    cell_estimator,
    covariate_design,
    given_table,
    truncated_normal,
)
from ngdag_jax.mcmc.sweeps.unknowns import STEPS_PER_NODE
from ngdag_jax.scoring.by_chain import Parts
from ngdag_jax.scoring.family_posterior import Members, family_posterior

# Levels say little of an ordinal variable's scale, and two say nothing. So the log of its latent
# column's variance is held near 0 by a normal factor whose variance is this over the rows.
ANCHOR_VARIANCE = 8.0


class LatentCells:
    noun = "latent cell"

    def __init__(self, problem: Problem) -> None:
        dataset = problem.dataset
        assert dataset is not None and dataset.bounds is not None and problem.centre is not None
        self._given, design = given_table(dataset), covariate_design(problem, dataset)
        scored = ~dataset.intervened[:, np.unique(problem.group, return_index=True)[1]]
        self._problem, self._centre = problem, problem.centre[0]
        self.draw_floats, self.table_floats = problem.gram.size, problem.rows_used * problem.nodes
        lower, upper = (dataset.bounds - self._centre) / problem.unit
        is_latent = dataset.bounds[0] < dataset.bounds[1]
        is_open, known = is_latent.any(axis=1), np.where(is_latent, 0.0, lower)
        self._known, self._scored = known[is_open], scored[is_open]
        self._column, self._row = np.nonzero(is_latent[is_open].T)
        self._lower, self._upper = (x[is_open][self._row, self._column] for x in (lower, upper))
        self.steps_per_node = STEPS_PER_NODE * int(1 + np.isinf([self._lower, self._upper]).all())
        self._ends = np.searchsorted(self._column, np.arange(problem.nodes + 1))
        self._is_ordinal = np.isin(problem.names, list(problem.settings.get("ordinal") or ()))
        self._is_gap = np.isnan(self._given[is_open][self._row, self._column])
        self._estimate = cell_estimator(problem.columns, self._column[self._is_gap])

        # For each group, an orthonormal basis of the intercept and covariates on its rows.
        self._bases, self._closed_gram, self._closed_fit = [], [], []
        for own in scored.T:
            basis = np.zeros((len(own), 0))
            if design is not None:
                basis, strength, _ = np.linalg.svd(design * own[:, None], False)
                basis = basis[:, strength > 1e-10 * strength[0]]
            closed = known[own & ~is_open]
            self._bases.append(basis[is_open])
            self._closed_gram.append(closed.T @ closed)
            self._closed_fit.append(basis[own & ~is_open].T @ closed)

    def start(self, chains: int, random: np.random.Generator) -> np.ndarray:
        problem = self._problem
        variances = np.diag(problem.gram[problem.rows.argmax()]) / problem.rows.max()
        spread = np.tile(np.sqrt(variances)[self._column], (chains, 1))
        return truncated_normal(0.0, spread, self._lower, self._upper, random)

    def parts(self, problem: Problem, state: np.ndarray) -> Parts:
        table, grams = self._table(state), []
        for group, own in enumerate(self._scored.T):
            rows, fit = (table if own.all() else table[own]).swapaxes(0, 1), self._fit(table, group)
            grams.append(self._closed_gram[group] + rows.mT @ rows - fit.mT @ fit)
        return Parts.single(problem, np.stack(grams, axis=1))

    def sweep(
        self,
        problem: Problem,
        state: np.ndarray,
        parts: Parts,
        members: Members,
        random: np.random.Generator,
    ) -> np.ndarray:
        table, factor = self._table(state), _equations(problem, parts, members, random)
        pulls, scored = self._pulls(problem, table, factor, random), self._scored[:, problem.group]
        design, cells = np.hstack(self._bases), state.copy()
        precisions = factor.mT @ factor if len(self._bases) == 1 else None
        for column in np.flatnonzero(np.diff(self._ends)).tolist():
            own = slice(*self._ends[column : column + 2])
            rows, old, slopes = self._row[own], state[:, own], factor[:, None, :, column]
            # Each row's log density falls with this column at the rate of `gradient`.
            if precisions is not None:
                weights = precisions[:, None, column]
                gradient = (table[rows].swapaxes(0, 1) @ weights.mT)[..., 0]
            else:
                touched = np.flatnonzero(slopes.any(axis=(0, 1)))
                weights = slopes[..., touched] * scored[rows][:, touched] @ factor[:, touched]
                gradient = np.einsum("rcq,crq->cr", table[rows], weights)
            gradient -= pulls[..., column] @ design[rows].T
            precision, bounds = weights[..., column], (self._lower[own], self._upper[own])
            new = truncated_normal(old - gradient / precision, precision**-0.5, *bounds, random)
            if self._is_ordinal[column]:
                gain = self._log_anchor(column, new) - self._log_anchor(column, old)
                new = np.where((random.exponential(size=len(gain)) > -gain)[:, None], new, old)
            table[rows, :, column], cells[:, own] = new.T, new
        return cells

    def common_gram(self, problem: Problem, parts: Parts) -> np.ndarray:
        return parts.gram.mean(axis=0)

    def watched(self, state: np.ndarray) -> np.ndarray:
        return state

    def reported(self, state: np.ndarray) -> np.ndarray:
        column = self._column[self._is_gap]
        unit = self._problem.unit[column]
        return self._estimate(self._centre[column] + unit * state[:, self._is_gap])

    def draw(self, state: np.ndarray, parts: Parts) -> np.ndarray:
        return parts.gram

    def summary_gram(self, draws: np.ndarray) -> np.ndarray:
        return draws.mean(axis=(0, 1))

    def results(self, means: np.ndarray, draws: np.ndarray) -> dict[str, Any]:
        table = np.array(self._given)
        table.T[np.isnan(table.T)] = means
        return {"completed_grams": draws, "imputed": table}

    def _table(self, state: np.ndarray) -> np.ndarray:
        """(open row, chain, q). With the rows first, some of them are quick to gather."""
        table = np.repeat(self._known[:, None], len(state), axis=1)
        table[self._row, :, self._column] = state.T
        return table

    def _fit(self, table: np.ndarray, group: int) -> np.ndarray:
        """(chain, term, q) coordinates of each column in the group's basis."""
        return self._closed_fit[group] + np.tensordot(self._bases[group], table, (0, 0)).swapaxes(
            0, 1
        )

    def _pulls(
        self, problem: Problem, table: np.ndarray, factor: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        """(chain, term of any group, q): precision times mean, from drawn intercepts and slopes."""
        pulls = []
        for group in range(len(self._bases)):
            own = factor[:, problem.group == group]
            location = self._fit(table, group) @ own.mT
            pulls.append((location + random.normal(size=location.shape)) @ own)
        return np.concatenate(pulls, axis=1)

    def _log_anchor(self, column: int, cells: np.ndarray) -> np.ndarray:
        variance = cells.var(axis=1, ddof=1) * self._problem.unit[column] ** 2
        return -cells.shape[1] * np.log(variance) ** 2 / (2 * ANCHOR_VARIANCE)


def _equations(
    problem: Problem, parts: Parts, members: Members, random: np.random.Generator
) -> np.ndarray:
    """A draw of D^-½ (I - B)ᵀ for each chain, as (chain, target, source)."""
    chains, nodes = len(parts.gram), problem.nodes
    factor, grams = np.zeros((chains * nodes, nodes)), parts.gram.reshape(-1, nodes, nodes)
    for place, some in members.by_size():
        group = problem.group[some.node[:, -1]]
        blocks = some.blocks(grams, place // nodes * len(problem.rows) + group)
        found = family_posterior(problem, blocks, problem.rows[group], some.counts)
        variance, slopes = found.draw(random)
        weights = np.column_stack([-slopes, np.ones(len(place))]) / np.sqrt(variance)[:, None]
        family, slot = np.nonzero(some.is_used)
        factor[place[family], some.node[family, slot]] = weights[family, slot]
    return factor.reshape(chains, nodes, nodes)
