import dataclasses

import jax
import numpy as np
import pytest
import xarray as xr
from scipy import stats

from ngdag_jax.core.errors import InputError
from ngdag_jax.core.packing import pack, unpack
from ngdag_jax.posterior.equations import routes
from ngdag_jax.posterior.parameters.coefficients import edge_coefficients
from ngdag_jax.posterior.parameters.draws import parameter_draws
from ngdag_jax.posterior.parameters.effects import effects
from ngdag_jax.storage.netcdf import read_run, write_run
from tests.exact import make_problem
from tests.posterior.oracle import (
    assert_mean,
    average,
    family_posterior,
    means_given_dags,
    weak_problem,
)
from tests.runs import exact_run, run_of


@pytest.fixture(scope="module")
def run():
    return exact_run(weak_problem("ng"), chains=3, draws=40)


def repeated(problem, dag, draws):
    return run_of(problem, np.broadcast_to(dag, (1, draws, *dag.shape)))


@pytest.mark.parametrize("intervened", [False, True])
@pytest.mark.parametrize("prior", ["ng", "nig"])
def test_posterior_means_match_enumeration(prior, intervened):
    problem = weak_problem(prior, intervened)
    run = exact_run(problem, chains=1, draws=30_000)
    drawn = parameter_draws(run)
    coefficients, variances = means_given_dags(problem)
    assert_mean(drawn["coefficients"].values[0], average(problem, coefficients))
    assert_mean(drawn["variances"].values[0], average(problem, variances))
    np.testing.assert_array_equal(drawn["coefficients"] != 0, unpack(run.parents))


@pytest.mark.parametrize("prior", ["ng", "nig"])
def test_the_joint_law_given_a_dag(prior):
    problem = weak_problem(prior, intervened=True)
    dag = np.triu(np.ones((4, 4), bool), 1)
    drawn = parameter_draws(repeated(problem, dag, 10_000)).isel(chain=0)
    variances = drawn["variances"].values / problem.unit**2
    coefficients = drawn["coefficients"].values * problem.unit[:, None] / problem.unit
    normals = []
    for node in range(4):
        law, mean, inverse = family_posterior(problem, node, np.arange(node))
        theirs = law.rvs(50_000, random_state=np.random.default_rng(node))
        assert stats.ks_2samp(variances[:, node], theirs).pvalue > 1e-4
        normals.append(stats.norm.ppf(stats.rankdata(variances[:, node]) / 10_001))
        deviation = (coefficients[:, :node, node] - mean) / np.sqrt(variances[:, node, None])
        normals.extend(np.linalg.solve(np.linalg.cholesky(inverse), deviation.T))
    normals = np.transpose(normals)
    assert stats.kstest(normals, "norm").pvalue.min() > 1e-4
    assert_mean(normals[:, :, None] * normals[:, None, :], np.eye(10))


def test_covariance_and_precision_follow_from_the_same_draws(run):
    drawn = parameter_draws(run, covariance=True, precision=True)
    assert drawn["coefficients"].dims == ("chain", "draw", "source", "target")
    assert drawn["variances"].dims == ("chain", "draw", "node")
    assert drawn["variances"].dtype == np.float64
    assert not jax.config.jax_enable_x64
    unit = run.problem.unit
    factor = np.eye(4) - drawn["coefficients"].values * unit[:, None] / unit
    precision = factor / (drawn["variances"].values / unit**2)[:, :, None, :] @ factor.mT
    units = np.outer(unit, unit)
    np.testing.assert_allclose(drawn["precision"] * units, precision, atol=1e-10)
    np.testing.assert_allclose(drawn["covariance"] / units, np.linalg.inv(precision), atol=1e-10)


@pytest.mark.parametrize("matrices", [False, True])
@pytest.mark.parametrize(
    ("draws", "positions"),
    [(4, [0, 10, 20, 30]), (999, range(40)), (slice(-2, None), [38, 39]), ([7, 3], [7, 3])],
)
def test_a_selection_is_that_part_of_the_whole(run, draws, positions, matrices, monkeypatch):
    options = {"covariance": matrices, "precision": matrices}
    whole = parameter_draws(run, **options)
    monkeypatch.setattr(routes, "_VALUES_AT_ONCE", 1000)
    nodes = ["x2", "x0"]
    part = parameter_draws(run, draws=draws, nodes=nodes, **options)
    axes = ["node", "target", *(["row", "column"] if matrices else [])]
    expected = whole.sel(dict.fromkeys(axes, nodes)).sel(draw=list(positions))
    xr.testing.assert_allclose(part, expected, rtol=1e-12, atol=0)


def test_the_seed_alone_decides_the_draws(run, tmp_path):
    write_run(run, tmp_path / "posterior.nc")
    drawn = parameter_draws(run)
    xr.testing.assert_identical(parameter_draws(read_run(tmp_path / "posterior.nc")), drawn)
    other = parameter_draws(dataclasses.replace(run, settings={"seed": 2**40}))
    assert (other["variances"] != drawn["variances"]).all()


@pytest.mark.parametrize("draws", [0, -1, True, 2.5, "10", [], [40], [[1]], slice(50, 60)])
def test_bad_draws_are_refused(run, draws):
    with pytest.raises(InputError, match="positions from 0 to 39"):
        parameter_draws(run, draws=draws)


@pytest.mark.parametrize("prior", ["ng", "nig"])
@pytest.mark.parametrize(("rows", "size"), [(3, 1.0), (200, 1.0), (200, 1e9)])
def test_few_rows_and_dependent_columns_stay_finite(prior, rows, size):
    data = np.random.default_rng(0).normal(size=(rows, 20)) * size
    data[:, 1], data[:, 4] = data[:, 0], data[:, 2] - data[:, 3]
    dag = np.triu(np.ones((20, 20), bool), 1)
    run = repeated(make_problem(data, prior, rate=1e-3), dag, 20)
    drawn = parameter_draws(run, covariance=True, precision=True)
    assert all(np.isfinite(values).all() for values in drawn.values())
    assert (drawn["variances"] > 0).all()
    mean, lower, upper = edge_coefficients(run, *np.nonzero(dag))
    assert (lower <= upper).all()
    assert mean[0] == pytest.approx(1, abs=0.05)  # the copied column


def test_a_thousand_variables_need_a_selection():
    random = np.random.default_rng(0)
    data = random.normal(size=(300, 1000))
    data[:, 999] = 2 * data[:, 998] + 0.1 * data[:, 999]
    dag = np.eye(1000, k=1, dtype=bool) & (np.arange(1000) % 10 > 0)
    run = dataclasses.replace(
        repeated(make_problem(data), dag, 1),
        parents=np.broadcast_to(pack(dag), (2, 150, 1000, 16)),
        log_posterior=np.zeros((2, 150)),
    )
    with pytest.raises(InputError, match=r"2\.2 GiB.*nodes=.*draws=134 fits"):
        parameter_draws(run)
    drawn = parameter_draws(run, nodes="x999", covariance=True)
    slope = family_posterior(run.problem, 999, [998])[1][0]
    assert_mean(drawn["coefficients"].sel(source="x998").values.ravel(), slope)
    assert effects(run, "x998", "x999")["mean"].item() == pytest.approx(slope)
