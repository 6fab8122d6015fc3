"""Predictions, checks and comparisons after gaps, limits, levels, conditions, ranks and lags."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ngdag_jax as ngdag
from ngdag_jax import DataWarning, InputError
from tests.posteriors import table_posterior

PATH = np.eye(3, k=1, dtype=bool)
LEVELS = ["low", "mid", "high"]
ROWS = 3000


def chain(rows, seed):
    """a → b → c, each standard normal, with correlations of 0.8."""
    a, b, c = np.random.default_rng(seed).normal(size=(3, rows))
    b = 0.8 * a + 0.6 * b
    return pd.DataFrame({"a": a, "b": b, "c": 0.8 * b + 0.6 * c})


def coarsened(table):
    """b is known by its level, and c is missing where a is high, or else may be below a limit."""
    c = table["c"].astype(object).mask(table["c"] < -0.5, "<-0.5").mask(table["a"] > 0.5)
    return table.assign(b=pd.cut(table["b"], [-np.inf, -0.5, 0.5, np.inf], labels=LEVELS), c=c)


def fitted(table, **options):
    return ngdag.fit(table, tiers=[["a"], ["b"], ["c"]], seed=1, **options)


@pytest.fixture(scope="module")
def latent():
    table = coarsened(chain(ROWS, 0))
    return fitted(table, missing="model", censored=True, ordinal="b", tolerance=0.05, chains=8)


@pytest.fixture(scope="module")
def population():
    return chain(400_000, 9)


def test_a_prediction_conditions_on_levels_and_limits(latent, population):
    # The fit's own error is some 3 / √ROWS, with so much of c unseen.
    close = 3 * 3 / np.sqrt(ROWS)
    alike = population.query("b < -0.5 and c < -0.5")["a"]
    found = latent.predict({"b": "low", "c": "<-0.5"}, "a").iloc[0]
    np.testing.assert_allclose(found, [alike.mean(), *alike.quantile([0.05, 0.95])], atol=close / 2)
    share = latent.log_predictive({"b": "low", "c": "<-0.5"})[0]
    assert share == pytest.approx(np.log(len(alike) / len(population)), abs=close)
    # The cells of c that were seen have a mean of 0.3.
    assert latent.predict(None, "c")["mean"][0] == pytest.approx(0, abs=close / 2)
    after = latent.predict(None, "c", do={"b": "high"})["mean"][0]
    assert after == pytest.approx(population.query("b > 0.5")["c"].mean(), abs=close)


def test_an_ordinal_target_gets_the_probability_of_each_level(latent):
    found = latent.predict({"a": 1.0}, "b").iloc[0]
    truth = np.diff(stats.norm.cdf([-np.inf, -0.5, 0.5, np.inf], 0.8, 0.6))
    np.testing.assert_allclose(found.iloc[3:].astype(float), truth, atol=0.05)
    assert found.iloc[:3].tolist() == ["high", "mid", "high"]
    with pytest.raises(InputError, match="one of its levels"):
        latent.predict(None, "c", do={"b": 2})


def test_latent_cells_are_checked_and_stored_with_their_units(latent, tmp_path):
    again = ngdag.load(latent.save(tmp_path))
    assert again.model_verdict.startswith("Model checks passed")
    bent = chain(ROWS, 1).assign(c=lambda rows: rows["c"] + 0.5 * rows["a"] ** 2)
    assert "c" in set(again.check(coarsened(bent)).query("flagged")["variable"])
    pd.testing.assert_frame_equal(again.predict({"a": 1}, "c"), latent.predict({"a": 1}, "c"))
    assert again.effects("a")["unit"].str.contains("target in standard dev").tolist() == [1, 0]
    assert "for b in standard deviations" in (tmp_path / "report.html").read_text("utf-8")
    with pytest.raises(InputError, match="tie the equations"):
        again.score("map")


def test_fits_with_latent_cells_compare_on_the_same_cells_only(latent):
    table, new = coarsened(chain(ROWS, 0)), coarsened(chain(300, 2))
    options = {"missing": "model", "censored": True, "tolerance": 0.05, "chains": 8}
    fits = {"free": latent, "empty": fitted(table, ordinal="b", max_parents=0, **options)}
    own, held_out = (ngdag.compare(fits, data).fits for data in (None, new))
    gains = (
        own.loc["empty", "predictive_difference"],
        held_out.loc["empty", "predictive_difference"],
    )
    assert gains[0] < -0.4
    assert gains[0] == pytest.approx(gains[1], abs=4 * held_out.loc["empty", "difference_se"])
    both = ngdag.compare([latent, table_posterior(chain(ROWS, 0))])
    assert both.fits["log_predictive"].isna().all() and "not of the same cells" in str(both.notes)


def test_ranks_predict_and_score_in_the_datas_units():
    table, new = np.exp(chain(ROWS, 0)), np.exp(chain(1000, 1))
    fits = {kind: table_posterior(table, PATH, transform=kind) for kind in ("rank", "log", None)}
    truth = np.exp([0.8 + 0.36 / 2, *stats.norm.interval(0.9, 0.8, 0.6)])
    np.testing.assert_allclose(fits["rank"].predict({"a": np.e}, "b").iloc[0], truth, rtol=0.08)
    for data in (None, new):
        gap = ngdag.compare(fits, data).fits["log_predictive"]
        assert gap["rank"] == pytest.approx(gap["log"], abs=0.05) and gap["None"] < gap["log"] - 1
    grid = np.exp(np.linspace(-9, 7, 400))
    density = np.exp(fits["rank"].log_predictive({"a": grid}))
    assert np.trapezoid(density, grid) == pytest.approx(1, abs=0.02)
    assert set(fits["rank"].edges()["unit"]) == {"normal scores"}


def test_each_row_follows_its_own_condition(tmp_path):
    table = chain(ROWS, 0).assign(arm=["control", "drug"] * (ROWS // 2))
    table["c"] += (table["arm"] == "drug") * (3 - 1.6 * table["b"])
    post = fitted(table, environment="arm", out=tmp_path, keep_rows=True)
    new = pd.DataFrame({"a": 1.0, "arm": ["control", "drug"]})
    np.testing.assert_allclose(post.predict(new, "c")["mean"], [0.64, 2.36], atol=0.08)
    assert post.model_verdict.startswith("Model checks passed")
    scores = ngdag.compare([tmp_path, fitted(table, drop="arm")]).fits["log_predictive"]
    assert scores.iloc[0] > scores.iloc[1] + 0.9
    assert ngdag.load(tmp_path).to_arviz(log_likelihood=True).log_likelihood.sizes["row"] == ROWS
    with pytest.warns(DataWarning, match="reference condition, 'control'"):
        post.predict({"a": 1.0}, "c")
    with pytest.raises(InputError, match="'placebo'"):
        post.predict(new.assign(arm="placebo"), "c")


@pytest.fixture(scope="module")
def series():
    values = np.random.default_rng(0).normal(size=(ROWS, 2))
    for row in range(1, ROWS):
        values[row] += values[row - 1] @ [[0.8, 1.0], [0.0, 0.0]]
    table = pd.DataFrame(values, columns=["x", "y"])
    return table.assign(day=pd.date_range("2001-01-01", periods=ROWS))


@pytest.fixture(scope="module")
def lagged(series):
    return ngdag.fit(series, lags=1, time="day", seed=1)


def test_forecasts_go_any_number_of_steps_ahead(lagged):
    rows = pd.DataFrame({"day": pd.to_datetime(["2020-01-01", "2020-01-31"]), "x": [4.0, np.nan]})
    found, steps = lagged.predict(rows.assign(y=[0, np.nan]), "x"), np.arange(1, 31)
    assert list(found.index) == list(pd.date_range("2020-01-02", "2020-01-31"))
    ends = stats.norm.interval(0.9, 4 * 0.8**steps, np.sqrt((1 - 0.64**steps) / 0.36))
    # The series' mean has an error of 5 / √ROWS.
    np.testing.assert_allclose(found, np.transpose([4 * 0.8**steps, *ends]), atol=0.35)


def test_a_forecast_learns_from_later_cells_and_carries_what_was_set(lagged):
    rows = pd.DataFrame({"x": [0, np.nan, np.nan, np.nan], "y": [0, np.nan, 3, np.nan]})
    # y = 3 at the second step says that x was 1.5 at the first.
    assert lagged.predict(rows, "y")["mean"][3] == pytest.approx(0.8 * 1.5, abs=0.2)
    after = lagged.predict(rows.assign(y=[0, *[np.nan] * 3]), "y", do={"x": 2})
    np.testing.assert_allclose(after["mean"], [0, 2, 2], atol=0.15)


@pytest.mark.parametrize(
    ("rows", "do", "message"),
    [
        ({"a": 0, "b": 0}, {"a": 2}, "give 'b', which may follow 'a'"),
        (None, {"a": 40}, "far outside its fitted values"),
        ({"a": np.inf, "b": 0}, None, "'a' is infinite"),
    ],
)
def test_a_doubtful_request_gets_a_warning(rows, do, message, recwarn):
    post = table_posterior(chain(200, 0), PATH)
    post.predict({"a": 0, "c": 1}, "b", do={"c": 2})
    assert not recwarn
    with pytest.warns(DataWarning, match=message):
        post.predict(rows, "c", do=do)


def test_gaps_and_limits_in_conditions():
    table = chain(ROWS // 3, 0).assign(arm=["control", "drug"] * (ROWS // 6))
    table["c"] += (table["arm"] == "drug") * (1 - 1.6 * table["b"])
    table["c"] = table["c"].astype(object).mask(table["c"] < -0.5, "<-0.5").mask(table["a"] > 0.5)
    options = {"missing": "model", "censored": True, "tolerance": 0.05, "chains": 8}
    post = fitted(table, environment="arm", **options)
    found = post.predict({"a": 1.0, "arm": ["control", "drug"]}, "c")
    # A line's error is about 0.07 so far from the rows that have c.
    np.testing.assert_allclose(found["mean"], [0.64, 0.36], atol=4 * 0.07)
    assert post.model_verdict.startswith("Model checks passed")
