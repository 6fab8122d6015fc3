"""--environment. As with latent cells, the fits are shaped to share their compiled programs."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import ngdag_jax as ngdag
from ngdag_jax.simulation.equations import draw_rows, prior_parameters
from tests import exact
from tests.extensions import oracle
from tests.extensions.calibration import EXTRA_SHAPE, RATE, SETTINGS, assert_calibrated, prior_draw

FIXED = {"targets": "set", "environment": "where", "seed": 1}
pytestmark = pytest.mark.filterwarnings(
    "ignore::ngdag_jax.DataWarning", "ignore::ngdag_jax.ConvergenceWarning"
)


def small_table():
    values, where = exact.weak_data(3, 36, 4), np.repeat([0, 1, 2], [22, 8, 6])
    values[where == 1, 1] += 1.3
    values[where == 2, 2] *= 2.5
    table = pd.DataFrame(values, columns=["a", "b", "c"])
    return table.assign(set=np.where(np.arange(36) % 9, "", "a"), where=where)


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["ng", "nig"])
def test_against_enumeration(prior):
    table = small_table()
    post = ngdag.fit(table, prior=prior, rate=0.7, edge_prior=0.5, scale="none", **FIXED)
    assert post.converged
    scored = table["set"].to_numpy()[:, None] != np.array(["a", "b", "c"], object)
    values, where = table.iloc[:, :3].to_numpy(), table["where"].to_numpy()
    edges, changed, means = oracle.with_environments(values, where, scored, prior, 0.7)
    assert ((changed > 0.1) & (changed < 0.9)).any()
    exact.assert_near_exact(post, edges)
    oracle.assert_mean_near(post.parameters()["coefficients"], means)
    error = post.diagnostics().loc["worst_environment_effect", "mcse"]
    np.testing.assert_allclose(post.environment_effects(), changed, atol=5 * error)


@pytest.mark.slow
def test_calibration_of_edges_and_changes():
    rng, dags, changes, tables = np.random.default_rng(1), [], [], []
    is_set = (np.arange(15) >= 13)[:, None] & [True, False, False]
    for _ in range(30):
        dag, weights, variances = prior_draw(3, "nig", rng)
        first, parts = rng.normal(size=3) * np.sqrt(variances / RATE), []
        states = np.vstack([[0, 0, 0], rng.choice(3, (5, 3), p=[0.9, 0.05, 0.05])])
        for state in states:
            new_weights, new_variances = prior_parameters(dag, "nig", 3 + EXTRA_SHAPE, RATE, rng)
            own = np.where(state == 2, new_variances, variances)
            intercepts = first * (state < 2) + rng.normal(size=3) * np.sqrt(own / RATE) * (
                state > 0
            )
            used = np.where(state == 2, new_weights, weights)
            parts.append(draw_rows(used, own, 15, rng, intercepts=intercepts, intervened=is_set))
        labels = {"set": np.tile(np.where(is_set[:, 0], "0", ""), 6), "where": np.arange(90) // 15}
        tables.append(pd.DataFrame(np.vstack(parts)).assign(**labels))
        dags.append(dag)
        changes.append(states > 0)
    options = SETTINGS | {"shape": 3 + EXTRA_SHAPE, "chains": 16, "warmup": 240, "draws": 12}
    posts = ngdag.fit_many(tables, prior="nig", **options, **FIXED)
    assert_calibrated([post.edge_probabilities for post in posts], dags)
    assert_calibrated([post.environment_effects() for post in posts], changes, gain=1)


@pytest.mark.slow
def test_a_shift_settles_a_direction_and_the_run_resumes(tmp_path):
    graph = np.zeros((3, 3), int)
    graph[0, 1] = 1
    truth = ngdag.simulate(3, 400, graph=graph, environments=4, interventions=["x3"], seed=1)
    options = {"environment": "environment", "targets": "targets", "prior": "nig", "warmup": 960}
    whole = ngdag.fit(truth.data, draws=20, seed=1, **options)
    ngdag.fit(truth.data, draws=8, seed=1, out=tmp_path, **options)
    ngdag.resume(tmp_path, draws=20)
    post = ngdag.load(tmp_path)
    pd.testing.assert_frame_equal(post.environment_effects(), whole.environment_effects())
    pd.testing.assert_frame_equal(post.environment_effects() > 0.5, truth.changed == 1)
    pd.testing.assert_frame_equal(post.cpdag(), truth.dag)
    wanted = truth.coefficients.loc["x1", "x2"]
    assert post.effects("x1", "x2")["mean"][0] == pytest.approx(wanted, abs=0.2)
    assert "differ from those in e0" in (tmp_path / "report.html").read_text("utf-8")
    assert (tmp_path / "environment_effects.csv").is_file()
    with pytest.raises(ngdag.InputError, match="--environment has no model checks"):
        post.log_predictive(truth.data)


@pytest.mark.slow
def test_a_shift_in_a_time_series():
    noise = np.random.default_rng(1).normal(size=(300, 2))
    noise[150:, 1] += 1.5
    table = pd.DataFrame(lfilter([1], [1, -0.6], noise, axis=0)).assign(where=np.arange(300) // 150)
    post = ngdag.fit(table, lags=1, environment="where", warmup=960, draws=12, seed=1)
    assert (post.environment_effects() > 0.5).to_numpy().tolist() == [[0, 0], [0, 1]]
    assert post.effects("1", "1")["mean"][0] == pytest.approx(0.6, abs=0.15)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"sampler": "exact"}, "--sampler exact cannot be combined with --environment"),
        ({}, {"adjust": "c"}, "--environment cannot be combined with --adjust"),
        ({}, {"ordinal": "c"}, "--ordinal cannot be combined with --environment"),
        ({"where": 1}, {}, "from 2 to 18 conditions.*has 1"),
        ({"where": range(36)}, {}, "from 2 to 18 conditions.*has 36"),
        ({"where": ["x", None] * 18}, {}, "--environment column 'where' is empty in row 2"),
    ],
)
def test_refusals(changes, options, message):
    with pytest.raises(ngdag.InputError, match=message):
        ngdag.fit(small_table().assign(**changes), **FIXED | options)
