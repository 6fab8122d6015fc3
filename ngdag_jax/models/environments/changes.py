"""A variable's equations across environments, given how each environment changes them.

The environments in which it is the same or shifted share one regression. Each that replaces it has
its own. Every parameter is integrated out, or can be drawn.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ngdag_jax.core.problem import Problem
from ngdag_jax.models.environments import prior
from ngdag_jax.models.environments.prior import REPLACED, SAME, SET, SHIFTED
from ngdag_jax.scoring.family_posterior import Members, family_posterior, log_marginals


class Lines(NamedTuple):
    """Draws of a node's equation in each environment."""

    intercept: np.ndarray  # (draw, environment)
    coefficients: np.ndarray  # (draw, environment, slot)
    deviation: np.ndarray  # (draw, environment) of the noise


class Equations:
    """For the problem's `environment_sums`, or for those of several completions of its table.

    An *owner* is completion × q + node. `changes` are (owner, environment) kinds, as in `prior`.
    """

    def __init__(self, problem: Problem, sums: np.ndarray | None = None) -> None:
        assert problem.environment_sums is not None
        groups, *shape = problem.environment_sums.shape
        sums = (problem.environment_sums if sums is None else sums).reshape(-1, *shape)
        self.problem, self._weight = problem, prior.intercept_weight(problem)
        self.table = (np.arange(0, len(sums), groups)[:, None] + problem.group).ravel()
        rows = sums[..., -1, -1]
        self.within = self._without_intercept(sums)  # (table, environment, q + 1, q + 1)
        self.freedom = np.maximum(rows - prior.has_flat_intercepts(problem), 0)
        # What an environment adds to the shared regression, if it is the same or shifted.
        self._added = np.stack([sums, self.within], axis=2)
        self._added_rows = np.stack([rows, self.freedom], axis=2)

        node = np.arange(len(self.table)) % problem.nodes
        self._squares = self.within[self.table, :, node, node]
        self.log_weights = prior.log_weights(problem)[node]  # (owner, environment, kind)
        alone = prior.set_log_marginals(self._squares, self.freedom[self.table])
        self.log_weights[..., SET] += alone
        self.is_free = np.isfinite(self.log_weights[..., SHIFTED])

    def owners(self, replicas: int) -> np.ndarray:
        """Those of every node of so many replicas, which have a completion each or share one."""
        return np.arange(replicas * self.problem.nodes) % len(self.table)

    def start(self, owners: np.ndarray) -> np.ndarray:
        return np.where(self.is_free[owners], SHIFTED, SAME).astype(np.int8)

    def shared(
        self, owners: np.ndarray, changes: np.ndarray, columns: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The shared regression's Gram matrix, its rows, and the log factor of its intercept."""
        sums, rows = self._pooled(owners, changes, columns)
        factor = prior.intercept_factor(self.problem, sums[:, -1, -1])
        return self._without_intercept(sums)[:, :-1, :-1], rows, factor

    def scores(self, blocks: np.ndarray, rows: np.ndarray, members: Members) -> np.ndarray:
        """(k, family) log marginals, from (k, family, slot, slot) blocks and their rows."""
        rows, counts = np.broadcast_to(rows, blocks.shape[:2]).ravel(), members.counts
        flat = blocks.reshape(-1, *blocks.shape[2:])
        law = family_posterior(self.problem, flat, rows, np.tile(counts, len(blocks))).law
        return log_marginals(law, rows).reshape(blocks.shape[:2])

    def redraw(
        self,
        owners: np.ndarray,
        members: Members,
        changes: np.ndarray,
        environments: Iterable[int],
        random: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Gibbs steps in these environments, for all families at once.

        Returns the new changes, and the (family, environment, kind) log odds of the last steps.
        """
        changes, family, table = changes.copy(), np.arange(len(owners)), self.table[owners]
        odds, wider = np.zeros((*changes.shape, len(prior.KINDS))), self._with_constant(members)
        sums, rows = self._pooled(owners, changes)
        sums, tables = wider.blocks(sums, family), self._added.reshape(-1, *self._added.shape[3:])
        for environment in environments:
            # By kind: the same, shifted, and nothing for the two that stand apart.
            first = 2 * (table * changes.shape[1] + environment)
            added, added_rows = np.zeros((3, *sums.shape)), np.zeros((3, len(owners)))
            added[:2] = wider.blocks(tables, np.array([first, first + 1]))
            added_rows[:2] = self._added_rows[table, environment].T
            old = np.minimum(changes[:, environment], REPLACED), family
            sums, rows = sums - added[old] + added, rows - added_rows[old] + added_rows
            blocks = np.concatenate([self._without_intercept(sums), added[SHIFTED, None]])
            sizes = np.vstack([rows, added_rows[SHIFTED]])
            scores = self.scores(blocks[..., :-1, :-1], sizes, members)
            scores[:3] += prior.intercept_factor(self.problem, sums[..., -1, -1])
            scores[REPLACED], scores[SET] = scores[2] + scores[3], scores[2].copy()
            odds[:, environment] = own = scores.T + self.log_weights[owners, environment]
            changes[:, environment] = (own + random.gumbel(size=own.shape)).argmax(axis=1)
            new = np.minimum(changes[:, environment], REPLACED), family
            sums, rows = sums[new], rows[new]
        return changes, odds

    def draw(
        self, owners: np.ndarray, members: Members, changes: np.ndarray, random: np.random.Generator
    ) -> Lines:
        """One draw for each family."""
        table, wider, count = self.table[owners], self._with_constant(members), changes.shape[1]
        sums, rows = self._pooled(owners, changes)
        sums = wider.blocks(sums, np.arange(len(owners)))
        gram = self._without_intercept(sums)[:, :-1, :-1]
        variance, slopes = family_posterior(self.problem, gram, rows, members.counts).draw(random)
        intercept = self._draw_intercept(sums[:, -1], slopes, variance, 0.0, random)
        variance, slopes = variance[:, None].repeat(count, 1), slopes[:, None].repeat(count, 1)

        family, environment = place = np.nonzero(changes == REPLACED)
        own = Members(members.node[family], members.is_used[family])
        flat = self.within.reshape(-1, *self.within.shape[2:])
        gram = own.blocks(flat, table[family] * count + environment)
        found = family_posterior(self.problem, gram, self.freedom[table][place], own.counts)
        variance[place], slopes[place] = found.draw(random)
        is_set = changes == SET
        spread = random.chisquare(self.freedom[table][is_set])
        variance[is_set], slopes[is_set] = self._squares[owners][is_set] / spread, 0.0

        totals = self._added[table[:, None], :, SAME, -1, wider.node] * wider.is_used[..., None]
        base = intercept[:, None] * (changes == SHIFTED)
        moved = self._draw_intercept(totals.mT, slopes, variance, base, random)
        intercepts = np.where(changes == SAME, intercept[:, None], moved)
        return Lines(intercepts, slopes * members.is_used[:, None, :-1], np.sqrt(variance))

    def _pooled(
        self, owners: np.ndarray, changes: np.ndarray, columns: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The sums of products of these columns and a constant in the shared regression."""
        chosen, table = (changes[..., None] == [SAME, SHIFTED]) * 1.0, self.table[owners]
        added = self._added
        if columns is not None:
            kept = np.r_[columns, -1]
            added = added[..., kept[:, None], kept]
        size, flat = added.shape[-1], chosen.reshape(len(owners), -1)
        sums, order = np.empty((len(owners), size * size)), np.argsort(table)
        for own in np.split(order, np.flatnonzero(np.diff(table[order])) + 1):
            sums[own] = flat[own] @ added[table[own[0]]].reshape(-1, size * size)
        return sums.reshape(-1, size, size), (chosen * self._added_rows[table]).sum(axis=(1, 2))

    def _without_intercept(self, sums: np.ndarray) -> np.ndarray:
        totals = sums[..., -1]
        return (
            sums - totals[..., None] * (totals / self._precision(totals)[..., None])[..., None, :]
        )

    def _draw_intercept(
        self,
        totals: np.ndarray,
        slopes: np.ndarray,
        variance: np.ndarray,
        base: np.ndarray | float,
        random: np.random.Generator,
    ) -> np.ndarray:
        """From the totals of the parents, the node and the constant, and the prior mean `base`."""
        rest = totals[..., -2] - np.vecdot(totals[..., :-2], slopes) - totals[..., -1] * base
        precision = self._precision(totals)
        return random.normal(base + rest / precision, np.sqrt(variance / precision))

    def _precision(self, totals: np.ndarray) -> np.ndarray:
        rows = totals[..., -1]
        return rows + self._weight if self._weight else np.maximum(rows, 1)

    def _with_constant(self, members: Members) -> Members:
        last = np.ones((len(members.node), 1), bool)
        node = np.hstack([members.node, last * self.problem.nodes])
        return Members(node, np.hstack([members.is_used, last]))


def change_probabilities(problem: Problem, inferred: np.ndarray) -> np.ndarray:
    """`Run.change_probabilities`, from the (q, environment) chances that an equation changed."""
    assert problem.environment_sums is not None
    # A variable that is set throughout one of two environments differs between them for sure.
    is_set = problem.environment_sums[problem.group, :, -1, -1] == 0
    return np.where(is_set != is_set[:, :1], 1.0, inferred.reshape(is_set.shape)).T


def group_means(problem: Problem) -> np.ndarray:
    """(group, q) what the values in `environment_sums` exceed those of `core.scales` by."""
    assert problem.environment_sums is not None
    totals = problem.environment_sums[..., -1].sum(axis=1)
    return totals[:, :-1] / np.maximum(totals[:, -1:], 1) * (problem.settings["scale"] != "none")
