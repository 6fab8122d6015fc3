"""Which equations each environment changes, as unknowns beside the graph.

A replaced equation has parameters of its own, so an edge between two such variables turns freely.
That gives the chains a way from a wrong direction, which needs both replaced, to the right one.
"""

from typing import Any

import numpy as np

from ngdag_jax.core.problem import Problem
from ngdag_jax.mcmc.sweeps.unknowns import STEPS_PER_NODE, Totals
from ngdag_jax.models.environments.changes import Equations, change_probabilities
from ngdag_jax.models.environments.prior import REPLACED, SAME
from ngdag_jax.scoring.by_chain import ReplicaStatistics
from ngdag_jax.scoring.family_posterior import Members

ENVIRONMENTS_PER_SWEEP = 6


class Changes:
    """A state has a kind of change for each node and environment. No parameter is drawn."""

    noun = "environment effect"
    steps_per_node = STEPS_PER_NODE

    def __init__(self, problem: Problem) -> None:
        self._equations = Equations(problem)
        self.draw_floats, self.table_floats = problem.nodes**3 // 4, problem.nodes**3

    def start(self, chains: int, random: np.random.Generator) -> np.ndarray:
        return np.tile(self._equations.start(self._equations.owners(1)).ravel(), (chains, 1))

    def sufficient(self, state: np.ndarray) -> np.ndarray:
        return state.reshape(len(state), self._equations.problem.nodes, -1)

    def statistics(self, problem: Problem, sufficient: np.ndarray) -> ReplicaStatistics:
        return statistics_given(self._at(problem), sufficient)

    def sweep(
        self,
        problem: Problem,
        state: np.ndarray,
        sufficient: np.ndarray,
        members: Members,
        random: np.random.Generator,
    ) -> np.ndarray:
        return redrawn(self._at(problem), sufficient, members, random).reshape(state.shape)

    def common_gram(self, problem: Problem, sufficient: np.ndarray) -> np.ndarray:
        return problem.gram

    def watched(self, state: np.ndarray) -> np.ndarray:
        return (state != SAME) * 1.0

    reported = watched

    def averaged(self, problem: Problem, totals: Totals, counted: int) -> Problem:
        return problem

    def results(self, means: np.ndarray, draws: np.ndarray) -> dict[str, Any]:
        probabilities = change_probabilities(self._equations.problem, means)
        return {"changes": draws, "change_probabilities": probabilities}

    def _at(self, problem: Problem) -> Equations:
        if problem.rate[0, 0] != self._equations.problem.rate[0, 0]:
            self._equations = Equations(problem)
        return self._equations


def statistics_given(equations: Equations, changes: np.ndarray) -> ReplicaStatistics:
    """Of (replica, q, environment) changes."""
    problem, (replicas, nodes, count) = equations.problem, changes.shape
    owners, flat = equations.owners(replicas), changes.reshape(-1, count)
    gram, rows, factor = equations.shared(owners, flat)
    factor += equations.log_weights[owners[:, None], np.arange(count), flat].sum(axis=1)
    groups = len(problem.rows)
    of_group = problem.group[:, None] == np.arange(groups)
    return ReplicaStatistics(
        gram=gram.reshape(replicas, nodes, nodes, nodes),
        rows=rows.reshape(replicas, nodes),
        group=np.arange(nodes),
        constant=factor.reshape(replicas, nodes),
        further_gram=equations.within[..., :-1, :-1].reshape(-1, groups * count, nodes, nodes),
        further_rows=equations.freedom[:groups].ravel(),
        uses=((changes == REPLACED)[:, :, None] & of_group[..., None]).reshape(replicas, nodes, -1),
    )


def redrawn(
    equations: Equations, changes: np.ndarray, members: Members, random: np.random.Generator
) -> np.ndarray:
    """(replica × q, environment), after Gibbs steps in a few environments."""
    owners, count = equations.owners(len(changes)), changes.shape[-1]
    chosen = random.permutation(np.arange(1, count))[:ENVIRONMENTS_PER_SWEEP]
    return equations.redraw(owners, members, changes.reshape(-1, count), chosen, random)[0]
