"""A new prior is one class. This one fixes the law of the noise variance, whatever the parents."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import gammaln

from ngdag_jax.backend.indexing import take
from ngdag_jax.core.packing import pad, unpack
from ngdag_jax.core.priors import PRIORS, PriorEntry
from ngdag_jax.scoring.priors.local_score import LocalScore, VariancePosterior
from ngdag_jax.scoring.regression import posterior_diagonal
from tests import exact
from tests.chains import fit

SHAPE, SCALE = 6.0, 1.5


class FixedInverseGamma(LocalScore):
    @staticmethod
    def prepare(problem, statistics, counts):
        half_rows = statistics.half_rows[: problem.nodes, None] + 0 * counts
        constants = SHAPE * np.log(SCALE) - gammaln(SHAPE) + gammaln(SHAPE + half_rows)
        return constants, pad(posterior_diagonal(problem), statistics.blank)

    def log_integral(self, node, count, fit):
        squares = fit.data_residual * take(self.tables, node)
        return -(SHAPE + take(self.statistics.half_rows, node)) * jnp.log(SCALE + squares / 2)

    @staticmethod
    def variance_posterior(half_shape, rows, prior_residual, data_residual):
        constant = np.full(len(rows), SHAPE * np.log(SCALE) - gammaln(SHAPE))
        return VariancePosterior(-SHAPE - rows / 2, SCALE + data_residual / 2, 0 * rows, constant)


def spread(data, parents):
    return np.eye(len(data)) + data[:, list(parents)] @ data[:, list(parents)].T


@pytest.mark.slow
def test_a_third_score_is_sampled_correctly_and_gets_its_own_parameters(monkeypatch):
    data = exact.weak_data(4, 14, seed=0)

    def student_score(problem, node, parents):
        law = stats.multivariate_t(shape=SCALE / SHAPE * spread(data, parents), df=2 * SHAPE)
        return law.logpdf(data[:, node])

    monkeypatch.setitem(PRIORS, "fixed", PriorEntry("fixed", f"{__name__}:FixedInverseGamma"))
    posterior = fit(
        data, prior="fixed", rate=1, edge_prior=0.5, scale="none", tolerance=0.002, seed=1
    )
    under_normal_gamma = exact.edge_probabilities(exact.make_problem(data))
    monkeypatch.setattr(exact, "node_score", student_score)
    exact.assert_near_exact(posterior, exact.edge_probabilities(exact.make_problem(data)))
    with pytest.raises(AssertionError):
        exact.assert_near_exact(posterior, under_normal_gamma)
    assert "fixed prior" in posterior.summary()

    # Given its graph, each drawn variance has a known law, so these are independent and uniform.
    variances = posterior.parameters()["variances"].to_numpy()[:8, :, 3].ravel()
    parents = unpack(posterior._run.parents)[:8, :, :, 3].reshape(-1, 4)
    squares = np.array(
        [data[:, 3] @ np.linalg.solve(spread(data, np.flatnonzero(p)), data[:, 3]) for p in parents]
    )
    uniform = stats.invgamma.cdf(variances, SHAPE + len(data) / 2, scale=SCALE + squares / 2)
    assert stats.kstest(uniform, "uniform").pvalue > 1e-4
