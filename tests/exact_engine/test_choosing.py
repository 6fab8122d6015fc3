"""Which engine `--sampler auto` takes."""

import numpy as np
import pytest

import ngdag_jax
from ngdag_jax.core.settings import SamplerSettings
from ngdag_jax.exact.engine import ExactEngine
from ngdag_jax.mcmc.adaptation.tempering import Ladder
from ngdag_jax.mcmc.engine import ChainEngine
from ngdag_jax.running import choosing, engines
from tests.exact import make_problem, weak_data

DATA = weak_data(5, 40, seed=0)
MODEL = {"rate": 1, "edge_prior": 0.4, "seed": 1}
NEVER = 1e-7  # a tolerance that chains cannot reach


@pytest.fixture
def chains_first(monkeypatch):
    """As on a table whose exact answer takes a while."""
    monkeypatch.setattr(choosing.ExactOption, "quick_run", lambda *_: None)


@pytest.mark.parametrize("setting", ["chains", "warmup", "thin"])
def test_a_setting_of_chains_means_chains(setting, monkeypatch):
    monkeypatch.setattr(ChainEngine, "start", lambda _, settings: settings.sampler)
    settings = SamplerSettings(seed=1, **{setting: 4})
    assert engines.start_engine(make_problem(DATA), settings) == "fast"


@pytest.mark.parametrize(
    ("nodes", "tolerance", "is_quick", "has_trial"),
    [
        (14, 0.01, True, True),
        (18, 0.01, False, True),
        (18, 0.002, True, True),
        (20, 0.002, False, True),
        (26, 0.01, False, False),
    ],
)
def test_the_choice_follows_the_predicted_cost(nodes, tolerance, is_quick, has_trial, monkeypatch):
    monkeypatch.setattr("ngdag_jax.exact.engine.core_count", lambda: 2)
    problem = make_problem(np.random.default_rng(0).normal(size=(50, nodes)))
    settings = SamplerSettings(tolerance=tolerance, seed=1)
    exact, auto = ExactEngine(problem, settings), choosing.ExactOption(problem, settings)
    assert exact.fits(exact.costs()[1], auto.quick_seconds) == is_quick
    assert (auto.trial_seconds(300) is not None) == has_trial


@pytest.mark.slow
def test_chains_that_converge_in_their_trial_are_kept(chains_first, monkeypatch):
    monkeypatch.setattr(choosing, "QUICK_SECONDS", 100)
    post = ngdag_jax.fit(DATA, **MODEL)
    assert (post.settings["sampler"], post.stop_reason) == ("fast", "tolerance")
    assert post.converged and post.log_evidence is None


@pytest.mark.slow
def test_stalled_chains_give_way_to_the_exact_answer(chains_first, monkeypatch, tmp_path):
    monkeypatch.setattr(choosing, "QUICK_SECONDS", 1)
    post = ngdag_jax.fit(DATA, **MODEL, tolerance=NEVER, out=tmp_path)
    assert post.converged and post.settings["sampler"] == "exact"
    assert post.log_evidence == ngdag_jax.fit(DATA, **MODEL, sampler="exact").log_evidence
    assert ngdag_jax.resume(tmp_path).dags().equals(post.dags())


@pytest.mark.slow
def test_stalled_replicates_give_way_too(chains_first, monkeypatch):
    monkeypatch.setattr(choosing, "LONGEST_TRIAL", 1)
    posts = ngdag_jax.fit_many([DATA, DATA[:30]], **MODEL, tolerance=NEVER)
    assert [(post.converged, post.settings["sampler"]) for post in posts] == [(True, "exact")] * 2


@pytest.mark.filterwarnings("ignore::ngdag_jax.DataWarning")
def test_chains_that_need_a_ladder_give_way_before_it_runs(chains_first, monkeypatch):
    monkeypatch.setattr(Ladder, "advanced", lambda *_: pytest.fail("the ladder ran"))
    dense = ngdag_jax.simulate(7, 400, graph=np.triu(np.ones((7, 7), int), 1), seed=2).data
    assert ngdag_jax.fit(dense, seed=1).settings["sampler"] == "exact"
