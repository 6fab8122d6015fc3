"""Which equations each environment changes. Every parameter is integrated out.

A replaced equation has parameters of its own, so an edge between two such variables turns freely.
That gives the chains a way from a wrong direction, which needs both replaced, to the right one.
"""

from typing import Any

import numpy as np

from ngdag_jax.core.problem import Problem
from ngdag_jax.mcmc.sweeps.unknowns import STEPS_PER_NODE
from ngdag_jax.models.environments import changes as environments
from ngdag_jax.models.environments.changes import (
    LOG_PRIOR,
    REPLACED,
    SAME,
    SHIFTED,
    without_intercept,
)
from ngdag_jax.scoring.by_chain import Members, Parts, log_marginals

ENVIRONMENTS_PER_SWEEP = 6


class Changes:
    """A state is (chain, q × environment), with one of SAME, SHIFTED and REPLACED in each place."""

    noun = "environment effect"
    steps_per_node = STEPS_PER_NODE

    def __init__(self, problem: Problem) -> None:
        assert problem.environment_sums is not None
        self._sums, self._variables = problem.environment_sums, problem.variables
        self._rows = self._sums[problem.group, :, -1, -1]  # (q, environment)
        self._is_free = (self._rows > 0) & (np.arange(self._rows.shape[1]) > 0)
        self.draw_floats, self.table_floats = problem.nodes**3 // 4, problem.nodes**3

    def start(self, chains: int, random: np.random.Generator) -> np.ndarray:
        return np.tile(np.where(self._is_free, SHIFTED, SAME).astype(np.int8).ravel(), (chains, 1))

    def parts(self, problem: Problem, state: np.ndarray) -> Parts:
        changes, rate = self._by_node(state), problem.rate[0, 0]
        sums, rows, constant = self._pooled(problem, changes)
        gram, log_factor = without_intercept(sums, rate)
        shared_gram, shared_factor = without_intercept(self._sums, rate)
        is_replaced = changes == REPLACED
        constant += log_factor + (is_replaced * shared_factor[problem.group]).sum(axis=-1)
        constant += (LOG_PRIOR[changes] * self._is_free).sum(axis=-1)
        of_group = problem.group[:, None] == np.arange(len(self._sums))
        uses = (is_replaced[:, :, None] & of_group[..., None]).reshape(*rows.shape, -1)
        shared = shared_gram.reshape(-1, *gram.shape[2:]), self._sums[..., -1, -1].ravel()
        return Parts(gram, rows, np.arange(problem.nodes), constant, *shared, uses)

    def sweep(
        self,
        problem: Problem,
        state: np.ndarray,
        parts: Parts,
        members: Members,
        random: np.random.Generator,
    ) -> np.ndarray:
        """Gibbs steps in a few environments, for all nodes at once: given the graph, they are
        independent."""
        changes, counts, group = self._by_node(state).copy(), members.counts, problem.group
        last = [(0, 0), (0, 0), (0, 1)]
        members = Members(  # with the constant
            np.pad(members.node, last, constant_values=problem.nodes),
            np.pad(members.is_used, last, constant_values=True),
        )
        chain, node = np.arange(len(counts))[:, None], np.arange(problem.nodes)
        sums, rows, _ = self._pooled(problem, changes)
        sums = members.blocks(sums, chain, node)
        each_sums, each_rows, each_factor = environments.contributions(problem)
        kinds = np.arange(len(LOG_PRIOR))[:, None, None]
        chosen = random.permutation(np.arange(1, changes.shape[-1]))[:ENVIRONMENTS_PER_SWEEP]
        for environment in chosen:
            blocks = members.blocks(each_sums[:, environment], group, kinds)
            added, old = each_rows[group, environment, kinds], changes[..., environment]
            sums, rows = sums - blocks[old, chain, node], rows - added[old, 0, node]
            # The last candidate is the environment alone, which a replaced equation adds.
            gram, score = without_intercept(
                np.concatenate([sums + blocks, blocks[:1]]), problem.rate[0, 0]
            )
            sizes = np.concatenate([rows + added, np.broadcast_to(added[:1], (1, *rows.shape))])
            score += log_marginals(problem, gram, np.broadcast_to(counts, sizes.shape), sizes)
            score[REPLACED] += score[-1]
            score = score[:-1] + each_factor[group, environment, kinds] + LOG_PRIOR[kinds]
            new = (score + random.gumbel(size=score.shape)).argmax(axis=0)
            changes[..., environment] = new = np.where(self._is_free[:, environment], new, SAME)
            sums, rows = sums + blocks[new, chain, node], rows + added[new, 0, node]
        return changes.reshape(state.shape)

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
        # A variable that is set throughout one of two environments differs between them for sure.
        is_set = self._rows == 0
        changed = np.where(is_set != is_set[:, :1], 1.0, means.reshape(is_set.shape))
        return {"changes": draws, "change_probabilities": changed.T}

    def _by_node(self, state: np.ndarray) -> np.ndarray:
        return state.reshape(len(state), *self._rows.shape)

    def _pooled(self, problem: Problem, changes: np.ndarray) -> list[np.ndarray]:
        nodes = np.tile(np.arange(problem.nodes), len(changes))
        found = environments.pooled(problem, nodes, changes.reshape(len(nodes), -1))
        return [each.reshape(*changes.shape[:2], *each.shape[1:]) for each in found]
