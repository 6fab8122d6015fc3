"""Simulation-based calibration: with the truth drawn from the prior, probabilities are frequencies.

Each check averages one number per replicate, so its standard error needs no independence
between the edges or nodes of a replicate.
"""

import warnings
from typing import NamedTuple

import numpy as np
import pytest

from ngdag_jax.core.errors import DataWarning
from ngdag_jax.fitting import fit_many
from ngdag_jax.posterior.parameters.coefficients import edge_coefficients
from ngdag_jax.posterior.parameters.draws import parameter_draws
from ngdag_jax.posterior.parameters.effects import effects
from tests.exact import all_dags
from tests.posterior.oracle import assert_mean

pytestmark = pytest.mark.slow
NODES, ROWS, REPLICATES = 4, 12, 300
SHAPE, EDGE_PRIOR = 8.0, 0.4
RATE = 2 * np.eye(NODES) + 0.5


class Truth(NamedTuple):
    coefficients: np.ndarray
    variances: np.ndarray
    totals: np.ndarray
    data: np.ndarray


def draw_truth(prior, random):
    dags = all_dags(NODES)
    weights = (EDGE_PRIOR / (1 - EDGE_PRIOR)) ** dags.sum(axis=(1, 2))
    dag = random.choice(dags, p=weights / weights.sum())
    coefficients, variances = np.zeros((NODES, NODES)), np.zeros(NODES)
    for node in range(NODES):
        parents = np.flatnonzero(dag[:, node])
        inverse = np.linalg.inv(RATE[np.ix_(parents, parents)])
        mean = inverse @ RATE[parents, node]
        rate = (RATE[node, node] - RATE[node, parents] @ mean) / 2
        gamma = random.gamma((SHAPE + len(parents) - NODES + 1) / 2, 1 / rate)
        variances[node] = gamma if prior == "ng" else 1 / gamma
        noise = np.linalg.cholesky(inverse) @ random.normal(size=len(parents))
        coefficients[parents, node] = mean + np.sqrt(variances[node]) * noise
    totals = sum(np.linalg.matrix_power(coefficients, length) for length in range(NODES))
    data = random.normal(size=(ROWS, NODES)) * np.sqrt(variances) @ totals
    return Truth(coefficients, variances, totals, data)


def fit_all(datasets, prior):
    model = {"prior": prior, "shape": SHAPE, "rate": RATE, "edge_prior": EDGE_PRIOR}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # a dozen rows can look skewed by chance
        posteriors = fit_many(
            datasets, **model, scale="none", chains=4, draws=250, tolerance=0.05, seed=1
        )
    return [posterior._run for posterior in posteriors]


@pytest.fixture(scope="module", params=["ng", "nig"])
def replicates(request):
    random = np.random.default_rng(0)
    truths = [draw_truth(request.param, random) for _ in range(REPLICATES)]
    return list(zip(truths, fit_all([t.data for t in truths], request.param), strict=True))


def assert_calibrated(happened, probability):
    """In each third of the scale, (replicate, event) events happen as often as was stated."""
    thirds = np.digitize(probability, [1 / 3, 2 / 3])[..., None] == np.arange(3)
    assert_mean(((happened - probability)[..., None] * thirds).sum(axis=1), 0)


def assert_five_percent(missed, counted=True):
    """Of the (replicate, ..., end) interval ends that are counted, the truth is beyond 5%."""
    assert_mean(((np.array(missed) - 0.05) * counted).sum(axis=1), 0)


def test_edge_probabilities_are_calibrated(replicates):
    present = np.array([truth.coefficients.ravel() != 0 for truth, _ in replicates])
    assert_calibrated(present, np.array([run.edge_probabilities.ravel() for _, run in replicates]))


def test_variance_intervals_cover(replicates):
    missed = []
    for truth, run in replicates:
        lower, upper = np.quantile(parameter_draws(run)["variances"], [0.05, 0.95], axis=(0, 1))
        missed.append(np.column_stack([truth.variances < lower, truth.variances > upper]))
    assert_five_percent(missed)


def test_coefficient_intervals_cover_given_the_edge(replicates):
    missed, counted = [], []
    for truth, run in replicates:
        _, lower, upper = edge_coefficients(run, *np.indices((NODES, NODES)).reshape(2, -1))
        value = truth.coefficients.ravel()
        missed.append(np.column_stack([value < lower, value > upper]))
        counted.append(((value != 0) & np.isfinite(lower))[:, None])
    assert_five_percent(missed, np.array(counted))


def test_effects_are_calibrated_and_their_intervals_cover(replicates):
    tables = [effects(run, run.problem.names[0]) for _, run in replicates]
    value = np.array([truth.totals[0, 1:] for truth, _ in replicates])
    assert_calibrated(value != 0, np.array([table["probability_nonzero"] for table in tables]))
    ends = np.array([table[["lower", "upper"]] for table in tables])
    missed = np.stack([value < ends[..., 0], value > ends[..., 1]], axis=-1)
    # An end that falls on the atom at zero leaves less than 5% beyond it.
    assert_five_percent(missed, ends != 0)
    assert missed.sum(axis=-1).mean() < 0.1
