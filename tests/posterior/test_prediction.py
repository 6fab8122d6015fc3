"""Predictions against ratios of evidence, by an enumeration that shares no code with them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

from ngdag_jax import DataWarning, InputError
from ngdag_jax.posterior.prediction.density import leave_one_out
from tests.exact import log_posteriors, make_problem, node_score, weak_data
from tests.posteriors import chain_posterior, table_posterior

pytestmark = pytest.mark.filterwarnings("error")

PATH = np.eye(3, k=1, dtype=bool)
NAMES = ["x0", "x1", "x2"]


def frame(values):
    return pd.DataFrame(values, columns=NAMES)


def unscaled(data, prior, dag=None):
    return table_posterior(frame(data), dag, 4000, prior=prior, scale="none", edge_prior=0.5)


def path_score(data, prior):
    problem = make_problem(data, prior)
    return sum(node_score(problem, node, np.flatnonzero(PATH[:, node])) for node in range(3))


def log_mean_and_error(log_values, log_weights, draws):
    """Of an average over so many DAGs from the posterior."""
    weights, values = softmax(log_weights), np.exp(log_values)
    mean = weights @ values
    return np.log(mean), np.sqrt(weights @ (values / mean - 1) ** 2 / draws)


def path_table(rows, seed):
    """x0 → x1 → x2 with slopes 2 and -0.5, in unequal units and far from zero."""
    noise = np.random.default_rng(seed).normal(size=(3, rows))
    x0 = 100 + 3 * noise[0]
    x1 = 2 * x0 + 6 * noise[1]
    return frame(np.column_stack([x0, x1, 7 - 0.5 * x1 + 2 * noise[2]]))


@pytest.mark.parametrize("prior", ["ng", "nig"])
@pytest.mark.parametrize("rows", [6, 16, 400])
def test_given_one_dag_densities_are_ratios_of_marginal_likelihoods(prior, rows):
    data = weak_data(3, rows + 2, 0)
    old, post = data[2:], unscaled(data[2:], prior, PATH)
    base = path_score(old, prior)
    new = [path_score(np.vstack([old, row]), prior) - base for row in data[:2]]
    np.testing.assert_allclose(post.log_predictive(frame(data[:2])), new, atol=1e-4)
    left_out = [base - path_score(np.delete(old, row, axis=0), prior) for row in range(3)]
    np.testing.assert_allclose(leave_one_out(post._run, post._rows, 1)[:3], left_out, atol=1e-4)


@pytest.mark.parametrize("prior", ["ng", "nig"])
def test_over_all_dags_densities_are_ratios_of_evidence(prior):
    data = weak_data(3, 16, 1)
    post, scores = unscaled(data[1:], prior), log_posteriors(make_problem(data[1:], prior))
    more, fewer = (log_posteriors(make_problem(d, prior)) - scores for d in (data, data[2:]))
    exact, error = log_mean_and_error(more, scores, 16_000)
    assert post.log_predictive(frame(data[:1]))[0] == pytest.approx(exact, abs=4.5 * error)
    exact, error = log_mean_and_error(fewer, scores, 16_000)
    assert leave_one_out(post._run, post._rows, 16_000)[0] == pytest.approx(-exact, abs=4.5 * error)


@pytest.mark.parametrize("prior", ["ng", "nig"])
def test_a_prediction_is_the_whole_rows_density_along_the_target(prior):
    post, grid = unscaled(weak_data(3, 20, 2), prior), np.linspace(-14, 14, 1401)
    line = frame({"x0": 1.5, "x1": grid, "x2": -1.0})
    density = post.log_predictive(line).to_numpy()
    mass = softmax(density)
    ends = np.interp([0.1, 0.9], mass.cumsum() - mass / 2, grid)
    # The draws' conditional means spread by less than the noise, and over 1,000 of them count.
    error = 4.5 * np.sqrt(mass @ (grid - mass @ grid) ** 2 / 1000) / 2
    found = post.predict({"x0": 1.5, "x2": -1.0}, "x1", level=0.8)
    np.testing.assert_allclose(found.iloc[0], [mass @ grid, *ends], atol=error)
    marginal = post.log_predictive({"x0": 1.5, "x2": -1.0})[0]
    assert marginal == pytest.approx(logsumexp(density) + np.log(0.02), abs=4.5 / np.sqrt(2048))


def test_units_and_origins_are_the_datas():
    table, new = path_table(40, 0), path_table(5, 1).set_axis(list("vwxyz"))
    factor, shift = np.array([1e-3, 50.0, 2.0]), np.array([9.0, -1e4, 0.0])
    one, other = table_posterior(table), table_posterior(table * factor + shift)
    moved = (new * factor + shift)[NAMES[::-1]].assign(note="ignored")
    expected = one.log_predictive(new) - np.log(factor).sum()
    pd.testing.assert_series_equal(other.log_predictive(moved), expected)
    pd.testing.assert_frame_equal(other.predict(moved, "x1"), one.predict(new, "x1") * 50 - 1e4)
    assert list(expected.index) == list("vwxyz")


@pytest.mark.parametrize("absent", [[], ["x2"], ["x0", "x2"]])
def test_intervals_cover_as_stated(absent):
    shares = []
    for seed in range(25):
        new = path_table(40, 100 + seed)
        found = table_posterior(path_table(30, seed)).predict(new.drop(columns=absent), "x1")
        shares.append(new["x1"].between(found["lower"], found["upper"]).mean())
    assert np.mean(shares) == pytest.approx(0.9, abs=4 * stats.sem(shares))


def test_setting_a_variable_differs_from_seeing_it():
    table = path_table(20_000, 0)
    post = table_posterior(table, PATH)
    # Slopes and means have standard errors below 1% of the noise.
    assert post.predict({"x1": 212}, "x0")["mean"][0] == pytest.approx(103, abs=0.15)
    cause = post.predict(None, "x0", do={"x1": 212})
    np.testing.assert_allclose(cause.iloc[0], 100 + 3 * np.array([0, -1.645, 1.645]), atol=0.15)
    effect = post.predict({"x1": 212, "x0": 80}, "x2", do="x1")
    np.testing.assert_allclose(effect.iloc[0], -99 + 2 * np.array([0, -1.645, 1.645]), atol=0.15)
    row, exact = {"x0": 100, "x1": 212, "x2": -99}, stats.norm.logpdf(0, scale=[3, 2]).sum()
    assert post.log_predictive(row, do="x1")[0] == pytest.approx(exact, abs=0.03)


def test_covariates_and_the_column_of_targets_reach_the_prediction():
    table = path_table(20_000, 0).assign(batch=["u", "v"] * 10_000, set="")
    table.loc[:999, ["x1", "set"]] = 205.0, "x1"
    table["x2"] = 7 - 0.5 * table["x1"] + np.random.default_rng(1).normal(size=20_000)
    table.loc[1::2, "x2"] += 40
    post = table_posterior(table, PATH, adjust="batch", targets="set")
    new = pd.DataFrame({"x1": 212.0, "batch": ["u", "v"], "set": ["", "x1"]})
    np.testing.assert_allclose(post.predict(new, "x2")["mean"], [-99, -59], atol=0.1)
    np.testing.assert_allclose(post.predict(new, "x0")["mean"], [103, 100], atol=0.2)


def test_a_far_off_row_is_counted_as_tempered():
    post = table_posterior(path_table(30, 0))
    found = post.predict(frame({"x0": [100, 1e4], "x2": -93.0}), "x1")
    assert found.attrs["tempered_rows"] == 1
    assert np.isfinite(found).all(axis=None)


@pytest.mark.parametrize(
    ("rows", "target", "options", "message"),
    [
        ({"x0": 1}, "x11", {}, "Did you mean 'x1'"),
        ({"u": 1}, "x1", {}, "none of the fit's variables"),
        ({"x0": "high"}, "x1", {}, "'x0'"),
        ({"x0": 1}, "x1", {"level": 90}, "between 0 and 1"),
        ({"x0": 1}, "x1", {"do": "x2"}, "no value for 'x2'"),
        (None, "x1", {"do": {"x1": 1}}, "nothing to predict"),
        (None, "x1", {"do": {"x0": np.nan}}, "finite number"),
        (frame(np.empty((0, 3))), "x1", {}, "no rows"),
    ],
)
def test_bad_requests_are_refused(rows, target, options, message):
    with pytest.raises(InputError, match=message):
        table_posterior(path_table(30, 0), PATH).predict(rows, target, **options)


def test_a_misspelt_column_is_not_silently_unobserved():
    with pytest.warns(DataWarning, match="lack 'x0'.* have 'X0'"):
        table_posterior(path_table(30, 0), PATH).predict({"X0": 100, "x2": -93}, "x1")


def test_a_run_without_means_says_that_it_cannot_predict():
    post = chain_posterior()
    with pytest.raises(InputError, match="Fit it again from the rows"):
        post.predict({"a": 1}, "b")
