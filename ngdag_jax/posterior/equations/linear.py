"""The linear formulas: effects are sums over paths, and a row is jointly Gaussian."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ngdag_jax.core.dataset import Dataset
from ngdag_jax.core.scales import location, location_error
from ngdag_jax.data.columns.latent import truncated_normal
from ngdag_jax.posterior.equations.general import Conditioned, EquationDraws, Responses
from ngdag_jax.posterior.parameters.intervals import log_normal_mass
from ngdag_jax.posterior.parameters.weighted_dags import (
    WeightedDags,
    draw_weighted_dags,
    lines_by_condition,
)

_VALUES_AT_ONCE = 2**21


@dataclass
class LinearDraws(EquationDraws):
    paired: bool  # if so, a node of a kept DAG gets the same line in every call

    def lines(self) -> WeightedDags:
        """With environments, those of the reference condition."""
        return self._reference

    @cached_property
    def _reference(self) -> WeightedDags:
        return draw_weighted_dags(
            self.run, self.nodes, self.numbers, None if self.paired else self.random
        )

    @cached_property
    def _by_condition(self) -> list[tuple[WeightedDags, np.ndarray]]:
        """Each condition's lines, with their (draw, q) intercepts beyond the location."""
        if self.problem.environment_sums is not None:
            return lines_by_condition(self.run, self.numbers, self.random)
        error = np.sqrt(self._reference.variances * location_error(self.problem))
        return [(self._reference, self.random.normal(0, error))]

    def responses(self, held: np.ndarray, horizon: int) -> Responses:
        dags = self.lines()
        return dags.responses(self.problem, dags.coefficient, held, horizon)

    def conditioned(self, rows: Dataset, values: np.ndarray, wanted: np.ndarray) -> Conditioned:
        """Gaps are integrated out. Cells within bounds are drawn in turn (the GHK simulator)."""
        problem, shape = self.problem, (len(self.numbers), len(rows.values))
        found = Conditioned(
            np.zeros(shape), np.empty((*shape, len(wanted))), *np.zeros((2, *shape))
        )
        hidden = np.isnan(values[0])
        values = np.where(hidden, location(problem, rows, int(problem.rows.argmax())), values)
        found.values[:] = values[..., wanted]
        # The cells whose laws are needed come last, where the triangular factor starts.
        rank = np.zeros(problem.nodes, int)
        rank[wanted] = 1 + np.arange(len(wanted))
        rank = np.where(hidden, rank + (problem.nodes + 1) * rows.bounded(), -1)
        for alike, part, factor, errors in self._errors(rows, values):
            marks = np.hstack([rank[alike], rows.intervened[alike]])
            patterns, which = np.unique(marks, axis=0, return_inverse=True)
            for number, (order, is_set) in enumerate(patterns.reshape(len(patterns), 2, -1)):
                own, free = np.flatnonzero(which.ravel() == number), is_set == 0
                gaps, at = np.argsort(order, kind="stable")[(order < 0).sum() :], alike[own]
                left = errors[:, own] * free
                basis, triangle = np.linalg.qr((factor[:, gaps] * free).mT)
                reach, diagonal = left @ basis, np.linalg.diagonal(triangle)
                left -= reach @ basis.mT
                scale = np.log(np.linalg.diagonal(factor)[:, free]).sum(axis=1)
                scale -= np.log(abs(diagonal)).sum(axis=1)
                squares = np.einsum("drj,drj->dr", left, left)
                cells = free.sum() - len(gaps)
                density = scale[:, None] - (squares + cells * np.log(2 * np.pi)) / 2
                for slot in np.flatnonzero(order[gaps] > 0)[::-1]:
                    node, pivot = gaps[slot], diagonal[:, slot, None]
                    start = values[0, at, node]
                    mean, deviation = start - reach[..., slot] / pivot, 1 / abs(pivot)
                    low, high = rows.bounds_at(at, node)
                    drawn = truncated_normal(mean, deviation, low, high, self.random)
                    if order[node] > problem.nodes:
                        density += log_normal_mass(
                            *((end - mean) / deviation for end in (low, high))
                        )
                    reach[..., :slot] += (drawn - start)[..., None] * triangle[:, None, :slot, slot]
                    for place in np.flatnonzero(wanted == node):
                        found.values[part, at, place] = drawn
                    if node in wanted[-1:]:
                        found.mean[part, at], found.deviation[part, at] = mean, deviation
                found.log_density[part, at] = density
        return found

    def _errors(
        self, rows: Dataset, values: np.ndarray
    ) -> Iterator[tuple[np.ndarray, slice, np.ndarray, np.ndarray]]:
        """The rows of a condition, some draws, their (I - B) / √D, and (draw, row, q) noises."""
        problem = self.problem
        conditions = (
            np.zeros(len(rows.values), int) if rows.environment is None else rows.environment
        )
        for condition in np.unique(conditions):
            own = rows.take(alike := np.flatnonzero(conditions == condition))
            dags, intercepts = self._by_condition[condition]
            origins = {group: location(problem, own, group) for group in np.unique(problem.group)}
            for part, factor in _equation_matrices(dags, max(problem.nodes, len(alike))):
                given = values[part if len(values) > 1 else slice(1), alike]
                noise = np.sqrt(dags.variances[part, None])
                factor /= noise
                errors = np.empty((len(factor), *given.shape[1:]))
                for group, origin in origins.items():
                    nodes = problem.group == group if len(origins) > 1 else slice(None)
                    errors[..., nodes] = (given - origin) @ factor[..., nodes]
                errors -= intercepts[part, None] / noise
                yield alike, part, factor, errors


def _equation_matrices(dags: WeightedDags, width: int) -> Iterator[tuple[slice, np.ndarray]]:
    """I - B as (draw, source, target), for as many draws at once as (width, q) arrays allow."""
    count, nodes = dags.variances.shape
    step = max(1, _VALUES_AT_ONCE // (nodes * width))
    order = np.argsort(dags.dag, kind="stable")
    bounds = np.searchsorted(dags.dag[order], np.arange(0, count + step, step))
    for number, begin in enumerate(range(0, count, step)):
        edge = order[bounds[number] : bounds[number + 1]]
        factor = np.tile(np.eye(nodes), (min(step, count - begin), 1, 1))
        place = dags.dag[edge] - begin, dags.source[edge], dags.target[edge]
        factor[place] = -dags.coefficient[edge]
        yield slice(begin, begin + len(factor)), factor
