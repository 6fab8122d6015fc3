"""Latent cells with lags and with environments, against quadrature over the cells."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.signal import lfilter
from scipy.stats import qmc

import ngdag_jax as ngdag
from ngdag_jax.core.settings import ModelSettings
from ngdag_jax.data.building import build_problem
from ngdag_jax.models.environments.prior import log_weights
from tests import exact
from tests.extensions import oracle

FIXED = {"rate": 1, "edge_prior": 0.5, "scale": "center", "seed": 1, "tolerance": 0.02}
WIDE = stats.t(3, scale=2)
pytestmark = pytest.mark.filterwarnings(
    "ignore::ngdag_jax.DataWarning", "ignore::ngdag_jax.ConvergenceWarning"
)


def completions(values, cells, near, low, high, law=WIDE):
    """Tables with `near` plus a draw from between these quantiles of the law, and their weights."""
    points = qmc.Sobol(len(low), seed=1).random(2**14).clip(1e-12, 1 - 1e-12)
    offsets = law.ppf(low + points * np.subtract(high, low))
    tables = np.tile(values, (len(points), 1, 1))
    tables[:, *cells] = near + offsets
    return tables, -law.logpdf(offsets).sum(axis=1)


def ordinal_completions(values, column, codes):
    shares, cells = np.r_[0, np.bincount(codes).cumsum()] / len(codes), (range(len(codes)), column)
    tables, volume = completions(values, cells, 0, shares[codes], shares[codes + 1], stats.norm)
    log_variance = np.log(tables[..., column].var(axis=1, ddof=1))
    return tables, volume + stats.norm.logpdf(log_variance, scale=np.sqrt(8 / len(codes)))


def assert_agrees(post, answer, key):
    assert post.converged
    exact.assert_near_exact(post, answer.edges)
    drawn = post.parameters()["coefficients"]
    oracle.assert_mean_near(drawn, answer.coefficients[: drawn.shape[-2], : drawn.shape[-1]])
    return 5 * post.diagnostics().loc[key, "mcse"]


def series(rows):
    values = lfilter([1], [1, -0.6], np.random.default_rng(1).normal(size=(rows, 2)), axis=0)
    return values @ [[1, 0.7], [0, 1]] + np.outer(np.arange(rows), [0.2, 0])


def with_lags(tables, rows, lags):
    return np.concatenate([tables[:, rows - lag] for lag in range(lags + 1)], axis=-1)


@pytest.mark.slow
def test_gaps_and_limits_with_lags():
    values, rows = series(18), np.r_[2:10, 12:18]
    table = pd.DataFrame(values, columns=["a", "b"]).astype({"b": object})
    # One stands only as a lag, two are neighbours, and one lies beyond a limit.
    cells = [11, 4, 5, 13], [0, 0, 0, 1]
    table.loc[[11, 4, 5], "a"], table.loc[13, "b"] = np.nan, "<0.5"
    table["who"] = np.arange(18) >= 10
    interleaved = table.iloc[np.argsort(np.r_[:10, :8], kind="stable")]
    post = ngdag.fit(interleaved, lags=2, series="who", missing="model", censored=True, **FIXED)

    tables, volume = completions(values, cells, [2, 1, 1, 0.5], [0] * 4, [1, 1, 1, 0.5])
    known = table["a"][rows].dropna()
    volume += stats.norm.logpdf(tables[:, 11, 0], known.mean(), known.std(ddof=0))
    scored, design = np.ones((14, 2), bool), np.ones((14, 1))
    answer = oracle.with_cells(with_lags(tables, rows, 2), volume, scored, design, "ng", 1)
    error = assert_agrees(post, answer, "worst_latent_cell")
    imputed, wanted = post.imputed().sort_index(), np.tensordot(answer.points, tables, 1)
    np.testing.assert_allclose(imputed, wanted, atol=error)
    # Predictions start from the completed table's means.
    centre = with_lags(wanted[None], rows, 2)[0].mean(axis=0)
    np.testing.assert_allclose(post._run.problem.centre[0], centre, atol=error / 4)


@pytest.mark.slow
def test_an_ordinal_variable_with_lags():
    values, rows = series(8), np.arange(1, 8)
    codes = np.digitize(stats.rankdata(values[:, 1]), [3.5, 5.5])
    table = pd.DataFrame({"a": values[:, 0], "b": codes})
    post = ngdag.fit(table, lags=1, ordinal="b", prior="nig", **FIXED)
    tables, volume = ordinal_completions(values, 1, codes)
    volume += stats.norm.logpdf(tables[:, 0, 1])
    scored, design = np.ones((7, 2), bool), np.ones((7, 1))
    answer = oracle.with_cells(with_lags(tables, rows, 1), volume, scored, design, "nig", 1)
    assert_agrees(post, answer, "worst_latent_cell")
    np.testing.assert_array_equal(post.imputed(), table)


def in_environments(table, tables, volume, scored, unset, prior, **options):
    """A fit and its exact answer. The equations at the `unset` places cannot be set."""
    options |= {"environment": "where", "prior": prior} | FIXED
    post = ngdag.fit(table, **options)
    chances = oracle.learned_chances(post)
    chances[*unset, 3] = 0
    del options["seed"], options["tolerance"]
    # The height of the flat prior is that of the provisional table.
    problem = build_problem(table, ModelSettings(**options))
    sums = problem.environment_sums[problem.group].sum(axis=1)
    moments = [(own[j, j] / own[-1, -1], own[j, -1] / own[-1, -1]) for j, own in enumerate(sums)]
    spread = [np.sqrt(square - mean**2) for square, mean in moments]
    where = table["where"].to_numpy()
    return post, oracle.with_environments(tables, volume, where, scored, prior, 1, chances, spread)


@pytest.mark.slow
def test_gaps_and_limits_in_environments():
    values, where = exact.weak_data(3, 26, 4), np.repeat([0, 1, 2], [10, 8, 8])
    values = values @ [[1, 0.7, 0], [0, 1, 0.7], [0, 0, 1]]
    values[where == 1, 1] += 1.5
    values[where == 2, 2] *= 3
    is_set = np.arange(26) < 4
    table = pd.DataFrame(values, columns=["a", "b", "c"]).astype({"c": object})
    table = table.assign(where=where, set=np.where(is_set, "a", ""))
    cells = [0, 12, 12, 20], [0, 0, 1, 2]
    table.loc[[0, 12], "a"], table.loc[12, "b"], table.loc[20, "c"] = np.nan, np.nan, ">1"

    tables, volume = completions(values, cells, [0, 0, 1.5, 1], [0, 0, 0, 0.5], [1] * 4)
    volume += stats.norm.logpdf(tables[:, 0, 0], values[1:4, 0].mean(), values[1:4, 0].std())
    scored, options = (
        ~np.outer(is_set, [True, False, False]),
        {"missing": "model", "censored": True},
    )
    post, answer = in_environments(
        table, tables, volume, scored, ([], []), "ng", targets="set", **options
    )
    assert ((answer.changed > 0.1) & (answer.changed < 0.9)).any()
    error = assert_agrees(post, answer, "worst_unknown")
    np.testing.assert_allclose(post.environment_effects(), answer.changed, atol=error)
    np.testing.assert_allclose(post.imputed(), np.tensordot(answer.points, tables, 1), atol=error)


@pytest.mark.slow
def test_an_ordinal_variable_in_environments():
    values, where = series(10), np.arange(10) // 6
    codes = np.array([0, 0, 1, 0, 2, 1, 2, 1, 2, 2])
    table = pd.DataFrame({"a": values[:, 0], "b": codes, "where": where})
    tables, volume = ordinal_completions(values, 1, codes)
    scored = np.ones((10, 2), bool)
    post, answer = in_environments(table, tables, volume, scored, (1, 1), "nig", ordinal="b")
    error = assert_agrees(post, answer, "worst_unknown")
    np.testing.assert_allclose(post.environment_effects(), answer.changed, atol=error)


def awkward_table():
    """Condition 1 holds b at 7, condition 2 has it below a limit, and condition 3 lacks it."""
    rng, where = np.random.default_rng(1), np.arange(240) // 60
    a = rng.normal(size=240)
    b = np.select([where == 1, where == 2], [7, -5], rng.normal(a))
    table = pd.DataFrame({"a": a, "b": b, "c": rng.normal(b), "where": where}).astype({"b": object})
    table.loc[where == 2, "b"], table.loc[(where == 3) | (table.index == 70), "b"] = "<-4", np.nan
    return table


def test_a_variable_that_a_condition_does_not_bound_cannot_shift():
    settings = ModelSettings(environment="where", missing="model", censored=True)
    problem = build_problem(awkward_table(), settings)
    assert problem.settings["held"] == {"1": ["b"], "2": ["b"]}
    assert np.isneginf(log_weights(problem)[1, :, 1:]).all()
    assert any("'b' in '3'" in warning for warning in problem.warnings)


@pytest.mark.slow
def test_a_series_in_awkward_conditions_is_stored_and_resumed(tmp_path):
    options = {"environment": "where", "missing": "model", "censored": True, "lags": 1, "seed": 1}
    whole = ngdag.fit(awkward_table(), warmup=1200, draws=12, **options)
    ngdag.fit(awkward_table(), warmup=1200, draws=8, out=tmp_path, **options)
    ngdag.resume(tmp_path, draws=12)
    post = ngdag.load(tmp_path)
    pd.testing.assert_frame_equal(post.imputed(), whole.imputed())
    pd.testing.assert_frame_equal(post.effects("a"), whole.effects("a"))
    assert post.imputed().shape == (240, 3)
    assert post.imputed().loc[70, "b"] == pytest.approx(7)
    assert post.map_dag().loc["b", "c"] == 1
    assert post.effects("b", "c")["mean"][0] == pytest.approx(1, abs=0.2)
