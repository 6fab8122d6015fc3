import numpy as np
import pytest
from scipy import integrate, stats

from ngdag_jax.core.errors import InputError
from ngdag_jax.core.packing import unpack
from ngdag_jax.posterior.parameters import coefficients
from ngdag_jax.posterior.parameters.coefficients import edge_coefficients
from ngdag_jax.posterior.parameters.draws import parameter_draws
from tests.exact import make_problem
from tests.posterior.oracle import family_posterior, weak_problem
from tests.runs import exact_run, run_of


def mixture(run, source, target, points):
    """The mean, and the distribution function at `points`, over the kept DAGs with the edge."""
    problem = run.problem
    families = unpack(run.parents)[..., target].reshape(-1, problem.nodes)
    families, visits = np.unique(families[families[:, source]], axis=0, return_counts=True)
    ratio = problem.unit[target] / problem.unit[source]
    variance = np.geomspace(1e-4, 1e4, 2001)
    means, below = [], []
    for family in families:
        law, mean, inverse = family_posterior(problem, target, np.flatnonzero(family))
        slot = family[:source].sum()
        z = (points[:, None] / ratio - mean[slot]) / np.sqrt(variance * inverse[slot, slot])
        below.append(integrate.simpson(stats.norm.cdf(z) * law.pdf(variance), x=variance))
        means.append(mean[slot] * ratio)
    return np.average(means, weights=visits), np.average(below, axis=0, weights=visits)


@pytest.mark.parametrize("intervened", [False, True])
@pytest.mark.parametrize("prior", ["ng", "nig"])
def test_mean_and_interval_match_integration(prior, intervened):
    run = exact_run(weak_problem(prior, intervened))
    sources, targets = np.nonzero(run.edge_probabilities)
    mean, lower, upper = edge_coefficients(run, sources, targets, 0.8)
    assert len(sources) >= 10
    for edge, (source, target) in enumerate(zip(sources, targets, strict=True)):
        expected, below = mixture(run, source, target, np.array([lower[edge], upper[edge]]))
        assert mean[edge] == pytest.approx(expected, rel=1e-9)
        assert below == pytest.approx([0.1, 0.9], abs=1e-4)


@pytest.mark.parametrize("rows", [3, 25, 45, 10**5])
def test_one_dag_gives_students_interval_and_an_unseen_edge_gives_nan(rows):
    data = np.random.default_rng(0).normal(size=(rows, 2))
    run = run_of(make_problem(data, "nig"), np.array([[[[0, 1], [0, 0]]]], bool))
    law, mean, inverse = family_posterior(run.problem, 1, [0])
    shape, scale = law.args[0], law.kwds["scale"]
    student = stats.t(2 * shape, mean[0], np.sqrt(scale / shape * inverse[0, 0]))
    summary = np.array(edge_coefficients(run, [1, 0, 0], [0, 1, 1]))
    assert np.isnan(summary[:, 0]).all()
    assert summary[:, 1] == pytest.approx(
        [mean[0], *student.interval(0.9)], abs=1e-3 * student.std()
    )
    assert summary[:, 2] == pytest.approx(summary[:, 1])
    assert [len(part) for part in edge_coefficients(run, [], [])] == [0, 0, 0]


@pytest.mark.parametrize("level", [0, 1, 90, np.nan, "0.9"])
def test_a_bad_level_is_refused(level):
    with pytest.raises(InputError, match="between 0 and 1"):
        edge_coefficients(exact_run(weak_problem("nig"), draws=2), [0], [1], level)


def test_a_sample_of_the_families_gives_nearly_the_same_answer(monkeypatch):
    random = np.random.default_rng(0)
    data = random.normal(size=(100, 14)).cumsum(axis=1)
    dags = np.triu(random.random((1, 3000, 14, 14)) < 0.3, 1)
    dags[0, :1500] = dags[0, 0]  # a common family must outweigh the many rare ones
    run = run_of(make_problem(data), dags)
    edges = np.arange(13), np.full(13, 13)
    whole = np.array(edge_coefficients(run, *edges))
    monkeypatch.setattr(coefficients, "_MOST_FAMILIES", 100)
    sampled = np.array(edge_coefficients(run, *edges))
    assert (sampled != whole).any()
    drawn = parameter_draws(run, nodes="x13")["coefficients"].values[0, :, :13, 0]
    spread = drawn.std(axis=0, where=drawn != 0)
    np.testing.assert_array_less(np.abs(sampled[0] - whole[0]), 4.5 * spread / np.sqrt(64))
