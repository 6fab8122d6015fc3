"""Both engines fit a node model that they know nothing of."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import ngdag_jax as ngdag
from ngdag_jax.core.models import EQUATIONS
from ngdag_jax.models import node_model
from tests import exact
from tests.models import saturating

pytestmark = pytest.mark.filterwarnings("ignore::ngdag_jax.DataWarning")

DATA = exact.weak_data(4, 25, seed=3)
MODEL = {"equations": "saturating", "scale": "none", "edge_prior": 0.4, "seed": 1}
KNOWLEDGE = {"forbid": [("X1", "X3"), ("X4", "X3")], "require": [("X2", "X4")], "max_parents": 2}


def student_score(problem, node, parents):
    design = np.column_stack([np.ones(len(DATA)), np.tanh(2 * DATA[:, list(parents)])])
    spread = saturating.SCALE / saturating.SHAPE * (np.eye(len(DATA)) + design @ design.T)
    return stats.multivariate_t(shape=spread, df=2 * saturating.SHAPE).logpdf(DATA[:, node])


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(EQUATIONS, "saturating", saturating.NAME)
    monkeypatch.setattr(exact, "node_score", student_score)


@pytest.mark.parametrize("knowledge", [{}, KNOWLEDGE])
def test_the_exact_engine_agrees_with_enumeration(knowledge):
    post = ngdag.fit(DATA, **MODEL, **knowledge)
    (replicate,) = ngdag.fit_many([DATA], **MODEL, **knowledge)
    problem, scores = post._run.problem, exact.log_posteriors(post._run.problem)
    assert post._run.is_exact and "learned_rate" not in post.settings
    for found in (post, replicate):
        np.testing.assert_allclose(
            found.edge_probabilities, exact.edge_probabilities(problem), atol=1e-9
        )
    assert post._run.log_normaliser == pytest.approx(logsumexp(scores))
    assert post._run.best_log_posterior == pytest.approx(scores.max())


def test_chains_agree_with_enumeration_and_resume(tmp_path):
    options = MODEL | KNOWLEDGE | {"sampler": "fast"}
    ngdag.fit(DATA, **options, tolerance=0.02, out=tmp_path)
    post = ngdag.resume(tmp_path, tolerance=0.002)
    assert post.converged
    exact.assert_near_exact(post, exact.edge_probabilities(post._run.problem))
    best = exact.log_posteriors(post._run.problem).max()
    assert post._run.best_log_posterior == pytest.approx(best)
    linear = ngdag.fit(DATA, **options | {"equations": "linear", "sampler": "exact"})
    with pytest.raises(AssertionError):
        exact.assert_near_exact(post, linear.edge_probabilities.to_numpy())


def test_tables_that_would_not_fit_are_refused(monkeypatch):
    monkeypatch.setattr(node_model, "MOST_TABLE_BYTES", 100)
    with pytest.raises(ngdag.InputError, match=r"up to 3 of them are too many.*--tiers"):
        ngdag.fit(DATA, **MODEL, sampler="fast")
