"""The prior of Nazari, Arashi and Sadeghkhani (arXiv:2403.17489): D ~ Gamma(h, rate s0/2).

With ν = h - n/2 and z² = (s1 - s0) s0, the integral over D is 2 (s0/2)^h z^ν K_ν(z) / (Γ(h) s0^ν).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import gammaln

from ngdag_jax.backend import vector_math
from ngdag_jax.backend.indexing import take
from ngdag_jax.core.packing import pad
from ngdag_jax.core.problem import Problem
from ngdag_jax.scoring.bessel import BesselTable, build_table, interpolate
from ngdag_jax.scoring.priors.local_score import LocalScore, VariancePosterior
from ngdag_jax.scoring.regression import (
    SMALLEST_RESIDUAL,
    Regression,
    Statistics,
    posterior_diagonal,
)


class Tables(NamedTuple):
    bessel: BesselTable
    row: Any  # (Q, counts) int32: the row of `bessel` that has each family's order


class NormalGamma(LocalScore):
    @staticmethod
    def prepare(
        problem: Problem, statistics: Statistics, counts: np.ndarray
    ) -> tuple[np.ndarray, Tables]:
        real, diagonal = slice(problem.nodes), np.diag(problem.rate)
        half_shape = statistics.half_shape(counts)
        order = half_shape - statistics.half_rows[real, None]
        constants = half_shape * np.log(diagonal / 2)[:, None] - gammaln(half_shape)
        constants += np.log(2) - order * np.log(diagonal)[:, None]

        # s0 is least when every other node is a parent.
        least = SMALLEST_RESIDUAL * statistics.data_share[real]
        if statistics.prior_rate is not None:
            least = least / (diagonal * np.diag(np.linalg.inv(problem.rate)))
        log_scale = statistics.log_scale[real]
        distinct, row = np.unique(order, return_inverse=True)
        # Whole multiples of the counts, so that similar problems share a compiled program.
        orders = np.resize(distinct, -(-len(distinct) // len(counts)) * len(counts))
        lowest, highest = (log_scale + np.log(least)).min() / 2, log_scale.max() / 2
        if problem.rate_bounds is not None:  # one table serves while the rate is learned
            low, high = np.multiply(problem.rate_bounds, [1, 1.1])
            squares = statistics.data_share[real] * posterior_diagonal(problem)
            lowest = min(lowest, np.log(SMALLEST_RESIDUAL * low * squares.min()) / 2)
            highest = max(highest, np.log(high * (high + squares.max())) / 2)
        bessel = build_table(orders, lowest, highest)
        row = pad(row.reshape(order.shape).astype(np.int32), statistics.blank, len(counts))
        return constants, Tables(bessel, row)

    def log_integral(self, node: jax.Array, count: jax.Array, fit: Regression) -> jax.Array:
        log_scale = take(self.statistics.log_scale, node)
        log_z = (vector_math.log(fit.data_residual) + fit.log_prior_residual + log_scale) / 2
        row = take(self.tables.row, node * self.tables.row.shape[-1] + count)
        half_rows = take(self.statistics.half_rows, node)
        return half_rows * fit.log_prior_residual + interpolate(self.tables.bessel, row, log_z)

    @staticmethod
    def variance_posterior(
        half_shape: float, rows: np.ndarray, prior_residual: np.ndarray, data_residual: np.ndarray
    ) -> VariancePosterior:
        return VariancePosterior(
            order=half_shape - rows / 2,
            # A node whose own rows are all zero would have an improper posterior.
            a=np.where(rows > 0, np.maximum(data_residual / 2, 1e-200), 0.0),
            b=prior_residual / 2,
            log_constant=half_shape * np.log(prior_residual / 2) - gammaln(half_shape),
        )

    @staticmethod
    def score_size(problem: Problem, rate: np.ndarray) -> float:
        """log K falls as -z."""
        squares = np.diagonal(problem.gram, axis1=1, axis2=2).max(axis=0)
        return float((np.sqrt(rate) * np.sqrt(squares)).sum())

    def change_of_constants(
        self, counts: jax.Array, log_rate: jax.Array, log_diagonal: jax.Array
    ) -> jax.Array:
        return self.statistics.half_rows[:, None] * log_rate

    def slopes(
        self, node: jax.Array, count: jax.Array, residual: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """By Laplace's approximation."""
        order = self.statistics.half_shape(count) - take(self.statistics.half_rows, node)
        z_squared = residual * jnp.exp(take(self.statistics.log_scale, node))
        steepness = (jnp.sqrt(order**2 + z_squared) - order) / 2
        return steepness, z_squared / (4 * steepness)
