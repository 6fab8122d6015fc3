import itertools

import jax
import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from ngdag_jax.backend.programs import numerics
from ngdag_jax.scoring.bessel import build_table, interpolate, log_bessel_k
from ngdag_jax.scoring.family import family_scores
from tests.exact import make_problem, node_score, weak_data
from tests.shared_files import shared_file

PRIORS = ["ng", "nig"]


def scores_of(problem, families):
    parents = np.full((len(families), max(8, *(len(p) for _, p in families))), -1)
    for row, (_, members) in zip(parents, families, strict=True):
        row[: len(members)] = members
    return family_scores(problem, np.array([node for node, _ in families]), parents)


def every_family(nodes):
    return [
        (node, parents)
        for node in range(nodes)
        for size in range(nodes)
        for parents in itertools.combinations(np.delete(np.arange(nodes), node), size)
    ]


@pytest.mark.parametrize("prior", PRIORS)
def test_scores_match_the_aml_reference(prior):
    table = pd.read_csv(shared_file("data/leukemia.csv"))
    reference = pd.read_csv(shared_file("reference/aml-node-scores.csv"), keep_default_na=False)
    data, place = (table - table.mean()).to_numpy(), table.columns.get_loc
    settings = reference.groupby(["shape", "rate_diagonal", "rate_off_diagonal"])
    assert len(settings) > 1
    for (shape, diagonal, off_diagonal), rows in settings:
        rate = off_diagonal + (diagonal - off_diagonal) * np.eye(18)
        families = [
            (place(node), [place(name) for name in parents.replace(";", " ").split()])
            for node, parents in zip(rows["node"], rows["parents"], strict=True)
        ]
        found = scores_of(make_problem(data, prior, rate, shape=shape), families)
        np.testing.assert_allclose(found, rows[prior], rtol=0, atol=1e-8)


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("parents", [(), (1,), (0, 1)])
def test_scores_match_numerical_integration(prior, parents):
    data, parents = weak_data(3, 6, seed=1), list(parents)
    rate, shape = np.array([[2, 0.4, -0.3], [0.4, 1, 0.2], [-0.3, 0.2, 1.5]]), 4.5
    inverse = np.linalg.inv(rate[np.ix_(parents, parents)])
    mean = inverse @ rate[parents, 2]
    h, b = (shape + len(parents) - 2) / 2, (rate[2, 2] - rate[2, parents] @ mean) / 2
    of_variance = stats.gamma(h, scale=1 / b) if prior == "ng" else stats.invgamma(h, scale=b)
    spread = np.eye(6) + data[:, parents] @ inverse @ data[:, parents].T

    def density(variance):
        given = stats.multivariate_normal(data[:, parents] @ mean, variance * spread)
        return given.pdf(data[:, 2]) * of_variance.pdf(variance)

    integral, _ = integrate.quad(density, 0, np.inf, epsabs=0, epsrel=1e-11)
    found = scores_of(make_problem(data, prior, rate, shape=shape), [(2, parents)])
    assert found[0] == pytest.approx(np.log(integral), abs=1e-8)


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize(
    ("rows", "unit", "rate"), [(3, 1, 1), (40, 1e4, 1e-3), (40, 1e-3, 1), (700, 1, 50)]
)
def test_scores_match_the_formula_at_extreme_scales(prior, rows, unit, rate):
    problem = make_problem(unit * weak_data(5, rows, seed=2), prior, rate)
    families = every_family(5)[::3]
    expected = [node_score(problem, *family) for family in families]
    np.testing.assert_allclose(scores_of(problem, families), expected, rtol=1e-9, atol=1e-7)


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("rows", [3, 10**3, 10**7])
def test_scores_stay_finite_with_a_duplicated_column(prior, rows):
    data = weak_data(6, min(rows, 50), seed=3)
    data[:, 1] = data[:, 0]
    gram = (data.T @ data * rows / len(data))[None]
    problem = make_problem(data, prior, 1 / rows, gram=gram, rows=np.array([float(rows)]))
    assert np.isfinite(scores_of(problem, every_family(6))).all()


def test_nodes_past_the_first_word_and_large_families_are_scored():
    problem = make_problem(weak_data(130, 60, seed=4))
    families = [(129, (0, 63, 64, 128)), (64, (63, 65)), (3, tuple(range(50, 120)))]
    expected = [node_score(problem, *family) for family in families]
    np.testing.assert_allclose(scores_of(problem, families), expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("order", [0.0, -0.5, 2.25, -33.5, -49.5, -120.5])
def test_log_bessel_k_matches_arbitrary_precision(order):
    z = np.array([1e-8, 0.01, 1.9, 2.1, 30, 1e3])
    expected = [float(mpmath.log(mpmath.besselk(order, value))) for value in z]
    np.testing.assert_allclose(log_bessel_k(np.array(order), z), expected, rtol=1e-11, atol=1e-10)


def test_the_interpolant_matches_tfp():
    orders = np.array([3.0, 0.0, -1.0, -33.5, -500.0, -5e6])
    log_z = np.random.default_rng(0).uniform(-18, 12, (len(orders), 2000))
    rows = np.broadcast_to(np.arange(len(orders), dtype=np.int32)[:, None], log_z.shape)
    with numerics():
        found = np.asarray(jax.jit(interpolate)(build_table(orders, -18, 12), rows, log_z))
    expected = log_bessel_k(orders[:, None], np.exp(log_z)) + orders[:, None] * log_z
    np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-9)
