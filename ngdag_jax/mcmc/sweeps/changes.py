"""Which equations each environment changes. Every parameter is integrated out.

A replaced equation has parameters of its own, so an edge between two such variables turns freely.
That gives the chains a way from a wrong direction, which needs both replaced, to the right one.
"""

from typing import Any

import numpy as np

from ngdag_jax.core.problem import Problem
from ngdag_jax.mcmc.sweeps.unknowns import STEPS_PER_NODE
from ngdag_jax.models.environments.changes import Equations, change_probabilities
from ngdag_jax.models.environments.prior import REPLACED, SAME
from ngdag_jax.scoring.by_chain import Parts
from ngdag_jax.scoring.family_posterior import Members

ENVIRONMENTS_PER_SWEEP = 6


class Changes:
    """A state is (chain, q × environment), with a kind of change in each place."""

    noun = "environment effect"
    steps_per_node = STEPS_PER_NODE

    def __init__(self, problem: Problem) -> None:
        self._problem, self._equations = problem, Equations(problem)
        self.draw_floats, self.table_floats = problem.nodes**3 // 4, problem.nodes**3

    def start(self, chains: int, random: np.random.Generator) -> np.ndarray:
        return np.tile(self._equations.start(np.arange(self._problem.nodes)).ravel(), (chains, 1))

    def parts(self, problem: Problem, state: np.ndarray) -> Parts:
        equations, changes, node = self._at(problem), self._by_node(state), np.arange(problem.nodes)
        size, count = changes.shape[:2], changes.shape[2]
        gram, rows, factor = equations.shared(np.tile(node, len(state)), changes.reshape(-1, count))
        weights = equations.log_weights[node[:, None], np.arange(count), changes].sum(axis=-1)
        of_group = problem.group[:, None] == np.arange(len(problem.rows))
        uses = ((changes == REPLACED)[:, :, None] & of_group[..., None]).reshape(*size, -1)
        alone = equations.within[..., :-1, :-1].reshape(-1, *gram.shape[1:])
        return Parts(
            gram.reshape(*size, *gram.shape[1:]),
            rows.reshape(size),
            node,
            factor.reshape(size) + weights,
            alone,
            equations.freedom.ravel(),
            uses,
        )

    def sweep(
        self,
        problem: Problem,
        state: np.ndarray,
        parts: Parts,
        members: Members,
        random: np.random.Generator,
    ) -> np.ndarray:
        """Gibbs steps in a few environments. Given the graph, the nodes are independent."""
        changes = state.reshape(len(members.node), -1)
        chosen = random.permutation(np.arange(1, changes.shape[1]))[:ENVIRONMENTS_PER_SWEEP]
        new, _ = self._at(problem).redraw(members.node[:, -1], members, changes, chosen, random)
        return new.reshape(state.shape)

    def common_gram(self, problem: Problem, parts: Parts) -> np.ndarray:
        return problem.gram

    def watched(self, state: np.ndarray) -> np.ndarray:
        return (state != SAME) * 1.0

    reported = watched

    def draw(self, state: np.ndarray, parts: Parts) -> np.ndarray:
        return self._by_node(state)

    def summary_gram(self, draws: np.ndarray) -> None:
        return None

    def results(self, means: np.ndarray, draws: np.ndarray) -> dict[str, Any]:
        return {
            "changes": draws,
            "change_probabilities": change_probabilities(self._problem, means),
        }

    def _by_node(self, state: np.ndarray) -> np.ndarray:
        return state.reshape(len(state), self._problem.nodes, -1)

    def _at(self, problem: Problem) -> Equations:
        if problem.rate[0, 0] != self._equations.problem.rate[0, 0]:
            self._equations = Equations(problem)
        return self._equations
