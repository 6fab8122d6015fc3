"""Latent cells as unknowns beside the graph.

A sweep draws each equation's parameters given the completed table, and then the cells given those
parameters, which are forgotten again.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ngdag_jax.core.problem import Problem
from ngdag_jax.core.scales import scaled
from ngdag_jax.mcmc.sweeps.latent_table import LatentTable
from ngdag_jax.mcmc.sweeps.unknowns import STEPS_PER_NODE, Totals
from ngdag_jax.scoring.by_chain import ReplicaStatistics
from ngdag_jax.scoring.family_posterior import Members, family_posterior


class LatentCells:
    """What suffices of a state is each group's Gram matrix."""

    noun = "latent cell"

    def __init__(self, problem: Problem) -> None:
        assert problem.centre is not None
        self._table = table = LatentTable(problem, problem.centre[0])
        self.draw_floats, self.table_floats = problem.gram.size, table.known.size
        self.steps_per_node = steps_per_node(table)
        # For each group: its open rows, an orthonormal basis of the intercept and covariates on
        # them, and the Gram matrix and coordinates that the other rows give.
        self._groups, design = [], _design(problem)[0]
        for own in group_rows(problem):
            basis, strength, _ = np.linalg.svd(design * own[:, None], full_matrices=False)
            basis, closed = basis[:, strength > 1e-10], own & ~table.is_open
            known = table.known[closed]
            sums = known.T @ known, basis[closed].T @ known
            self._groups.append((own[table.is_open], basis[table.is_open], *sums))

    def start(self, chains: int, random: np.random.Generator) -> np.ndarray:
        return self._table.start(chains, random)

    def sufficient(self, state: np.ndarray) -> np.ndarray:
        grams = np.empty((len(state), len(self._groups), *self._table.known.shape[1:] * 2))
        for by_group, table in zip(grams, self._table.open_rows(state), strict=True):
            for found, (own, basis, gram, fit) in zip(by_group, self._groups, strict=True):
                rows, fit = table if own.all() else table[own], fit + basis.T @ table
                found[:] = gram + rows.T @ rows - fit.T @ fit
        return grams

    def statistics(self, problem: Problem, sufficient: np.ndarray) -> ReplicaStatistics:
        return ReplicaStatistics.of_groups(problem, sufficient)

    def sweep(
        self,
        problem: Problem,
        state: np.ndarray,
        sufficient: np.ndarray,
        members: Members,
        random: np.random.Generator,
    ) -> np.ndarray:
        grams, nodes = sufficient.reshape(-1, *sufficient.shape[2:]), problem.nodes
        factor = np.empty((len(state), nodes, nodes))
        for place, some in members.by_size():
            group = problem.group[some.node[:, -1]]
            blocks = some.blocks(grams, place // nodes * len(problem.rows) + group)
            found = family_posterior(problem, blocks, problem.rows[group], some.counts)
            variance, slopes = found.draw(random)
            factor[np.divmod(place, nodes)] = factor_rows(some, slopes, np.sqrt(variance), nodes)

        def noise_of(chain: int, table: np.ndarray) -> np.ndarray:
            noise = table @ factor[chain].T
            for group, (_, basis, _, fit) in enumerate(self._groups):
                # The intercepts and the covariates' slopes, of the group's nodes alone.
                mean = (fit + basis.T @ table) @ factor[chain].T
                noise -= basis.dot(
                    (mean + random.normal(size=mean.shape)) * (problem.group == group)
                )
            return noise

        return self._table.redraw(state, factor[:, None], noise_of, random)

    def common_gram(self, problem: Problem, sufficient: np.ndarray) -> np.ndarray:
        return sufficient.mean(axis=0)

    def watched(self, state: np.ndarray) -> np.ndarray:
        return state

    def reported(self, state: np.ndarray) -> np.ndarray:
        return self._table.numbers(state)

    def averaged(self, problem: Problem, totals: Totals, counted: int) -> Problem:
        values = self._table.values(totals.watched.mean(axis=0) / counted)
        return replace(recentred(problem, values), gram=totals.kept().mean(axis=(0, 1)))

    def results(self, means: np.ndarray, draws: np.ndarray) -> dict[str, Any]:
        return {"completed_grams": draws, "imputed": self._table.imputed(means)}


def steps_per_node(table: LatentTable) -> int:
    """Cells without bounds mix so fast that the graph sets the pace."""
    return STEPS_PER_NODE if table.has_bounds else 2 * STEPS_PER_NODE


def group_rows(problem: Problem) -> np.ndarray:
    """(group, n) bool: the rows on which each group's nodes are scored."""
    assert problem.dataset is not None
    return ~problem.dataset.intervened.T[np.unique(problem.group, return_index=True)[1]]


def factor_rows(
    members: Members, slopes: np.ndarray, deviation: np.ndarray, nodes: int
) -> np.ndarray:
    """(family, ..., q) rows of D^-½ (I - B)ᵀ, from (family, ..., slot) coefficients."""
    weights = np.concatenate([-slopes, np.ones((*deviation.shape, 1))], axis=-1)
    rows, (family, slot) = np.zeros((*deviation.shape, nodes)), np.nonzero(members.is_used)
    rows[family, ..., members.node[family, slot]] = weights[family, ..., slot]
    return rows / deviation[..., None]


def recentred(problem: Problem, values: np.ndarray) -> Problem:
    """With the centres and the covariates' effects of this completion of its table."""
    assert problem.dataset is not None and problem.centre is not None
    (design, norms), rows = _design(problem), replace(problem.dataset, values=values)
    if not len(norms):
        return problem
    fits = [
        np.linalg.lstsq(design[own], scaled(problem, rows, group)[own], rcond=1e-10)[0]
        for group, own in enumerate(group_rows(problem))
    ]
    change, effects = np.array(fits) / norms[:, None] * problem.unit, problem.covariate_effects
    effects = None if effects is None else effects + change[:, 1:]
    centre, settings = problem.centre + change[:, 0], problem.settings | {"recentred": True}
    return replace(problem, centre=centre, covariate_effects=effects, settings=settings)


def _design(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """(n, terms) the constant and the covariates, if anything was subtracted, and their norms."""
    assert problem.dataset is not None
    terms = [np.ones(len(problem.dataset.values))]
    for (_, coding), column in zip(problem.covariates, problem.dataset.covariates.T, strict=True):
        if isinstance(coding, tuple):
            terms += list(column == np.arange(len(coding))[:, None])
        else:
            terms.append(column)
    design = np.column_stack(terms)
    if problem.settings["scale"] == "none" and not problem.covariates:
        design = design[:, :0]
    norms = np.linalg.norm(design, axis=0)
    norms[norms == 0] = 1.0
    return design / norms, norms
