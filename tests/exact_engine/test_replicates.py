"""Small data sets solved together, against enumeration and against single fits."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import ngdag_jax as ngdag
from ngdag_jax.core.engine import Control
from ngdag_jax.core.settings import SamplerSettings
from ngdag_jax.exact.replicates import small_runs
from ngdag_jax.running.replicates import run_replicates
from tests.exact import edge_probabilities, make_problem, weak_data
from tests.mcmc.test_moves import constrained, plain

pytestmark = pytest.mark.filterwarnings("ignore::ngdag_jax.DataWarning")


def test_a_stack_of_unlike_problems_matches_enumeration():
    dense_rate = make_problem(weak_data(5, 15, seed=1), "nig", rate=1.0)
    dense_rate.rate[:] += 0.3
    problems = [plain(), constrained(), dense_rate, make_problem(weak_data(2, 9, seed=0))]
    runs = dict(small_runs(problems, [SamplerSettings(seed=0)] * len(problems)))
    for position, problem in enumerate(problems):
        np.testing.assert_allclose(
            runs[position].edge_probabilities, edge_probabilities(problem), atol=1e-10
        )


def test_huge_scores_keep_a_forbidden_edge_out():
    data = weak_data(4, 200, seed=0) * 1e7
    problem = make_problem(data, rate=1e2)
    problem.edge_log_odds[0, 1] = -np.inf
    settings, control = (
        SamplerSettings("exact", seed=0),
        Control(0.0, lambda: False, lambda _: None),
    )
    (run,) = run_replicates([problem], [replace(settings, max_seconds=1e9)], control)
    assert run.edge_probabilities[0, 1] == 0
    np.testing.assert_allclose(run.edge_probabilities, edge_probabilities(problem), atol=1e-3)
    with pytest.raises(ngdag.InputError, match=r"too large to compare.*--scale standardize"):
        run_replicates([make_problem(data, rate=1e14)], [settings], control)


def test_replicates_learn_a_single_fits_rate_and_draw_when_asked(tmp_path):
    tables = [ngdag.simulate(7, rows, seed=rows).data for rows in (15, 200, 20_000)]
    posts = ngdag.fit_many(tables, seed=1)
    assert all(post.converged and post.max_mcse == 0 and len(post.median_dag()) for post in posts)
    assert not any("whole" in vars(post._run) for post in posts)
    for post, table in zip(posts, tables, strict=True):
        alone = ngdag.fit(table, sampler="exact", seed=post.settings["seed"])
        assert post.settings == alone.settings
        np.testing.assert_allclose(post.edge_probabilities, alone.edge_probabilities, atol=1e-7)
    assert post.dags().equals(alone.dags()) and post.log_evidence == alone.log_evidence
    assert pickle.loads(pickle.dumps(posts[0])).summary() == posts[0].summary()
    assert ngdag.load(posts[1].save(tmp_path)).dags().equals(posts[1].dags())
