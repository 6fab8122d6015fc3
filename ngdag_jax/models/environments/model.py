"""Environments as a node model: a family's score is a sum over its patterns of changes."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, cached_property

import numpy as np
from scipy.special import logsumexp, softmax

from ngdag_jax.core.dataset import Dataset
from ngdag_jax.core.packing import subset_sizes, subset_totals, unpack_rows
from ngdag_jax.core.run import Run
from ngdag_jax.models.environments.changes import (
    Equations,
    Lines,
    change_probabilities,
    group_means,
)
from ngdag_jax.models.environments.prior import REPLACED, SAME, SET, SHIFTED
from ngdag_jax.models.mechanism import GaussianNoise, Mechanism
from ngdag_jax.models.node_model import NodeModel
from ngdag_jax.scoring.family_posterior import Members, log_marginals, variance_law
from ngdag_jax.scoring.regression import SMALLEST_RESIDUAL
from ngdag_jax.scoring.subsets import Partial, eliminate, subset_fits

MOST_SUMMED = 10  # environments; a family then has 19,683 patterns
MOST_TERMS = 1.5e6  # patterns × q², which is about what ranking a run's DAGs costs
TERMS_AT_ONCE = 2**15
TERM_SECONDS = 100e-9
MECHANISM_SWEEPS = 8  # from all equations shifted, where the patterns are too many to sum


class Environments(NodeModel):
    needs_rows = False
    has_rate = True
    scores_from_gram = True  # with each replica's own changes

    @cached_property
    def equations(self) -> Equations:
        return Equations(self.problem)

    @property
    def family_seconds(self) -> float:
        if self.no_closed_form:
            return np.inf
        return TERM_SECONDS * float(
            np.mean(3.0 ** self.equations.is_free.sum(axis=1) + self._count)
        )

    @property
    def no_closed_form(self) -> str | None:
        if self._count > self._most_summed:
            return (
                f"{self._count} environments give each equation too many patterns of changes to "
                f"sum, which with so many variables is done for up to {self._most_summed}"
            )
        return super().no_closed_form

    def log_marginals(self, node: int, parents: np.ndarray) -> np.ndarray:
        return np.concatenate(
            [logsumexp(joint, axis=1) for joint, _ in self._joints(node, parents)]
        )

    def score_table(self, node: int, candidates: np.ndarray) -> np.ndarray:
        """The patterns lie side by side, and sets that extend one share its Cholesky steps."""
        problem, rate, patterns = self.problem, self.problem.rate[0, 0], self._patterns(node)
        split = max(TERMS_AT_ONCE // (len(patterns) + self._count), 2).bit_length() - 1
        low, high = candidates[:split], candidates[split:]
        gram, rows, factor = self._regressions(node, np.r_[high[::-1], low, node])
        squares, identity = np.maximum(np.linalg.diagonal(gram), 0), np.eye(gram.shape[-1])
        root = np.sqrt(squares + rate)
        matrix = (gram * (1 - identity) / root[:, :, None] / root[:, None]).transpose(1, 2, 0)
        log_scales = np.log1p(squares[:, :-1] / rate).T
        own, low_scales = squares[:, -1], subset_totals(log_scales[len(high) :])
        high_scales, scores = subset_totals(log_scales[: len(high)][::-1]), []
        for block, partial in enumerate(_each_set((matrix, np.zeros(len(rows))), len(high))):
            log_determinant, explained = np.reshape(subset_fits(*partial), (2, -1, len(rows)))
            gain = np.maximum(own - explained * (own + rate), SMALLEST_RESIDUAL * own)
            counts = subset_sizes(len(low))[:, None] + block.bit_count()
            log_ratio = -(log_determinant + low_scales + high_scales[block])
            law = variance_law(problem, rows, counts, rate, gain, log_ratio)
            joint, _ = self._joint(node, log_marginals(law, rows) + factor)
            scores.append(logsumexp(joint, axis=1))
        return np.concatenate(scores)

    def mechanism(self, node: int, parents: np.ndarray) -> Mechanism:
        return EnvironmentMechanism(self, node, parents)

    def complete(self, run: Run) -> Run:
        """Changes for each kept DAG, and their exact probabilities averaged over those DAGs."""
        random, shape = np.random.default_rng([run.settings["seed"], 4]), run.log_posterior.shape
        changes = np.empty((run.log_posterior.size, self.problem.nodes, self._count), np.int8)
        means, errors = np.zeros((2, *changes.shape[1:]))
        for node in range(self.problem.nodes):
            sets = run.parents[:, :, node].reshape(len(changes), -1)
            sets, which = np.unique(sets, axis=0, return_inverse=True)
            parents = unpack_rows(sets, self.problem.nodes)
            chances, changes[:, node] = self._posterior(node, parents, which.ravel(), random)
            means[node], errors[node] = (
                chances.mean(axis=0),
                chances.std(axis=0) / len(which) ** 0.5,
            )
        worst = {"rhat": 1.0, "ess": float(len(changes)), "mcse": float(errors.max())}
        scalars = run.diagnostics.scalars | {"worst_environment_effect": worst}
        return replace(
            run,
            diagnostics=replace(run.diagnostics, scalars=scalars),
            changes=changes.reshape(*shape, *changes.shape[1:]),
            change_probabilities=change_probabilities(self.problem, means),
        )

    def draw_changes(
        self, node: int, parents: np.ndarray, count: int, random: np.random.Generator
    ) -> np.ndarray:
        """(count, environment), given (q,) bool parents."""
        if self._count <= self._most_summed:
            return self._posterior(node, parents[None], np.zeros(count, int), random)[1]
        owners, members = np.full(count, node), Members.of(node, np.tile(parents, (count, 1)))
        free = np.flatnonzero(self.equations.is_free[node]).tolist() * MECHANISM_SWEEPS
        return self.equations.redraw(owners, members, self.equations.start(owners), free, random)[0]

    @property
    def _count(self) -> int:
        assert self.problem.environment_sums is not None
        return self.problem.environment_sums.shape[1]

    @property
    def _most_summed(self) -> int:
        return min(MOST_SUMMED, 1 + int(math.log(MOST_TERMS / self.problem.nodes**2, 3)))

    def _patterns(self, node: int) -> np.ndarray:
        """(pattern, environment). REPLACED stands for SET too, since both leave the same rest."""
        return _patterns(tuple(self.equations.is_free[node]))

    def _regressions(
        self, node: int, columns: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Gram matrices, rows and log factors: each pattern's, then each environment's alone."""
        equations, patterns = self.equations, self._patterns(node)
        gram, rows, factor = equations.shared(np.full(len(patterns), node), patterns, columns)
        table, environments = equations.table[node], np.arange(self._count)
        weights = equations.log_weights[node, environments, patterns]
        factor += np.where(patterns == REPLACED, 0.0, weights).sum(axis=1)
        return (
            np.concatenate([gram, equations.within[table][np.ix_(environments, columns, columns)]]),
            np.r_[rows, equations.freedom[table]],
            np.r_[factor, equations.log_weights[node, :, REPLACED]],
        )

    def _joint(self, node: int, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From (set, regression) scores: those of (set, pattern), and the (set, environment)
        chance that an equation is set, if it is either replaced or set."""
        is_free, if_set = self.equations.is_free[node], self.equations.log_weights[node, :, SET]
        apart = np.where(is_free, np.logaddexp(scores[:, -self._count :], if_set), 0.0)
        joint = scores[:, : -self._count] + apart @ (self._patterns(node).T == REPLACED)
        return joint, np.exp(if_set - apart)

    def _joints(self, node: int, parents: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """`_joint` of a few of the (m, q) sets at a time."""
        step = max(1, TERMS_AT_ONCE // len(self._patterns(node)) // (1 + parents.sum(1).max()))
        for first in range(0, len(parents), step):
            some = parents[first : first + step]
            columns = np.r_[np.flatnonzero(some.any(axis=0)), node]
            gram, rows, factor = self._regressions(node, columns)
            members = Members.of(len(columns) - 1, some[:, columns])
            blocks = members.blocks(gram, np.arange(len(gram))[:, None])
            yield self._joint(
                node, self.equations.scores(blocks, rows[:, None], members).T + factor
            )

    def _posterior(
        self, node: int, parents: np.ndarray, which: np.ndarray, random: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each draw, given `which` of the sets it has: the chances of a change, and changes."""
        patterns, chances = self._patterns(node), np.empty((len(which), self._count))
        changes = np.empty(chances.shape, np.int8)
        each = (own for some in self._joints(node, parents) for own in zip(*some, strict=True))
        for family, (joint, if_apart) in enumerate(each):
            shares, own = softmax(joint), np.flatnonzero(which == family)
            drawn = random.choice(patterns, len(own), p=shares)
            is_set = (drawn == REPLACED) & (random.random(drawn.shape) < if_apart)
            chances[own], changes[own] = shares @ (patterns != SAME), np.where(is_set, SET, drawn)
        return chances, changes


class EnvironmentMechanism(GaussianNoise):
    """Each row follows the line of its own environment, or else of the first."""

    def __init__(self, model: Environments, node: int, parents: np.ndarray) -> None:
        self.model, self.node, self.parents = model, node, parents

    def draw(self, count: int, random: np.random.Generator) -> Lines:
        model, node, problem = self.model, self.node, self.model.problem
        parents = np.isin(np.arange(problem.nodes), self.parents)
        members = Members.of(node, np.tile(parents, (count, 1)))
        changes = model.draw_changes(node, parents, count, random)
        lines = model.equations.draw(np.full(count, node), members, changes, random)
        means = group_means(problem)[problem.group[node]]
        offset = lines.coefficients @ means[self.parents] - means[node]
        return lines._replace(intercept=lines.intercept + offset)

    def moments(
        self, parameters: Lines, parents: np.ndarray, rows: Dataset
    ) -> tuple[np.ndarray, np.ndarray]:
        own = np.zeros(1, int) if rows.environment is None else rows.environment
        intercept, coefficients, deviation = (values[:, own] for values in parameters)
        return intercept + np.vecdot(parents, coefficients), deviation


@cache
def _patterns(is_free: tuple[bool, ...]) -> np.ndarray:
    kinds = [(SAME, SHIFTED, REPLACED) if own else (SAME,) for own in is_free]
    return np.array(list(itertools.product(*kinds)), np.int8)


def _each_set(partial: Partial, count: int) -> Iterator[Partial]:
    """What each set of the first `count` nodes leaves. The first node is the highest bit."""
    if not count:
        yield partial
        return
    matrix, log_determinant = eliminate(partial, 1)
    for half in zip(np.split(matrix, 2, axis=-1), np.split(log_determinant, 2), strict=True):
        yield from _each_set(half, count - 1)
