"""Cells that are known only to lie in an interval: missing, censored and ordinal ones.

A sweep draws each equation's parameters given the completed table, and then each column's cells
given those parameters, which are forgotten again. Only the rows with such a cell take part.
"""

from typing import Any

import numpy as np

from ngdag_jax.backend.programs import compiled, numerics
from ngdag_jax.core.problem import Problem
from ngdag_jax.data.latent import cell_estimator, truncated_normal
from ngdag_jax.model.parameters import draw_variances
from ngdag_jax.model.scores.by_chain import Members, Parts, condition, own_blocks

# Levels say little of an ordinal variable's scale, and two say nothing. So the log of its latent
# column's variance is held near 0 by a normal factor whose variance is this over the rows.
ANCHOR_VARIANCE = 8.0
_BATCH = 1024


class LatentCells:
    noun = "latent cell"

    def __init__(self, problem: Problem) -> None:
        assert problem.cell_bounds is not None and problem.centre is not None
        assert problem.cell_scored is not None and problem.cell_table is not None
        self._problem, self._centre = problem, problem.centre[0]
        self.draw_floats = problem.gram.size
        lower, upper = (problem.cell_bounds - self._centre) / problem.unit
        is_latent = problem.cell_bounds[0] < problem.cell_bounds[1]
        is_open, known = is_latent.any(axis=1), np.where(is_latent, 0.0, lower)
        self._known, self._scored = known[is_open], problem.cell_scored[is_open]
        self._column, self._row = np.nonzero(is_latent[is_open].T)
        self._lower, self._upper = (x[is_open][self._row, self._column] for x in (lower, upper))
        self._ends = np.searchsorted(self._column, np.arange(problem.nodes + 1))
        self._is_ordinal = np.isin(problem.names, list(problem.settings.get("ordinal") or ()))
        self._is_gap = np.isnan(problem.cell_table[is_open][self._row, self._column])
        self._estimate = cell_estimator(problem, self._column[self._is_gap])

        # For each group, an orthonormal basis of the intercept and covariates on its rows.
        self._bases, self._closed_gram, self._closed_fit = [], [], []
        for own in problem.cell_scored.T:
            basis = np.zeros((len(own), 0))
            if problem.cell_design is not None:
                basis, strength, _ = np.linalg.svd(problem.cell_design * own[:, None], False)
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
            rows, fit = table if own.all() else table[:, own], self._fit(table, group)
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
        errors = table @ factor
        for group, basis in enumerate(self._bases):
            nodes = slice(None) if len(self._bases) == 1 else problem.group == group
            location = self._fit(table, group) @ factor[:, :, nodes]
            errors[:, :, nodes] -= basis @ (location + random.normal(size=location.shape))
        # With the chains last, a column's cells are quick to gather.
        errors, factor = np.ascontiguousarray(errors.T), factor.transpose(1, 2, 0)
        cells, scored = state.T.copy(), self._scored[:, problem.group].T * 1.0
        for column in np.flatnonzero(np.diff(self._ends)).tolist():
            own = slice(*self._ends[column : column + 2])
            touched = np.flatnonzero(factor[column].any(axis=1))
            place = np.ix_(touched, self._row[own])
            slopes, near = factor[column, touched, None] * scored[place][..., None], errors[place]
            precision = np.einsum("krc,krc->rc", slopes, slopes)
            mean = cells[own] - np.einsum("krc,krc->rc", slopes, near) / precision
            bounds = self._lower[own, None], self._upper[own, None]
            new = truncated_normal(mean, precision**-0.5, *bounds, random)
            if self._is_ordinal[column]:
                gain = self._log_anchor(column, new) - self._log_anchor(column, cells[own])
                new = np.where(random.exponential(size=len(gain)) > -gain, new, cells[own])
            errors[place] = near + slopes * (new - cells[own])
            cells[own] = new
        return cells.T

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
        table = np.array(self._problem.cell_table)
        table.T[np.isnan(table.T)] = means
        return {"completed_grams": draws, "imputed": table}

    def _table(self, state: np.ndarray) -> np.ndarray:
        """(chain, open row, q)."""
        table = np.tile(self._known, (len(state), 1, 1))
        table[:, self._row, self._column] = state
        return table

    def _fit(self, table: np.ndarray, group: int) -> np.ndarray:
        """(chain, term, q) coordinates of each column in the group's basis."""
        return self._closed_fit[group] + self._bases[group].T @ table

    def _log_anchor(self, column: int, cells: np.ndarray) -> np.ndarray:
        variance = cells.var(axis=0, ddof=1) * self._problem.unit[column] ** 2
        return -len(cells) * np.log(variance) ** 2 / (2 * ANCHOR_VARIANCE)


def _equations(
    problem: Problem, parts: Parts, members: Members, random: np.random.Generator
) -> np.ndarray:
    """A draw of (I - B) D^-½ for each chain, as (chain, source, target)."""
    rows = parts.rows[:, parts.group]
    lower, law = condition(problem, own_blocks(parts, members), members.counts, rows)
    deviation = np.sqrt(_variances(law.order, law.a, law.b, random))[..., None]
    # Back substitution on Lᵀ b = l + noise, where l is the node's row of the factor.
    coefficients = lower[..., -1, :] + deviation * random.normal(size=lower.shape[:-1])
    for slot in reversed(range(lower.shape[-1] - 1)):
        coefficients[..., slot] /= lower[..., slot, slot]
        coefficients[..., :slot] -= lower[..., slot, :slot] * coefficients[..., slot, None]
    coefficients[..., -1] = -1
    chain, target, place = np.nonzero(members.is_used)
    factor = np.zeros((len(rows), problem.nodes, problem.nodes))
    source = members.node[chain, target, place]
    factor[chain, source, target] = -(coefficients / deviation)[chain, target, place]
    return factor


def _variances(
    order: np.ndarray, a: np.ndarray, b: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    count = -(-a.size // _BATCH) * _BATCH
    address = np.column_stack([np.arange(count), np.zeros(count)]).astype(np.uint32)
    seed = random.integers(2**32, size=2, dtype=np.uint32)
    arguments = seed, address, *(np.resize(values, count) for values in (order, a, b))
    with numerics():
        drawn = np.asarray(compiled(draw_variances, arguments)(*arguments))
    return drawn[: a.size].reshape(a.shape)
