"""Latent cells in environments. A sweep draws the changes, then the parameters, then the cells."""

from dataclasses import replace
from typing import Any

import numpy as np

from ngdag_jax.core.problem import Problem
from ngdag_jax.mcmc.sweeps import cells
from ngdag_jax.mcmc.sweeps.changes import Changes, redrawn, statistics_given
from ngdag_jax.mcmc.sweeps.latent_table import LatentTable
from ngdag_jax.mcmc.sweeps.unknowns import STEPS_PER_NODE, Totals
from ngdag_jax.models.environments.changes import Equations, group_means
from ngdag_jax.scoring.by_chain import ReplicaStatistics
from ngdag_jax.scoring.family_posterior import Members


class CellsAndChanges:
    """A state holds the cells, then the changes. What suffices has sums in place of the cells."""

    noun = "unknown"
    steps_per_node = STEPS_PER_NODE

    def __init__(self, problem: Problem) -> None:
        data, sums = problem.dataset, problem.environment_sums
        assert data is not None and sums is not None and problem.centre is not None
        table = LatentTable(problem, problem.centre[0] - problem.unit * group_means(problem)[0])
        self._table, self._changes, self._shape = table, Changes(problem), sums.shape
        self._count = problem.nodes * sums.shape[1]  # of changes
        self.draw_floats = sums.size + self._count
        self.table_floats = table.known.size + sums.size + self._changes.table_floats
        member = np.eye(sums.shape[1], dtype=bool)[data.environment].T
        rows = cells.group_rows(problem)[:, None] & member
        self._open = {place: rows[place][table.is_open] for place in np.ndindex(sums.shape[:2])}
        self._member = member[:, table.is_open]
        known = _with_constant(table.known)
        closed = (known[rows[place] & ~table.is_open] for place in self._open)
        self._closed = np.reshape([own.T @ own for own in closed], sums.shape)

    def start(self, chains: int, random: np.random.Generator) -> np.ndarray:
        return np.hstack([self._table.start(chains, random), self._changes.start(chains, random)])

    def sufficient(self, state: np.ndarray) -> np.ndarray:
        latent, changes = self._split(state)
        sums = np.repeat([self._closed], len(state), axis=0)
        for found, table in zip(sums, self._table.open_rows(latent), strict=True):
            table = _with_constant(table)
            for place, own in self._open.items():
                found[place] += table[own].T @ table[own]
        return np.hstack([sums.reshape(len(state), -1), changes])

    def statistics(self, problem: Problem, sufficient: np.ndarray) -> ReplicaStatistics:
        sums, changes = self._split(sufficient)
        return statistics_given(Equations(problem, sums), self._changes.sufficient(changes))

    def sweep(
        self,
        problem: Problem,
        state: np.ndarray,
        sufficient: np.ndarray,
        members: Members,
        random: np.random.Generator,
    ) -> np.ndarray:
        (sums, changes), latent = self._split(sufficient), self._split(state)[0]
        equations, size = Equations(problem, sums), (len(state), problem.nodes, -1)
        changes = redrawn(equations, changes.reshape(size), members, random)
        lines = equations.draw(equations.owners(len(state)), members, changes, random)
        factor = cells.factor_rows(members, lines.coefficients, lines.deviation, problem.nodes)
        factor = factor.reshape(*size, problem.nodes).swapaxes(1, 2)
        levels = (lines.intercept / lines.deviation).reshape(size)

        def noise_of(chain: int, table: np.ndarray) -> np.ndarray:
            noise = np.empty(table.shape)
            for place, own in enumerate(self._member):
                noise[own] = table[own] @ factor[chain, place].T - levels[chain, :, place]
            return noise

        latent = self._table.redraw(latent, factor, noise_of, random)
        return np.hstack([latent, changes.reshape(len(state), -1)])

    def common_gram(self, problem: Problem, sufficient: np.ndarray) -> np.ndarray:
        within = Equations(problem, self._split(sufficient)[0].mean(axis=0)).within
        gram, before = within[..., :-1, :-1].sum(axis=1), problem.gram * np.eye(problem.nodes)
        return np.where(np.abs(gram) < 1e-9 * before, before, gram)  # if only environments vary it

    def watched(self, state: np.ndarray) -> np.ndarray:
        latent, changes = self._split(state)
        return np.hstack([latent, self._changes.watched(changes)])

    def reported(self, state: np.ndarray) -> np.ndarray:
        latent, changes = self._split(state)
        return np.hstack([self._table.numbers(latent), self._changes.reported(changes)])

    def averaged(self, problem: Problem, totals: Totals, counted: int) -> Problem:
        draws = totals.kept().mean(axis=1)
        values = self._table.values(self._split(totals.watched)[0].mean(axis=0) / counted)
        return replace(
            cells.recentred(problem, values),
            gram=self.common_gram(problem, draws),
            environment_sums=self._split(draws)[0].mean(axis=0).reshape(self._shape),
        )

    def results(self, means: np.ndarray, draws: np.ndarray) -> dict[str, Any]:
        sums, changes = self._split(draws)
        changes = changes.reshape(*draws.shape[:2], -1, self._shape[1])
        return self._changes.results(means[-self._count :], changes) | {
            "completed_sums": sums.reshape(*draws.shape[:2], *self._shape),
            "imputed": self._table.imputed(means[: -self._count]),
        }

    def _split(self, both: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return both[..., : -self._count], both[..., -self._count :].astype(np.int8)


def _with_constant(table: np.ndarray) -> np.ndarray:
    return np.column_stack([table, np.ones(len(table))])
