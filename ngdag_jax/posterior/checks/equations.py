"""Checking each variable's equation on its parents in the MAP DAG."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from ngdag_jax.core.checks import CHECKS, Checks
from ngdag_jax.core.dataset import Dataset
from ngdag_jax.core.packing import unpack
from ngdag_jax.core.problem import Problem
from ngdag_jax.core.run import Run
from ngdag_jax.core.scales import node_rows
from ngdag_jax.models.environments.changes import group_means
from ngdag_jax.models.node_model import node_model
from ngdag_jax.posterior.checks import departures
from ngdag_jax.posterior.checks.departures import Departure, Terms, bounded, curves, orthonormal
from ngdag_jax.posterior.equations.routes import is_one_line, spread_equations
from ngdag_jax.posterior.prediction.filtering import MOST_COMPLETED_ROWS, completed
from ngdag_jax.posterior.structure.graphs import ancestor_probabilities

# The chance of any flag on data from the model, shared among all checks of all variables.
FALSE_ALARMS = 0.025
# The least departure that is flagged, however many rows make it significant.
LEAST_SIZE = np.array([0.02, 1.5, 1.0, 0.2])
# Terms are fitted on so many evenly spaced rows, which show the least size beyond any doubt.
MOST_ROWS = 20_000
_DRAWS = 32
_VALUES_AT_ONCE = 2**23

# An adjacency is robust to a failed check if, allowing for the misfit, it keeps this much.
_LEAST_SHARE = 0.1  # of its target's residual variance
_LEAST_SCORE = 5.0  # standard errors


def check_equations(run: Run, rows: Dataset) -> Checks:
    """Make every check. A variable is judged where it was not set.

    Unknown cells get one draw from their posterior. If the model is right, the table so completed
    is itself a sample from it, and the tests keep their level.
    """
    problem, dag = run.problem, unpack(run.best_parents)
    if np.isnan(rows.values).any():
        rows = completed(spread_equations(run, _DRAWS), rows.spread(MOST_COMPLETED_ROWS))
    descends = ancestor_probabilities(run.best_parents) > 0
    found = np.full((3, len(CHECKS), problem.nodes), np.array(Departure())[:, None, None])
    is_static = np.isin(problem.names, problem.settings.get("static", []))  # and so taken as given
    for nodes, sample in _samples(problem, rows, np.flatnonzero(~is_static)):
        for node in nodes:
            # Only a variable that does not descend from this one is independent of its noise.
            others, parents = ~(descends[node] | dag[:, node]), np.flatnonzero(dag[:, node])
            others[node] = False
            noise = _noise(run, sample, node, parents)
            found[:, :, node] = np.transpose(
                sample.departures(node, noise, parents, np.flatnonzero(others))
            )
    size, p_value, related = found
    flagged = (p_value < FALSE_ALARMS / size.size) & (np.abs(size) >= LEAST_SIZE[:, None])

    failed = flagged.any(axis=0)
    exposed = dag & (failed | failed[:, None])
    robust = np.zeros_like(dag)
    for nodes, sample in _samples(problem, rows, np.flatnonzero(exposed.any(axis=0))):
        for node in nodes:
            for source in np.flatnonzero(exposed[:, node]).tolist():
                robust[source, node] = sample.is_robust(source, node, dag)
    return Checks(size, p_value, flagged, related.astype(np.int64), robust | robust.T)


def _noise(run: Run, sample: "_Sample", node: int, parents: np.ndarray) -> np.ndarray:
    """The node's residuals, but for a line in its parents, which the checks fit themselves."""
    if is_one_line(run.problem):
        return sample.values[:, node]
    random = np.random.default_rng([run.settings["seed"], node])
    problem, mean = run.problem, sample.mean
    if run.completed_sums is not None:  # the problem's own are those of a rough completion
        problem = replace(problem, environment_sums=run.completed_sums.mean(axis=(0, 1)))
        mean = mean + (group_means(run.problem) - group_means(problem))[problem.group[node]]
    mechanism = node_model(problem).mechanism(node, parents)
    values = sample.values[:, [*parents, node]][None] + mean[[*parents, node]]
    count = np.clip(_VALUES_AT_ONCE // values.size, 1, _DRAWS)
    parameters = mechanism.draw(count, random)
    noise = mechanism.residuals(parameters, values[..., :-1], values[..., -1], sample.rows)
    return noise.mean(axis=0) - noise.mean()


def _samples(
    problem: Problem, rows: Dataset, chosen: np.ndarray
) -> Iterator[tuple[list[int], "_Sample"]]:
    """The chosen nodes that share their rows, with those rows."""
    marks = np.packbits(rows.intervened, axis=0).T if rows.intervened.any() else None
    alike: dict[tuple[int, bytes], list[int]] = {}
    for node in chosen:
        key = problem.group[node], b"" if marks is None else marks[node].tobytes()
        alike.setdefault(key, []).append(node)
    for nodes in alike.values():
        if (~rows.intervened[:, nodes[0]]).sum() > 2:
            yield nodes, _Sample(*node_rows(problem, rows, nodes[0]))


class _Sample:
    def __init__(self, values: np.ndarray, rows: Dataset) -> None:
        self.rows, self.mean = rows, values.mean(axis=0)
        self.values = np.asfortranarray(values)
        self.values -= self.mean
        count = min(len(values), MOST_ROWS)
        self.spaced = np.arange(count) * len(values) // count
        self.few = np.asfortranarray(self.values[self.spaced])
        self.scores = bounded(self.few)
        self.squares = self.scores * self.scores

    @cached_property
    def sorted_by(self) -> list[int]:
        """The variables that never fall, or never rise, from row to row."""
        steps = np.diff(self.few, axis=0)
        return np.flatnonzero((steps >= 0).all(axis=0) | (steps <= 0).all(axis=0)).tolist()

    def departures(
        self, node: int, noise: np.ndarray, parents: np.ndarray, others: np.ndarray
    ) -> list[Departure]:
        residual, weights = self._regression(self.values[:, node], parents)
        if residual @ residual <= 1e-14 * (self.values[:, node] @ self.values[:, node]):
            return [Departure()] * len(CHECKS)  # an exact sum of its parents has no noise to check
        if not np.may_share_memory(noise, self.values):
            residual = self._regression(noise, parents)[0]
        parents = parents[np.argsort(-np.abs(weights) * self.few[:, parents].std(axis=0))]
        linear = self._basis(self.few[:, parents])
        few = noise[self.spaced] - linear @ (linear.T @ noise[self.spaced])
        squares = Terms(self.squares[:, others], others)
        spread = Terms.joined(*(Terms(f[:, parents], parents) for f in (self.scores, self.squares)))
        if len(parents) > 1:
            fitted = bounded(linear @ (linear.T @ self.few[:, [node]]))
            spread = Terms.joined(spread, Terms(fitted * fitted, np.array([-1])))
        outside = Terms.joined(Terms(self.scores[:, others], others), squares)
        return [
            departures.curvature(few, linear, curves(self.scores, parents), squares),
            departures.changing_variance(few, spread, outside),
            departures.heavy_tails(residual, len(residual) - len(parents) - 1),
            self._dependence(node, parents, residual),
        ]

    def is_robust(self, source: int, node: int, dag: np.ndarray) -> bool:
        """Whether an edge stays strong beside curves in the other parents of both its ends.

        It is tried with their common children too, since a misfit can turn a cause into one.
        """
        parents, children = dag[:, node] | dag[:, source], dag[node] & dag[source]
        parents[source] = False
        tried = [parents, parents | children] if children.any() else [parents]
        return all(self._stays_strong(source, node, np.flatnonzero(rest)) for rest in tried)

    def _stays_strong(self, source: int, node: int, chosen: np.ndarray) -> bool:
        """The standard error allows for changing variance, outliers and runs of dependent rows."""
        basis = self._basis(self.few[:, chosen], curves(self.scores, chosen).columns)
        pair = self.few[:, [source, node]]
        cause, response = (pair - basis @ (basis.T @ pair)).T
        rows, size, product = len(cause), cause @ cause, cause @ response
        if product**2 <= _LEAST_SHARE * size * (response @ response):
            return False
        leverage = np.vecdot(basis, basis) + cause * cause / size
        terms = cause * (response - product / size * cause) / np.maximum(1 - leverage, 1e-7)
        runs = np.add.reduceat(terms, np.arange(0, rows, round(np.sqrt(rows))))
        return bool(product**2 > _LEAST_SCORE**2 * max(terms @ terms, runs @ runs))

    def _dependence(self, node: int, parents: np.ndarray, residual: np.ndarray) -> Departure:
        # Independent rows that were sorted by a variable are still independent given it.
        if keys := self.sorted_by[:1]:
            if node in keys:
                return Departure()
            residual = self._regression(residual, np.union1d(parents, keys))[0]
        # Taking out the means of small batches makes neighbouring rows correlate negatively.
        return departures.serial_dependence(
            residual, two_sided=not self.rows.covariates.size and self.rows.environment is None
        )

    def _regression(
        self, response: np.ndarray, parents: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        design = self.values[:, parents]
        norms = np.maximum(np.sqrt(np.einsum("ij,ij->j", design, design)), 1e-150)
        gram = design.T @ design / np.outer(norms, norms)
        weights = np.linalg.lstsq(gram, response @ design / norms)[0] / norms
        return response - design @ weights, weights

    def _basis(self, *columns: np.ndarray) -> np.ndarray:
        return orthonormal(np.hstack([np.ones((len(self.few), 1)), *columns]))
