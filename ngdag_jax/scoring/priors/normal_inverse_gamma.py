"""The conjugate prior, D ~ InvGamma(h, s0/2), which gives equivalent DAGs one score.

The integral over D is (s0/2)^h Γ(h + n/2) / (Γ(h) (s1/2)^(h + n/2)).
"""

import jax
import numpy as np
from scipy.special import gammaln

from ngdag_jax.backend import vector_math
from ngdag_jax.backend.indexing import take
from ngdag_jax.core.problem import Problem
from ngdag_jax.scoring.priors.local_score import LocalScore, VariancePosterior
from ngdag_jax.scoring.regression import Regression, Statistics, posterior_diagonal


class NormalInverseGamma(LocalScore):
    @staticmethod
    def prepare(
        problem: Problem, statistics: Statistics, counts: np.ndarray
    ) -> tuple[np.ndarray, None]:
        half_shape = statistics.half_shape(counts)
        power = half_shape + statistics.half_rows[: problem.nodes, None]
        constants = half_shape * np.log(np.diag(problem.rate) / 2)[:, None] - gammaln(half_shape)
        constants += gammaln(power) - power * np.log(posterior_diagonal(problem) / 2)[:, None]
        return constants, None

    def log_integral(self, node: jax.Array, count: jax.Array, fit: Regression) -> jax.Array:
        half_shape = self.statistics.half_shape(count)
        power = half_shape + take(self.statistics.half_rows, node)
        return half_shape * fit.log_prior_residual - power * vector_math.log(fit.residual)

    @staticmethod
    def variance_posterior(
        half_shape: float, rows: np.ndarray, prior_residual: np.ndarray, data_residual: np.ndarray
    ) -> VariancePosterior:
        return VariancePosterior(
            order=-half_shape - rows / 2,
            a=(prior_residual + data_residual) / 2,
            b=np.zeros(len(rows)),
            log_constant=half_shape * np.log(prior_residual / 2) - gammaln(half_shape),
        )

    def change_of_constants(
        self, counts: jax.Array, log_rate: jax.Array, log_diagonal: jax.Array
    ) -> jax.Array:
        half_shape = self.statistics.half_shape(counts)
        power = half_shape + self.statistics.half_rows[:, None]
        return half_shape * log_rate - power * log_diagonal
