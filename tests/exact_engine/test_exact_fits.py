"""An exact fit as its user meets it: options, results, limits and interruptions."""

import signal
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy.special import logsumexp

import ngdag_jax
from ngdag_jax import InputError, fit
from ngdag_jax.backend import workers
from ngdag_jax.exact import engine, solver
from ngdag_jax.running import driving
from tests import exact

pytestmark = pytest.mark.filterwarnings("ignore::ngdag_jax.DataWarning")

TABLE = pd.DataFrame(exact.weak_data(5, 40, seed=0), columns=list("abcde"))
MODEL = {"prior": "nig", "rate": 1, "edge_prior": 0.4, "seed": 1}


def noise(nodes):
    return np.random.default_rng(0).normal(size=(60, nodes))


@pytest.fixture(scope="module")
def post():
    return fit(TABLE, **MODEL)


def test_a_small_table_is_exact_by_default_and_says_so(post):
    assert post.settings["sampler"] == "exact"
    assert post.converged and post.max_mcse == 0
    assert "exact" in post.summary()
    assert post.dags().dims == ("chain", "draw", "source", "target")
    assert post.dags().dtype == bool and list(post.dags()["source"]) == post.names


def test_ancestors_match_enumeration(post):
    scores, dags = exact.log_posteriors(post._run.problem), exact.all_dags(5)
    paths = np.linalg.matrix_power(dags + np.eye(5), 4) * (1 - np.eye(5)) > 0
    expected = np.tensordot(np.exp(scores - logsumexp(scores)), paths, axes=1)
    spread = np.sqrt(expected * (1 - expected) / post.dags()[..., 0, 0].size)
    assert (np.abs(post.ancestor_probabilities.to_numpy() - expected) <= 4.5 * spread).all()


def test_covariates_and_targets_reach_the_sums():
    table = TABLE.assign(age=noise(1)[:40, 0] + TABLE["a"], set=["", "b", "", "c+d"] * 10)
    found = fit(table, adjust="age", targets="set", **MODEL)
    scores = exact.log_posteriors(found._run.problem)
    expected = np.tensordot(np.exp(scores - logsumexp(scores)), exact.all_dags(5), axes=1)
    assert np.abs(found.edge_probabilities.to_numpy() - expected).max() < 1e-6


@pytest.mark.slow
def test_every_view_works(post):
    assert np.isfinite(post.effects("a")["mean"]).all()
    assert len(post.diagnostics()) and len(post.edge_diagnostics()) and len(post.parameters())
    assert post.to_arviz().posterior.sizes["chain"] == post.dags().sizes["chain"]
    for name in ("graph", "edge_probabilities", "trace", "running_mean", "chain_agreement"):
        ax = getattr(post, f"plot_{name}")()
        assert ax.has_data()
        pyplot.close(ax.figure)


@pytest.mark.slow
def test_a_saved_run_loads_and_resumes_to_more_draws(post, tmp_path):
    post.save(tmp_path, overwrite=True)
    loaded = ngdag_jax.load(tmp_path)
    assert loaded.log_evidence == post.log_evidence and loaded.dags().equals(post.dags())
    assert loaded.top_dags(3).equals(post.top_dags(3))
    longer = ngdag_jax.resume(tmp_path, draws=1500)
    assert longer.dags().sizes["draw"] == 1500
    assert longer.edge_probabilities.equals(post.edge_probabilities)
    assert longer.dags().isel(draw=slice(1000)).equals(post.dags())


@pytest.mark.slow
def test_ctrl_c_stops_the_sums_and_resume_finishes_them(tmp_path, monkeypatch):
    model, summed = MODEL | {"rate": "auto"}, solver.sum_over_dags

    def interrupted(*arguments):
        signal.raise_signal(signal.SIGINT)
        return summed(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(workers, "POLL_SECONDS", 0)
        patch.setattr(solver, "sum_over_dags", interrupted)
        with pytest.raises(KeyboardInterrupt, match="ngdag resume"):
            fit(TABLE, **model, out=tmp_path)
    assert ngdag_jax.resume(tmp_path).dags().equals(fit(TABLE, **model).dags())


def test_the_time_limit_stops_the_sums():
    with pytest.raises(InputError, match=r"time limit of 0\.01 s.*--max-seconds"):
        fit(noise(19), sampler="exact", max_seconds=0.01, **MODEL)


def test_progress_names_the_phases(monkeypatch):
    shown = {}
    monkeypatch.setattr(workers, "POLL_SECONDS", 0)
    monkeypatch.setattr(driving, "progress_line", lambda _: nullcontext(shown.__setitem__))
    fit(TABLE, **MODEL, progress=True)
    assert shown["Exact: scoring every parent set"] == shown["Exact: drawing DAGs"] == 1


@pytest.mark.parametrize("nodes", [27, 40, 700])
def test_a_table_beyond_reach_is_refused_before_any_work(nodes, monkeypatch):
    monkeypatch.setattr(engine.ExactEngine, "run", None)
    with pytest.raises(InputError, match=r"need about .* GiB of memory.*--sampler fast"):
        fit(noise(nodes), sampler="exact", **MODEL)


def test_settings_of_chains_are_refused():
    with pytest.raises(InputError, match="runs no chains, so --thin"):
        fit(TABLE, sampler="exact", thin=2)


def test_replicates_are_exact_with_seeds_of_their_own(post):
    one, two = ngdag_jax.fit_many([TABLE, TABLE], **MODEL)
    assert one.log_evidence == two.log_evidence == post.log_evidence
    assert not one.dags().equals(two.dags())
