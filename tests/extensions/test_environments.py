"""--environment. As with latent cells, the fits are shaped to share their compiled programs."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import ngdag_jax as ngdag
from ngdag_jax.core.engine import Control
from ngdag_jax.core.scales import node_rows
from ngdag_jax.core.settings import ModelSettings, SamplerSettings
from ngdag_jax.data.building import build_problem, build_with_rows
from ngdag_jax.exact.engine import ExactEngine
from ngdag_jax.models.environments import model
from ngdag_jax.models.node_model import NodeModel
from tests import exact
from tests.extensions import oracle
from tests.shared_files import shared_file

PLAIN = {"rate": 0.7, "edge_prior": 0.5, "scale": "none"}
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


def enumerated(table, prior, chances, is_flat=True):
    scored = table["set"].to_numpy()[:, None] != np.array(["a", "b", "c"], object)
    values, where = table.iloc[:, :3].to_numpy(), table["where"].to_numpy()
    spread = np.std(values, axis=0, where=scored) if is_flat else None
    return oracle.with_environments(values[None], 0.0, where, scored, prior, 0.7, chances, spread)


@pytest.mark.parametrize("sampler", ["exact", pytest.param("fast", marks=pytest.mark.slow)])
@pytest.mark.parametrize("prior", ["ng", "nig"])
def test_against_enumeration(prior, sampler):
    table = small_table()
    post = ngdag.fit(table, prior=prior, sampler=sampler, **PLAIN, **FIXED)
    assert post.converged
    answer = enumerated(table, prior, oracle.learned_chances(post))
    assert ((answer.changed > 0.1) & (answer.changed < 0.9)).any()
    error = post.diagnostics().loc["worst_environment_effect", "mcse"]
    np.testing.assert_allclose(post.environment_effects(), answer.changed, atol=5 * error)
    if sampler == "exact":
        np.testing.assert_allclose(post.edge_probabilities, answer.edges, atol=1e-4)
        assert post.log_evidence == pytest.approx(answer.log_evidence, abs=1e-4)
    else:
        exact.assert_near_exact(post, answer.edges)
    # An exact run's independent draws may be dealt into any number of chains.
    drawn = post.parameters()["coefficients"].values, post._run.changes.mT > 0
    for draws, wanted in zip(drawn, (answer.coefficients, answer.changed), strict=True):
        oracle.assert_mean_near(draws.reshape(32, -1, 3, 3), wanted)


def test_a_stored_run_of_format_2_keeps_its_prior():
    problem = build_problem(
        small_table(), ModelSettings(**PLAIN, targets="set", environment="where")
    )
    del problem.settings["change_prior"]
    run = ExactEngine.start(problem, SamplerSettings(seed=1)).run(Control(0.0, bool, id))
    chances = np.tile([[1, 0, 0, 0], *[[0.9, 0.05, 0.05, 0]] * 2], (3, 1, 1))
    answer = enumerated(small_table(), "ng", chances, is_flat=False)
    np.testing.assert_allclose(run.edge_probabilities, answer.edges, atol=1e-4)
    assert run.log_evidence == pytest.approx(answer.log_evidence, abs=1e-4)


def test_tables_in_blocks_agree_with_single_families(monkeypatch):
    monkeypatch.setattr(model, "TERMS_AT_ONCE", 100)
    table = ngdag.simulate(7, 150, environments=3, seed=1).data
    found = model.Environments(build_problem(table, ModelSettings(environment="environment")))
    candidates = np.array([0, 1, 3, 4, 6])
    np.testing.assert_allclose(
        found.score_table(2, candidates), NodeModel.score_table(found, 2, candidates)
    )


@pytest.mark.parametrize("most_summed", [10, 2])
def test_a_mechanism_follows_each_environment(monkeypatch, most_summed):
    monkeypatch.setattr(model, "MOST_SUMMED", most_summed)
    rng, where = np.random.default_rng(1), np.arange(4000) % 4
    slope, level, noise = np.array([[1, 1, -1, 0], [5, 7, 4, -20], [1, 1, 2, 0.01]])[:, where]
    a = rng.normal(2 + where)
    table = pd.DataFrame({"a": a, "b": rng.normal(level + slope * a, noise), "where": where})
    table["set"] = np.where(a > 5, "b", "")
    problem, rows = build_with_rows(table, ModelSettings(environment="where", targets="set"))
    values, rows = node_rows(problem, rows, 1)
    mechanism = model.Environments(problem).mechanism(1, np.array([0]))
    lines = mechanism.draw(200, rng)
    found = mechanism.residuals(lines, values[None, :, :1], values[None, :, 1], rows)
    for label in range(4):
        own = found[:, rows.environment == label]
        assert own.mean() == pytest.approx(0, abs=0.1) and own.std() == pytest.approx(1, abs=0.1)
    # A shifted intercept is as unsure as a mean of its rows.
    own = found[:, rows.environment == 1]
    assert own.mean(axis=1).std() == pytest.approx(own.shape[1] ** -0.5, rel=0.25)


def chain_table(rows, rng, cause):
    """a -> b -> c, where the second half of b is replaced by `cause` of it."""
    a, where = rng.normal(size=rows), np.arange(rows) * 2 // rows
    b = np.where(where, cause(plain := rng.normal(a)), plain)
    return pd.DataFrame({"a": a, "b": b, "c": rng.normal(b), "where": where})


@pytest.mark.parametrize("prior", ["ng", "nig"])
@pytest.mark.parametrize(("level", "noise"), [(0, 0), (0, 1e-3), (-3, 0.05), (1e3, 0), (1e3, 1e-2)])
def test_a_knockout_at_any_level_keeps_its_directions(prior, level, noise):
    rng = np.random.default_rng(1)
    table = chain_table(1000, rng, lambda b: rng.normal(level, noise, len(b)))
    post = ngdag.fit(table, environment="where", prior=prior, seed=1)
    assert (
        post.edge_probabilities.loc["a", "b"] > 0.9 and post.edge_probabilities.loc["b", "c"] > 0.9
    )
    assert (post.environment_effects().loc["1"] > 0.5).tolist() == [False, True, False]
    assert any("'b' in '1'" in warning for warning in post.warnings) == (noise == 0)
    assert post.settings["learned_rate"] > 0.1


def test_a_constant_is_the_same_as_a_target():
    table = pd.read_csv(shared_file("inputs/meaning/knockout.csv"))
    found = ngdag.fit(table, environment="e", seed=1).edge_probabilities
    told = table.assign(set=np.where(table["e"] == "t", "b", ""))
    wanted = ngdag.fit(told, environment="e", targets="set", seed=1).edge_probabilities
    pd.testing.assert_frame_equal(found, wanted)
    assert found.loc["a", "b"] > found.loc["b", "a"]


@pytest.mark.parametrize("size", [0, 50])
def test_batches_that_shift_everything_make_no_edge(size):
    table = pd.read_csv(shared_file("inputs/meaning/batches.csv"))
    shifts = np.random.default_rng(1).normal(0, size, (3, 4))
    table[list("pqrs")] += shifts[pd.factorize(table["batch"])[0]]
    post = ngdag.fit(table, environment="batch", seed=1)
    edges = post.edge_probabilities
    assert np.argwhere(np.triu(edges + edges.T) > 0.5).tolist() == [[0, 1]]
    assert 0.2 < edges.loc["p", "q"] < 0.8
    assert min(post.settings["change_prior"]["shifted"][1:]) > 0.5
    assert "learned for each environment" in " ".join(post.summary().split())


def test_sparse_shifts_still_give_directions():
    found = []
    for seed in range(6):
        truth = ngdag.simulate(6, 600, environments=3, seed=seed)
        post, changed = (
            ngdag.fit(truth.data, environment="environment", seed=1),
            truth.changed.values,
        )
        assert min(post.settings["change_prior"]["same"]) > 0.6
        has_one_changed_end = (changed[:, :, None] != changed[:, None]).any(axis=0)
        found += list(post.edge_probabilities.values[has_one_changed_end & (truth.dag.values > 0)])
    assert len(found) > 10 and np.mean(found) > 0.9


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
    scores = post.score("map")
    assert scores["log_posterior"] == pytest.approx(post.top_dags(1)["log_posterior"].iloc[0])


def test_a_shift_in_a_time_series():
    noise = np.random.default_rng(1).normal(size=(300, 2))
    noise[150:, 1] += 1.5
    table = pd.DataFrame(lfilter([1], [1, -0.6], noise, axis=0)).assign(where=np.arange(300) // 150)
    post = ngdag.fit(table, lags=1, environment="where", seed=1)
    assert (post.environment_effects() > 0.5).to_numpy().tolist() == [[0, 0], [0, 1]]
    assert post.effects("1", "1")["mean"][0] == pytest.approx(0.6, abs=0.15)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"where": np.arange(36) % 12}, {"sampler": "exact"}, "12 environments give"),
        ({}, {"adjust": "c"}, "--environment cannot be combined with --adjust"),
        ({"where": 1}, {}, "from 2 to 18 conditions.*has 1"),
        ({"where": range(36)}, {}, "from 2 to 18 conditions.*has 36"),
        ({"where": ["x", None] * 18}, {}, "--environment column 'where' is empty in row 2"),
    ],
)
def test_refusals(changes, options, message):
    with pytest.raises(ngdag.InputError, match=message):
        ngdag.fit(small_table().assign(**changes), **FIXED | options)
