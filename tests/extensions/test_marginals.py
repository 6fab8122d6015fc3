"""--transform log and --transform rank."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ngdag_jax as ngdag
from ngdag_jax.core.settings import ModelSettings
from ngdag_jax.data.building import build_problem
from ngdag_jax.simulation.equations import draw_rows
from tests import exact
from tests.extensions.calibration import EXTRA_SHAPE, SETTINGS, assert_calibrated, prior_draw

GAUSSIAN = pd.DataFrame(exact.weak_data(3, 40, 1), columns=["a", "b", "c"])
FIXED = {"rate": 1, "edge_prior": 0.5, "sampler": "exact", "seed": 1}
pytestmark = pytest.mark.filterwarnings("ignore::ngdag_jax.DataWarning")


@pytest.mark.parametrize("prior", ["ng", "nig"])
@pytest.mark.parametrize("transform", ["log", "rank"])
def test_the_posterior_is_that_of_the_transformed_table(transform, prior):
    table = np.exp(GAUSSIAN).round(1) + 0.1  # with ties
    wanted = np.log(table) if transform == "log" else stats.norm.ppf(table.rank() / 41)
    problem = exact.make_problem(stats.zscore(np.asarray(wanted), ddof=1), prior)
    post = ngdag.fit(table, transform=transform, prior=prior, **FIXED)
    np.testing.assert_allclose(
        post.edge_probabilities, exact.edge_probabilities(problem), atol=1e-6
    )


def test_predictions_after_logs_are_in_the_datas_units():
    logs, post = ngdag.fit(GAUSSIAN, **FIXED), ngdag.fit(np.exp(GAUSSIAN), transform="log", **FIXED)
    rows = GAUSSIAN.head(3)
    np.testing.assert_allclose(
        post.log_predictive(np.exp(rows)), logs.log_predictive(rows) - rows.sum(axis=1)
    )
    found = post.predict(np.exp(rows), "c", do={"a": np.e})
    wanted = logs.predict(rows, "c", do={"a": 1})
    np.testing.assert_allclose(found[["lower", "upper"]], np.exp(wanted[["lower", "upper"]]))
    deviation = (wanted["upper"] - wanted["lower"]) / (2 * stats.norm.ppf(0.95))
    np.testing.assert_allclose(found["mean"], np.exp(wanted["mean"] + deviation**2 / 2), rtol=0.03)


@pytest.mark.slow
def test_a_rank_fit_resumes_with_its_table_and_scores_rows(tmp_path):
    table = ngdag.simulate(3, 80, transform="rank", seed=1).data
    post = ngdag.fit(table, transform="rank", out=tmp_path, **FIXED)
    again = ngdag.resume(tmp_path, data=table)
    pd.testing.assert_frame_equal(again.check(), post.check())
    assert "normal scores" in " ".join(ngdag.load(tmp_path).summary().split())
    np.testing.assert_allclose(again.log_predictive(table), post.log_predictive(table))


def test_the_warning_of_skew_names_the_flag_that_ends_it():
    table = ngdag.simulate(3, 500, transform="log", seed=1).data
    assert "--transform log" in " ".join(build_problem(table, ModelSettings()).warnings)
    assert not build_problem(table, ModelSettings(transform="log")).warnings


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (GAUSSIAN, {"transform": "log"}, "positive values, and 'a' is -1.37423 in row 2"),
        (GAUSSIAN, {"transform": "sqrt"}, "'log' or 'rank'"),
        (GAUSSIAN.cov(), {"transform": "rank", "covariance_rows": 40}, "--transform.*covariance"),
    ],
)
def test_refusals(table, options, message):
    with pytest.raises(ngdag.InputError, match=message):
        ngdag.fit(table, **options)


@pytest.mark.slow
def test_calibration_on_lognormal_tables():
    rng = np.random.default_rng(1)
    draws = [prior_draw(3, "ng", rng) for _ in range(150)]
    tables = [np.exp(draw_rows(weights, variances, 25, rng)) for _, weights, variances in draws]
    posts = ngdag.fit_many(
        tables, transform="log", shape=3 + EXTRA_SHAPE, sampler="exact", draws=1, seed=1, **SETTINGS
    )
    assert_calibrated([post.edge_probabilities for post in posts], [dag for dag, *_ in draws])


@pytest.mark.slow
def test_calibration_after_ranks():
    """Scores have unit variance, so the tables are those of the prior's draws that nearly do."""
    rng, dags, tables = np.random.default_rng(1), [], []
    while len(dags) < 100:
        dag, weights, variances = prior_draw(3, "nig", rng)
        values = draw_rows(weights, variances, 400, rng)
        if (np.abs(np.log(values.var(axis=0))) < 0.3).all():
            dags.append(dag)
            tables.append(values**3)
    options = SETTINGS | {"prior": "nig", "shape": 3 + EXTRA_SHAPE, "sampler": "exact", "draws": 1}
    posts = ngdag.fit_many(tables, transform="rank", seed=1, **options)
    assert_calibrated([post.edge_probabilities for post in posts], dags)
