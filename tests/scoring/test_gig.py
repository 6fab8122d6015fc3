import itertools

import mpmath
import numpy as np
import pytest
from scipy import integrate, stats

from ngdag_jax.backend.programs import compiled, numerics
from ngdag_jax.models.linear_gaussian.draws import draw_variances
from ngdag_jax.scoring.gig import draw_gig_on_host, gig_quadrature

COUNT = 4096
# (order, a, b) of a node with n rows, prior shape h, residual variance and rate u.
LAWS = [
    (h - n / 2, n * residual / 2, u / 2)
    for n, h, residual, u in itertools.product(
        [3, 4, 68, 10**4, 10**6], [0.5, 2, 7.5], [1e-8, 1, 1e6], [1e-6, 1, 100]
    )
]


def draw(order, a, b, seed, count=COUNT):
    address = np.column_stack([np.arange(count), np.zeros(count)]).astype(np.uint32)
    law = [np.full(count, float(value)) for value in (order, a, b)]
    arguments = np.random.SeedSequence(seed).generate_state(2), address, *law
    with numerics():
        return np.asarray(compiled(draw_variances, arguments)(*arguments))


def draw_on_host(order, a, b, seed):
    law = (np.full(COUNT, float(value)) for value in (order, a, b))
    return draw_gig_on_host(*law, np.random.default_rng(seed))


def integrated_cdf(order, a, b, values):
    """By brute force: the density as it is written, on a grid three times as wide as the draws."""
    logs = np.log(values)
    grid = np.linspace(logs.min() - np.ptp(logs), logs.max() + np.ptp(logs), 20_001)
    log_density = order * grid - a * np.exp(-grid) - b * np.exp(grid)
    mass = integrate.cumulative_trapezoid(np.exp(log_density - log_density.max()), initial=0)
    return np.interp(logs, grid, mass / mass[-1])


@pytest.mark.parametrize("draw", [draw, draw_on_host])
def test_draws_follow_the_density_from_3_rows_to_a_million(draw):
    uniforms = np.array([integrated_cdf(*law, draw(*law, seed)) for seed, law in enumerate(LAWS)])
    each = stats.kstest(uniforms, "uniform", axis=1).pvalue
    assert each.min() > 1e-3 / len(LAWS), LAWS[each.argmin()]
    # Pooled, this sees an error of 0.3% in the distribution function.
    assert stats.kstest(uniforms.ravel(), "uniform").pvalue > 1e-3
    for tail in (uniforms < 1e-3, uniforms > 1 - 1e-3):
        assert stats.binomtest(int(tail.sum()), tail.size, 1e-3).pvalue > 1e-3


@pytest.mark.parametrize("rows", [3, 4, 68, 10**4, 10**6])
def test_draws_match_scipys_sampler(rows):
    for seed, (h, rate) in enumerate([(0.5, 1 / rows), (2, 1), (4.5, 50)]):
        order, a, b = h - rows / 2, 0.3 * rows, rate / 2
        law = stats.geninvgauss(order, 2 * np.sqrt(a * b), scale=np.sqrt(a / b))
        theirs = law.rvs(20_000, random_state=np.random.default_rng(rows + seed))
        assert stats.ks_2samp(draw(order, a, b, rows + seed), theirs).pvalue > 1e-4


@pytest.mark.parametrize("shape", [0.2, 0.5, 2, 40, 5e5])
def test_the_gamma_and_inverse_gamma_limits(shape):
    assert stats.kstest(draw(shape, 0, 3, 1), stats.gamma(shape, scale=1 / 3).cdf).pvalue > 1e-4
    assert stats.kstest(draw(-shape, 3, 0, 2), stats.invgamma(shape, scale=3).cdf).pvalue > 1e-4


def test_bad_parameters_give_nan_and_no_endless_loop():
    assert np.isnan(draw(1, np.nan, 1, 0)).all()


def test_quadrature_gives_the_bessel_integral():
    laws = [law for law in LAWS if abs(law[0]) < 100]
    expected = [
        float(mpmath.log(2 * mpmath.besselk(order, 2 * np.sqrt(a * b)))) + order / 2 * np.log(a / b)
        for order, a, b in laws
    ]
    alone = [gig_quadrature(*np.array(law)[:, None]).log_integral[0] for law in laws]
    np.testing.assert_allclose(alone, expected, rtol=0, atol=1e-4)
