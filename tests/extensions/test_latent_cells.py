"""--missing model, --censored and --ordinal.

Every fit has two groups of rows and batches of 16 chains, so that they share compiled programs.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.stats import qmc

import ngdag_jax as ngdag
from ngdag_jax.core.engine import Control
from ngdag_jax.core.settings import ModelSettings, NewGoal, SamplerSettings
from ngdag_jax.data.building import build_problem
from ngdag_jax.data.columns.latent import truncated_normal
from ngdag_jax.mcmc.engine import ChainEngine
from ngdag_jax.mcmc.sweeps.unknowns import Totals
from ngdag_jax.simulation.equations import draw_rows
from tests import exact
from tests.extensions import oracle
from tests.extensions.calibration import EXTRA_SHAPE, SETTINGS, assert_calibrated, prior_draw

FIXED = {"rate": 1, "edge_prior": 0.5, "scale": "center", "targets": "set", "seed": 1}
pytestmark = pytest.mark.filterwarnings(
    "ignore::ngdag_jax.DataWarning", "ignore::ngdag_jax.ConvergenceWarning"
)


def small_table(rows):
    values = exact.weak_data(3, rows, 2) @ [[1, 0.7, 0], [0, 1, 0.7], [0, 0, 1]]
    table = pd.DataFrame(values + 3, columns=["a", "b", "c"])
    return table.assign(set=np.where(np.arange(rows) < rows - 3, "", "a"))


def scored_rows(table):
    return table["set"].to_numpy()[:, None] != np.array(["a", "b", "c"], object)


def sobol(dimensions):
    return qmc.Sobol(dimensions, seed=1).random(2**15).clip(1e-12, 1 - 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["ng", "nig"])
def test_gaps_and_limits_against_quadrature(prior):
    table = small_table(12).assign(age=np.arange(12.0) % 5)
    given = table.astype({"b": object, "c": object})
    given.loc[0, "a"], given.loc[0, "b"], given.loc[10, "c"] = np.nan, "<2", ">4.5"
    post = ngdag.fit(given, missing="model", censored=True, adjust="age", prior=prior, **FIXED)
    assert post.converged

    wide, points = stats.t(3, scale=2), sobol(3)
    offsets = wide.ppf(np.column_stack([points[:, 0], points[:, 1] / 2, 0.5 + points[:, 2] / 2]))
    tables, cells = np.tile(table.iloc[:, :3], (len(points), 1, 1)), ([0, 0, 10], [0, 1, 2])
    tables[:, *cells] = values = offsets + np.array([3, 2, 4.5])
    design, volume = np.column_stack([np.ones(12), table["age"]]), -wide.logpdf(offsets).sum(axis=1)
    weights, edges, means, *_ = oracle.with_cells(
        tables, volume, scored_rows(table), design, prior, 1
    )
    exact.assert_near_exact(post, edges)
    oracle.assert_mean_near(post.parameters()["coefficients"], means)
    error = post.diagnostics().loc["worst_latent_cell", "mcse"]
    np.testing.assert_allclose(post.imputed().to_numpy()[cells], weights @ values, atol=5 * error)
    np.testing.assert_array_equal(post.imputed().iloc[1:10], table.iloc[1:10, :3])


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["ng", "nig"])
def test_an_ordinal_variable_against_quadrature(prior):
    table = small_table(8)
    codes = np.digitize(table["b"].rank(), [3.5, 5.5])
    levels = pd.Categorical.from_codes(codes, ["low", "fair", "good"], ordered=True)
    post = ngdag.fit(table.assign(b=levels), ordinal="b", prior=prior, **FIXED)
    assert post.converged

    shares = np.array([0, 3, 5, 8]) / 8
    tables = np.tile(table.iloc[:, :3], (2**15, 1, 1))
    tables[:, :, 1] = latent = stats.norm.ppf(shares[codes] + sobol(8) * np.diff(shares)[codes])
    anchor = stats.norm.logpdf(np.log(latent.var(axis=1, ddof=1)), scale=np.sqrt(8 / 8))
    volume = anchor - stats.norm.logpdf(latent).sum(axis=1)
    _, edges, means, *_ = oracle.with_cells(
        tables, volume, scored_rows(table), np.ones((8, 1)), prior, 1
    )
    exact.assert_near_exact(post, edges)
    oracle.assert_mean_near(post.parameters()["coefficients"], means)
    assert list(post.imputed()["b"]) == list(levels)


@pytest.mark.slow
def test_calibration_with_gaps_that_depend_on_the_data_and_limits():
    rng, dags, tables = np.random.default_rng(1), [], []
    is_set = (np.arange(30) >= 25)[:, None] & [True, False, False]
    for _ in range(30):
        dag, weights, variances = prior_draw(3, "ng", rng)
        table = pd.DataFrame(draw_rows(weights, variances, 30, rng, intervened=is_set))
        table[1] = table[1].mask(table[0] > 1)
        table[2] = table[2].astype(object).mask(table[2] < -0.5, "<-0.5")
        dags.append(dag)
        tables.append(table.assign(set=np.where(is_set[:, 0], "0", "")))
    options = SETTINGS | {"shape": 3 + EXTRA_SHAPE, "chains": 16, "warmup": 480, "draws": 20}
    posts = ngdag.fit_many(tables, missing="model", censored=True, targets="set", seed=1, **options)
    assert_calibrated([post.edge_probabilities for post in posts], dags)


@pytest.mark.slow
def test_calibration_with_an_ordinal_variable():
    rng, dags, tables = np.random.default_rng(1), [], []
    is_set = (np.arange(60) >= 50)[:, None] & [True, False, False]
    while len(dags) < 24:
        dag, weights, variances = prior_draw(3, "nig", rng)
        table = pd.DataFrame(draw_rows(weights, variances, 60, rng, intervened=is_set))
        # The model's factor on the latent variance, by rejection.
        if rng.exponential() > 60 * np.log(table[1].var()) ** 2 / 16:
            table[1] = np.digitize(table[1], [-0.5, 0.4])
            dags.append(dag)
            tables.append(table.assign(set=np.where(is_set[:, 0], "0", "")))
    options = SETTINGS | {"shape": 3 + EXTRA_SHAPE, "chains": 16, "warmup": 480, "draws": 20}
    posts = ngdag.fit_many(tables, ordinal="1", targets="set", prior="nig", seed=1, **options)
    assert_calibrated([post.edge_probabilities for post in posts], dags)


@pytest.mark.slow
def test_a_resumed_run_goes_on_as_if_unbroken(tmp_path):
    table = small_table(30).set_axis([f"row {k}" for k in range(30)])
    table["b"] = np.where(table["b"] > 3, "yes", "no")
    table["c"] = np.exp(table["c"])
    table["a"] += 5
    table.iloc[:4, 1] = table.iloc[2:6, 2] = np.nan
    options = FIXED | {"missing": "model", "ordinal": "b", "transform": "log", "rate": "auto"}
    options |= {"warmup": 480, "require": [("a", "c")], "forbid": [("c", "b")]}
    whole = ngdag.fit(table, draws=20, **options)
    ngdag.fit(table, draws=8, out=tmp_path, **options)
    ngdag.resume(tmp_path, draws=20)
    post = ngdag.load(tmp_path)
    pd.testing.assert_frame_equal(post.edge_probabilities, whole.edge_probabilities)
    pd.testing.assert_frame_equal(post.imputed(), whole.imputed())
    pd.testing.assert_frame_equal(post.effects("a"), whole.effects("a"))
    assert post.edge_probabilities.loc["a", "c"] == 1
    assert post.edge_probabilities.loc["c", "b"] == 0
    filled = pd.read_csv(tmp_path / "imputed.csv", index_col=0)
    assert set(filled["b"]) == {"no", "yes"}
    assert (filled.loc["row 2":"row 5", "c"] > 1).all()
    assert "8 missing cells" in post.summary()
    assert np.isfinite(post.predict(table, "c")["mean"]).all()
    with pytest.raises(ngdag.InputError, match="missing, censored or ordinal"):
        post.score("map")


@pytest.mark.slow
def test_a_run_that_is_stopped_in_its_second_warmup_keeps_its_first_sample():
    problem = build_problem(GAPS, ModelSettings(missing="model", targets="set"))
    engine = ChainEngine.start(problem, SamplerSettings("fast", warmup=240, draws=8, seed=1))
    first = engine.run(Control(0.0, lambda: False, lambda _: None))
    engine._job._restart()
    restored = ChainEngine.restore(engine.snapshot(), NewGoal())
    stopped = restored.run(Control(0.0, lambda: True, lambda _: None))
    assert stopped.stop_reason == "interrupted"
    np.testing.assert_array_equal(stopped.completed_grams, first.completed_grams)
    np.testing.assert_array_equal(stopped.imputed, first.imputed)
    second = restored.run(Control(0.0, lambda: False, lambda _: None))
    assert second.steps["warmup"] > first.steps["warmup"]


@pytest.mark.parametrize(("rows", "chains"), [(200, 32), (20_000, 8)])
def test_a_long_table_gets_fewer_chains(rows, chains):
    table = ngdag.simulate(40, rows, missing=0.01, seed=1).data
    problem = build_problem(table, ModelSettings(missing="model"))
    engine = ChainEngine.start(problem, SamplerSettings("fast", seed=1))
    assert engine._job.plan.chains == chains


def test_chains_that_differ_in_one_cell_are_disputed():
    draws = np.random.default_rng(1).normal(size=(200, 16, 3))
    draws[:, :4, 1] += 2
    worst, disputed = Totals(draws.sum(axis=0), np.square(draws).sum(axis=0)).mixing(200)
    assert disputed == 1
    assert worst["rhat"] == pytest.approx(np.sqrt(1.8), rel=0.05)


@pytest.mark.parametrize(("low", "high"), [(-1, 0.5), (40, np.inf), (-np.inf, -40), (8, 8.1)])
def test_truncated_draws_are_exact_far_out(low, high):
    bounds = np.full((2, 2000), [[low], [high]], float)
    drawn = truncated_normal(0.0, 1.0, *bounds, np.random.default_rng(1))
    assert stats.kstest(drawn, stats.truncnorm(low, high).cdf).pvalue > 1e-4


def test_a_simulated_file_is_read_back(tmp_path):
    truth = ngdag.simulate(4, 200, missing=0.1, censored=0.2, ordinal=1, seed=1)
    path, (name,) = truth.save(tmp_path) / "data.csv", truth.data.select_dtypes("Int64")
    with pytest.raises(ngdag.InputError, match="use --censored"):
        build_problem(path, ModelSettings())
    with pytest.raises(ngdag.InputError, match="--missing model keeps every row"):
        build_problem(path, ModelSettings(censored=True))
    (warning,) = build_problem(path, ModelSettings(censored=True, missing="model")).warnings
    assert name in warning and "--ordinal" in warning
    problem = build_problem(path, ModelSettings(censored=True, missing="model", ordinal=name))
    assert not problem.warnings
    is_open = np.isinf(problem.dataset.bounds)
    np.testing.assert_array_equal(is_open.all(axis=0), truth.data.isna())
    others = truth.data.columns != name
    assert (is_open[0] & ~is_open[1])[:, others].mean() == pytest.approx(0.18, abs=0.03)


def test_limits_with_a_decimal_comma(tmp_path):
    (tmp_path / "assay.csv").write_text(
        "a;b\n1,5;<0,5\n2,5;0,75\n0,5;1,25\n3,5;≥ 9\n1,0;2,5\n", "utf-8"
    )
    bounds = build_problem(tmp_path / "assay.csv", ModelSettings(censored=True)).dataset.bounds
    assert bounds[:, [0, 1, 3], 1].tolist() == [[-np.inf, 0.75, 9], [0.5, 0.75, np.inf]]


def test_a_complete_table_needs_no_chains():
    table = small_table(12)
    post = ngdag.fit(table, missing="model", **FIXED)
    assert post.settings["sampler"] == "exact"
    np.testing.assert_array_equal(post.imputed(), table.iloc[:, :3])


GAPS = small_table(12).mask(np.eye(12, 4, dtype=bool) & [True, True, False, False])


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (GAPS, {"sampler": "exact"}, "--sampler exact needs a score.*missing, censored"),
        (GAPS, {"rate": np.eye(3)}, "a matrix for --rate"),
        (GAPS, {"censored": True, "transform": "rank"}, "--censored.*--transform rank"),
        (GAPS, {"adjust": "b"}, "'b' has a missing value in row 2.*cells of variables"),
        (GAPS, {"ordinal": "set"}, "only to variables"),
        (GAPS.assign(c=["x", "y", "z"] * 4), {"ordinal": "c"}, "cannot tell the order"),
        (GAPS.assign(c=["<1", 2] * 6), {"censored": True}, "'c' has fewer than 2"),
        (GAPS.assign(c=[np.nan, 2] * 6), {}, "'c' is constant"),
        (GAPS.assign(c=np.nan), {}, "Every value of column 'c'"),
    ],
)
def test_refusals(table, options, message):
    with pytest.raises(ngdag.InputError, match=message):
        ngdag.fit(table, **{"missing": "model", "targets": "set"} | options)
