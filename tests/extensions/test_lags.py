"""--lags and --series."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ngdag_jax as ngdag
from ngdag_jax.core.settings import ModelSettings
from ngdag_jax.data.building import build_problem
from tests import exact
from tests.extensions.calibration import EXTRA_SHAPE, SETTINGS, assert_calibrated, prior_draw
from tests.shared_files import shared_file

PANEL = ngdag.simulate(2, 36, lags=1, series=3, coefficients="weak", seed=3).data
FIXED = {"rate": 1, "edge_prior": 0.5, "sampler": "exact", "seed": 1}
pytestmark = pytest.mark.filterwarnings("ignore::ngdag_jax.DataWarning")


def by_enumeration(table, prior):
    past = table.groupby("series").shift(1)
    wide = np.hstack([table[["x1", "x2"]], past])
    problem = exact.make_problem(stats.zscore(wide[~np.isnan(wide).any(axis=1)], ddof=1), prior)
    problem.edge_log_odds[:, 2:] = -np.inf
    return exact.edge_probabilities(problem)


@pytest.mark.parametrize("prior", ["ng", "nig"])
def test_no_lag_crosses_a_gap_or_the_end_of_a_series(prior):
    table = PANEL.iloc[np.argsort(np.arange(36) % 12, kind="stable")].copy()  # interleaved
    table.iloc[10, 0] = np.nan
    post = ngdag.fit(table, lags=1, series="series", missing="drop", prior=prior, **FIXED)
    assert post.names == ["x1", "x2", "x1[t-1]", "x2[t-1]"]
    assert (post._run.problem.rows_used, post._run.problem.rows_dropped) == (31, 2)
    np.testing.assert_allclose(post.edge_probabilities, by_enumeration(table, prior), atol=1e-6)


@pytest.mark.slow
def test_chains_agree_with_enumeration():
    post = ngdag.fit(PANEL, lags=1, series="series", **FIXED | {"sampler": "fast"})
    exact.assert_near_exact(post, by_enumeration(PANEL, "ng"))


@pytest.fixture(scope="module")
def system(tmp_path_factory):
    truth = ngdag.simulate(3, 4000, graph="band", coefficients="weak", lags=2, seed=5)
    order = list(truth.dag.iloc[:3, :3].stack().loc[lambda edge: edge == 1].index)
    folder = tmp_path_factory.mktemp("lags")
    return truth, ngdag.fit(truth.data, lags=2, require=order, out=folder, **FIXED), folder


@pytest.mark.slow
def test_effects_by_horizon_are_the_impulse_responses(system):
    truth, post, _ = system
    now, first, second = truth.coefficients.to_numpy()[:, :3].reshape(3, 3, 3)
    total = np.linalg.inv(np.eye(3) - now)
    response = [np.zeros(3), total[0]]
    for _ in range(4):
        response.append((response[-1] @ first + response[-2] @ second) @ total)
    found = post.effects("x1", horizon=4)
    assert list(found["horizon"]) == [0, 0, *np.repeat([1, 2, 3, 4], 3)]
    np.testing.assert_allclose(found["mean"], np.ravel(response[1:])[1:], atol=0.05)
    assert list(post.effects("x1", "x1")["probability_nonzero"]) == [1, 1]
    assert "at t+1" in str(post.plot_effects("x1").get_yticklabels())


@pytest.mark.slow
def test_a_stored_run_is_checked_and_forecasts(system):
    truth, post, folder = system
    assert "[t-2]" in (folder / "report.html").read_text("utf-8")
    again = ngdag.resume(folder, data=truth.data)
    assert again.model_verdict.startswith("Model checks passed")
    assert set(again.check()["variable"]) == {"x1", "x2", "x3"}
    assert list(post.parameters(draws=1)["node"]) == ["x1", "x2", "x3"]
    last = truth.data.tail(2).to_numpy()
    rows = pd.DataFrame([*last, [np.nan] * 3], columns=truth.data.columns)
    weights = truth.coefficients.to_numpy()[:, :3]
    wanted = last[::-1].ravel() @ weights[3:] @ np.linalg.inv(np.eye(3) - weights[:3])
    assert again.predict(rows, "x2")["mean"].to_dict() == {2: pytest.approx(wanted[1], abs=0.15)}
    with pytest.raises(ngdag.InputError, match="--lags 2"):
        again.predict(rows.head(2), "x2")
    with pytest.raises(ngdag.InputError, match="--lags takes"):
        again.parameters(covariance=True)


def test_tiers_order_only_the_present():
    settings = ModelSettings(
        lags=1, series="series", tiers=[["x1"], ["*"]], forbid=[("x1[t-1]", "x2")]
    )
    allowed = np.isfinite(build_problem(PANEL, settings).edge_log_odds)
    assert np.argwhere(allowed).tolist() == [[0, 1], [2, 0], [3, 0], [3, 1]]


def test_unrelated_random_walks_stay_unrelated():
    walks = shared_file("inputs/random-walks.csv")
    assert "--lags" in " ".join(build_problem(walks, ModelSettings()).warnings)
    post = ngdag.fit(walks, lags=1, seed=1)
    found = post.adjacencies()
    assert len(found) == 6
    assert list(found["source"]) == list(found["target"] + "[t-1]")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"series": "series"}, "--series.*needs --lags"),
        ({"lags": 12, "series": "series"}, "only 0 of 36 rows"),
        ({"lags": 1, "series": "serie"}, "Did you mean 'series'"),
        ({"lags": 1, "require": [("x1", "x2[t-1]")]}, "into a lagged variable"),
        ({"lags": 1.5}, "whole number"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ngdag.InputError, match=message):
        ngdag.fit(PANEL, **options)


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["ng", "nig"])
def test_calibration_on_short_series(prior):
    rng, dags, tables = np.random.default_rng(1), [], []
    for _ in range(120):
        dag, weights, variances = prior_draw(2, prior, rng, sources=2)
        values = rng.normal(size=(4, 10, 2))  # time, series, variable
        for time in range(1, 4):
            own = values[time - 1] @ weights[2:, :2] + values[time] * np.sqrt(variances[:2])
            values[time] = own @ np.linalg.inv(np.eye(2) - weights[:2, :2])
        dags.append(dag)
        tables.append(pd.DataFrame(values.reshape(-1, 2)).assign(s=np.arange(40) % 10))
    options = SETTINGS | {"prior": prior, "shape": 4 + EXTRA_SHAPE, "sampler": "exact", "draws": 1}
    posts = ngdag.fit_many(tables, lags=1, series="s", seed=1, **options)
    assert_calibrated([post.edge_probabilities for post in posts], dags)
