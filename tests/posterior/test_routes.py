"""The route through mechanisms gives what the linear formulas give."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from ngdag_jax import Posterior
from ngdag_jax.core.models import EQUATIONS
from ngdag_jax.posterior.prediction.density import leave_one_out
from tests.exact import weak_data
from tests.posteriors import table_posterior

DRAWS = 1024  # the fewest that a summary rests on


@pytest.fixture
def both(monkeypatch):
    monkeypatch.setitem(EQUATIONS, "by mechanisms", EQUATIONS["linear"])

    def posteriors(table, **settings):
        fast = table_posterior(table, draws=DRAWS // 4, **settings)
        run = replace(fast._run, problem=replace(fast._run.problem, equations="by mechanisms"))
        return fast, Posterior(run, rows=fast._rows)

    return posteriors


TABLE = pd.DataFrame(weak_data(3, 120, 0) * [1, 20, 0.1] + 50, columns=list("abc"))
ROLES = TABLE.assign(set=["b"] * 20 + [""] * 100, batch=list("uv") * 60)
SETTINGS = {"targets": "set", "adjust": "batch"}


def assert_same_summary(fast, general, columns, draws=DRAWS):
    """A 5% quantile of a normal has an error of 2.1 / √draws deviations, and 3.3 span 90%."""
    if "probability_nonzero" in fast:  # an effect that may be 0 is far from normal
        assert fast["probability_nonzero"].equals(general["probability_nonzero"])
        shares = (table["probability_nonnegligible"] for table in (fast, general))
        np.testing.assert_allclose(*shares, atol=4 * np.sqrt(2 * 0.25 / draws))
        fast, general = (table[table["probability_nonzero"] == 1] for table in (fast, general))
    assert len(fast)
    error = (fast["upper"] - fast["lower"]) / 3.3 * 2.1 * np.sqrt(2 / draws)
    for column in columns:
        assert ((fast[column] - general[column]).abs() <= 4 * error + 1e-12).all(), column


@pytest.mark.parametrize("do", ["a", ["b", "a"]])
def test_effects(both, do):
    posts = both(ROLES, require=[("a", "b"), ("b", "c")], **SETTINGS)
    fast, general = (post.effects(do) for post in posts)
    assert_same_summary(fast, general, ["mean", "lower", "upper"])


def test_coefficients_and_checks(both):
    posts = both(ROLES, **SETTINGS)
    fast, general = (post.edges(min_probability=0.25) for post in posts)
    assert_same_summary(fast, general, ["coefficient", "lower", "upper"], DRAWS / 2)
    fast, general = (post.check() for post in posts)
    np.testing.assert_allclose(general[["size", "p_value"]], fast[["size", "p_value"]], atol=1e-8)


def test_predictions_from_gaps_and_limits(both):
    posts = both(ROLES, censored=True, **SETTINGS)
    new = ROLES.iloc[18:24].astype({"c": object})
    new.iloc[[0, 2], 2], new.iloc[3, 1], new.iloc[4, 2] = ["<50", ">50.05"], np.nan, np.nan
    fast, general = (post.predict(new, "a") for post in posts)
    assert_same_summary(fast, general, ["mean", "lower", "upper"])
    fast, general = (post.log_predictive(new) for post in posts)
    np.testing.assert_allclose(general, fast, atol=4 * np.sqrt(2 / DRAWS))


def test_leave_one_out(both):
    fast, general = (leave_one_out(post._run, post._rows, 2 * DRAWS) for post in both(TABLE))
    # The closed form counts the intercepts to first order in 1/n.
    np.testing.assert_allclose(general, fast, atol=4 / np.sqrt(DRAWS) + 3 / 120)
    assert abs(general.sum() - fast.sum()) < 1


def test_effects_and_forecasts_over_time(both):
    series = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 2)), columns=list("ab"))
    series["a"] = series["a"].ewm(alpha=0.3).mean()
    series["b"] += 2 * series["a"].shift(fill_value=0)
    posts = both(series, lags=1)
    fast, general = (post.effects("a", horizon=3) for post in posts)
    assert_same_summary(fast, general, ["mean", "lower", "upper"])
    fast, general = (post.predict(series.reindex(range(198, 204)), "b") for post in posts)
    assert_same_summary(fast, general, ["mean", "lower", "upper"])
