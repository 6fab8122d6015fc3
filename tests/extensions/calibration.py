"""Draws from the model's own prior, and the test that a posterior is calibrated on them."""

import numpy as np

from ngdag_jax.simulation.equations import prior_parameters
from tests.exact import all_dags

EXTRA_SHAPE, RATE = 6, 4.0
# With even odds on every edge, all DAGs are equally likely.
SETTINGS = {"rate": RATE, "edge_prior": 0.5, "scale": "none"}


def prior_draw(nodes, prior, rng, sources=0):
    """A DAG, coefficients and variances. Further `sources` come last, and have no parents."""
    dag = np.zeros((nodes + sources,) * 2, bool)
    dag[:nodes, :nodes] = rng.choice(all_dags(nodes))
    dag[nodes:, :nodes] = rng.random((sources, nodes)) < 0.5
    return dag, *prior_parameters(dag, prior, len(dag) + EXTRA_SHAPE, RATE, rng)


def assert_calibrated(probabilities, truths, gain=0.85):
    """Neither too high or low on average, nor too sure or unsure. Replicates are independent."""
    chance, truth = (np.reshape(each, (len(each), -1)) for each in (probabilities, truths))
    surprise = truth - chance
    for statistic in (surprise.sum(axis=1), (surprise * (chance - 0.5)).sum(axis=1)):
        assert abs(statistic.mean()) < 4 * statistic.std(ddof=1) / np.sqrt(len(statistic))
    # The prior alone would be calibrated too.
    assert np.square(surprise).mean() < gain * truth.var(axis=0).mean()
