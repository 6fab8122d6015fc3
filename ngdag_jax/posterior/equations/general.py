"""The route that serves any node model: simulating each DAG's mechanisms in turn."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import ndtri

from ngdag_jax.core.dataset import Dataset
from ngdag_jax.core.problem import Problem
from ngdag_jax.core.run import Run
from ngdag_jax.core.scales import location, scaled, standard_deviations
from ngdag_jax.data.columns.latent import truncated_normal
from ngdag_jax.models.linear_gaussian.families import find_families, kept_dags
from ngdag_jax.models.mechanism import Mechanism
from ngdag_jax.models.node_model import node_model
from ngdag_jax.posterior.parameters.intervals import log_normal_mass
from ngdag_jax.posterior.parameters.weighted_dags import WeightedDags

_NOISES = ndtri((np.arange(64) + 0.5) / 64)  # over which an equation's mean is taken
_NOISES /= _NOISES.std()
_VALUES_AT_ONCE = 2**23

# From sources to their (draw, variable, horizon, source) effects, in the units of the values.
Responses = Callable[[np.ndarray], np.ndarray]


class Conditioned(NamedTuple):
    """Some rows under each draw. Arrays are (draw, row), on the scale of `Dataset.values`."""

    # Of the cells that were observed and not set. Where cells are simulated, its exponential is
    # an unbiased estimate, and the importance weight of the rest.
    log_density: np.ndarray
    values: np.ndarray  # (draw, row, wanted) with a draw in each cell that is not known
    mean: np.ndarray  # the last wanted cell was drawn from this normal law, perhaps a point
    deviation: np.ndarray


class _Equation(NamedTuple):
    node: int
    parents: np.ndarray
    draws: np.ndarray  # those in which the node has these parents
    mechanism: Mechanism
    parameters: Any


@dataclass
class EquationDraws:
    """A draw of every node's parameters, for each of the kept DAGs with these numbers."""

    run: Run
    numbers: np.ndarray
    nodes: np.ndarray  # those that `lines` covers
    random: np.random.Generator

    @property
    def problem(self) -> Problem:
        return self.run.problem

    def lines(self) -> WeightedDags:
        """Each equation's coefficients, and the variance of its noise at its parents' means.

        A coefficient is the slope from one standard deviation below its source's mean to one
        above, with the other parents at their means.
        """
        problem, unit = self.problem, self.problem.unit
        spread, edges = standard_deviations(problem) / unit, []
        variances = np.ones((len(self.numbers), problem.nodes))
        for node, parents, draws, mechanism, parameters in self._equations:
            size = len(parents)
            rows = self._typical((2 * size + 1) * len(_NOISES))
            centre = scaled(problem, rows, problem.group[node])[0, parents]
            steps = np.vstack([np.eye(size), -np.eye(size), np.zeros((1, size))]) * spread[parents]
            points = (centre + steps).repeat(len(_NOISES), axis=0)[None]
            found = mechanism.simulate(parameters, points, np.tile(_NOISES, (1, len(steps))), rows)
            found = found.reshape(len(draws), len(steps), -1)
            mean = found.mean(axis=2)
            slopes = (mean[:, :size] - mean[:, size:-1]) / (2 * spread[parents])
            variances[draws, node] = found[:, -1].var(axis=1) * unit[node] ** 2
            slopes = (slopes * unit[node] / unit[parents]).ravel()
            ends = draws.repeat(size), np.tile(parents, len(draws)), np.full(len(slopes), node)
            edges.append((*ends, slopes, slopes))
        joined = map(np.concatenate, zip(*edges, strict=True))
        return WeightedDags(variances[:, self.nodes], *joined)

    def responses(self, held: np.ndarray, horizon: int) -> Responses:
        """The slope of each mean, from one standard deviation below the source's mean to one above.

        The source and the `held` variables are set once, the latter to their means.
        """
        problem, now, count = self.problem, self.problem.variables, len(self.numbers)
        rows, spread = self._typical(len(_NOISES)), standard_deviations(problem)

        def respond(source: int) -> Iterator[np.ndarray]:
            pair = np.tile(rows.values, (2, count, 1, 1))
            pair[..., source] += spread[source] * np.array([-1, 1])[:, None, None]
            is_set = rows.intervened | np.isin(np.arange(problem.nodes), [source, *held])
            for _ in range(horizon + 1):
                # The same evenly spread noises on both sides, so that most of their error cancels.
                noise = self.random.permuted(np.tile(_NOISES[:, None], (count, 1, now)), axis=1)
                for values in pair:
                    self._simulate(rows, values, ~is_set, noise)
                yield (pair[1] - pair[0])[..., :now].mean(axis=1) / (2 * spread[source])
                pair[..., now:], is_set = pair[..., :-now].copy(), rows.intervened

        return lambda sources: np.stack([np.dstack([*respond(j)]) for j in sources], axis=3)

    def conditioned(self, rows: Dataset, values: np.ndarray, wanted: np.ndarray) -> Conditioned:
        """Likelihood weighting, of (draw or 1, row, q) values that are NaN where not known."""
        hidden = np.isnan(values[0])
        log_density = np.zeros((len(self.numbers), len(hidden)))
        found = np.empty((*log_density.shape, len(wanted)))
        for part in blocks(len(hidden), len(self.numbers) * self.problem.nodes, _VALUES_AT_ONCE):
            own = np.broadcast_to(values[:, part], (len(found), *hidden[part].shape)).copy()
            noise = self.random.normal(size=own.shape)
            log_density[:, part] = self._simulate(rows.take(part), own, hidden[part], noise, True)
            found[:, part] = own[..., wanted]
        last = found[..., -1] if len(wanted) else log_density
        return Conditioned(log_density, found, last, np.zeros_like(last))

    def _simulate(
        self,
        rows: Dataset,
        values: np.ndarray,
        hidden: np.ndarray,
        noise: np.ndarray,
        weigh: bool = False,
    ) -> np.ndarray:
        """Fill the (row, q) hidden cells of (draw, row, q) values, and weigh the other cells."""
        problem, unit, log_weight = self.problem, self.problem.unit, np.zeros(values.shape[:2])
        origins = [location(problem, rows, group) for group in range(len(problem.rows))]
        is_observed, every = weigh & ~hidden & ~rows.intervened, np.arange(len(hidden))
        is_bounded = hidden & rows.bounded()
        for node, parents, draws, mechanism, parameters in self._in_order:
            origin = origins[problem.group[node]]
            given = (values[np.ix_(draws, every, parents)] - origin[:, parents]) / unit[parents]
            own, drawn = (
                (values[draws, :, node] - origin[:, node]) / unit[node],
                noise[draws, :, node],
            )
            if len(at := np.flatnonzero(is_bounded[:, node])):
                assert rows.bounds is not None
                low, high = (
                    mechanism.residuals(parameters, given[:, at], end[None], rows.take(at))
                    for end in (rows.bounds[:, at, node] - origin[at, node]) / unit[node]
                )
                drawn[:, at] = truncated_normal(0.0, 1.0, low, high, self.random)
                log_weight[np.ix_(draws, at)] += log_normal_mass(low, high)
            if hidden[:, node].any():
                own = np.where(
                    hidden[:, node], mechanism.simulate(parameters, given, drawn, rows), own
                )
                values[draws, :, node] = origin[:, node] + own * unit[node]
            if is_observed[:, node].any():
                term = mechanism.log_density(parameters, given, own, rows) - np.log(unit[node])
                log_weight[draws] += np.where(is_observed[:, node], term, 0.0)
        return log_weight

    @cached_property
    def _equations(self) -> list[_Equation]:
        return list(_drawn_equations(self.run, self.numbers, self.random))

    @cached_property
    def _in_order(self) -> list[_Equation]:
        """Split by depth, so that in every draw a node comes after its parents."""
        depth = np.zeros((len(self.numbers), self.problem.nodes), int)
        total = -1
        while total < (total := depth.sum()):
            for node, parents, draws, *_ in self._equations:
                depth[draws, node] = depth[draws][:, parents].max(axis=1, initial=-1) + 1
        steps = []
        for each in self._equations:
            own = depth[each.draws, each.node]
            for level in np.unique(own):
                part = jax.tree.map(lambda leaf, at=own == level: leaf[at], each.parameters)
                steps.append(
                    (level, each._replace(draws=each.draws[own == level], parameters=part))
                )
        return [step for _, step in sorted(steps, key=lambda pair: pair[0])]

    def _typical(self, count: int) -> Dataset:
        """So many rows at the variables' means."""
        problem, shape = self.problem, (count, self.problem.nodes)
        rows = Dataset(
            problem.columns,
            np.arange(count),
            np.zeros(shape),
            np.zeros((count, len(problem.covariates))),
            np.broadcast_to(np.arange(problem.nodes) >= problem.variables, shape),
        )
        group = int(problem.rows.argmax())
        values = location(problem, rows, group)
        if problem.settings.get("scale") == "none" and problem.dataset is not None:
            values += np.nanmean(scaled(problem, problem.dataset, group), axis=0)
        return replace(rows, values=values)


def _drawn_equations(
    run: Run, numbers: np.ndarray, random: np.random.Generator
) -> Iterator[_Equation]:
    """Each distinct family of these kept DAGs, with a draw of its parameters for each of them."""
    problem = run.problem
    model = node_model(problem)
    families = find_families(kept_dags(run)[numbers], np.arange(problem.variables))
    for family, (node, size, start) in enumerate(zip(*families[:3], strict=True)):
        parents = families.parents[start : start + size]
        draws = np.flatnonzero(families.of_dag[:, node] == family)
        mechanism = model.mechanism(int(node), parents)
        yield _Equation(node, parents, draws, mechanism, mechanism.draw(len(draws), random))


def blocks(rows: int, width: int, most: int = 2**21) -> list[np.ndarray]:
    """The positions of the rows, in parts for which (width, row) arrays stay small."""
    return np.array_split(np.arange(rows), min(rows, -(-rows * width // most)))
