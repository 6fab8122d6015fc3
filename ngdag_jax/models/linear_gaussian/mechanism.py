"""The posterior of one node's straight line."""

from typing import NamedTuple

import numpy as np

from ngdag_jax.core.dataset import Dataset
from ngdag_jax.core.problem import Problem
from ngdag_jax.core.scales import location_error
from ngdag_jax.models.linear_gaussian.families import condition, draw_on_host
from ngdag_jax.models.mechanism import GaussianNoise


class Line(NamedTuple):
    intercept: np.ndarray  # (draw,)
    coefficients: np.ndarray  # (draw, k)
    deviation: np.ndarray  # (draw,) of the noise


class LinearMechanism(GaussianNoise):
    def __init__(self, problem: Problem, node: int, parents: np.ndarray) -> None:
        self.problem, self.node, self.parents = problem, node, parents

    def draw(self, count: int, random: np.random.Generator) -> Line:
        problem, node = self.problem, np.array([self.node])
        posterior = condition(problem, node, self.parents[None], problem.group[node])
        variance, coefficients = draw_on_host(posterior, np.zeros(count, int), random)
        intercept = random.normal(0, np.sqrt(variance * location_error(problem)[node]))
        return Line(intercept, coefficients, np.sqrt(variance))

    def moments(
        self, parameters: Line, parents: np.ndarray, rows: Dataset
    ) -> tuple[np.ndarray, np.ndarray]:
        intercept, coefficients, deviation = parameters
        return intercept[:, None] + (parents @ coefficients[..., None])[..., 0], deviation[:, None]
