"""A node model in one file gets effects, prediction, checks, storage and a report."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import roots_hermitenorm, softmax

import ngdag_jax as ngdag
from ngdag_jax.core.models import EQUATIONS
from tests.models import saturating

pytestmark = pytest.mark.filterwarnings("ignore::ngdag_jax.DataWarning")

ROWS, NOISE = 4000, 0.4
# Each weight's standard error is NOISE / √(ROWS E tanh²), under 0.01. This is four of them.
CLOSE = 0.04


def mean_of_b(a):
    return 1.5 * np.tanh(2 * a)


def mean_of_c(b):
    return -np.tanh(2 * b)


def table(rows, seed):
    a, b, c = np.random.default_rng(seed).normal(size=(3, rows))
    b = mean_of_b(a) + NOISE * b
    return pd.DataFrame({"a": a, "b": b, "c": mean_of_c(b) + NOISE * c})


def mean_of_c_given(a):
    points, masses = roots_hermitenorm(40)
    return np.average(mean_of_c(mean_of_b(a) + NOISE * points), weights=masses)


DATA = table(ROWS, 0)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(EQUATIONS, "saturating", saturating.NAME)
        out = tmp_path_factory.mktemp("run")
        ngdag.fit(DATA, equations="saturating", scale="none", edge_prior=0.01, seed=1, out=out)
        yield out


@pytest.fixture(scope="module")
def post(folder):
    return ngdag.load(folder)


def test_the_curves_orient_a_chain(post):
    assert post.cpdag().to_numpy().tolist() == [[0, 1, 0], [0, 0, 1], [0, 0, 0]]
    assert not post.adjacencies()["reversible_in_map"].any()
    best = post.top_dags(1).iloc[0]
    assert post.score("map")["log_posterior"] == pytest.approx(best["log_posterior"])
    changes = post.score([("b", "a"), ("b", "c")])["disagreements"]
    assert changes.iloc[0, :3].tolist() == ["b", "a", "reverse"]


def test_effects_and_coefficients_are_slopes_across_two_standard_deviations(post):
    low, high = DATA["a"].mean() + DATA["a"].std() * np.array([-1, 1])
    truth = [(f(high) - f(low)) / (high - low) for f in (mean_of_b, mean_of_c_given)]
    found = post.effects("a")
    np.testing.assert_allclose(found["mean"], truth, atol=CLOSE)
    assert (found["upper"] - found["lower"]).between(0.01, 2 * CLOSE).all()
    assert post.effects(["a", "b"])["mean"][0] == pytest.approx(0, abs=1e-3)
    edge = post.edges().set_index(["source", "target"]).loc["a", "b"]
    assert edge["coefficient"] == pytest.approx(truth[0], abs=CLOSE)
    assert post.parameters(draws=50)["variances"].sel(node="c").mean() == pytest.approx(
        NOISE**2, rel=4 * np.sqrt(2 / ROWS)
    )


def test_a_prediction_follows_the_curves_in_both_directions(post):
    grid = np.linspace(-5, 5, 2001)
    mass = softmax(
        stats.norm.logpdf(grid, mean_of_b(0.1), NOISE)
        + stats.norm.logpdf(0.6, mean_of_c(grid), NOISE)
    )
    truth = [mass @ grid, *np.interp([0.05, 0.95], mass.cumsum(), grid)]
    found = post.predict({"a": 0.1, "c": 0.6}, "b")
    # Some 400 weighted draws count, so an end of the interval has an error of 0.03.
    np.testing.assert_allclose(found.iloc[0], truth, atol=CLOSE + 0.06)
    after = post.predict(None, "c", do={"a": 0.3})["mean"][0]
    assert after == pytest.approx(mean_of_c_given(0.3), abs=CLOSE)


def test_densities_are_the_truths(post):
    def truth(rows):
        means = np.column_stack([0 * rows["a"], mean_of_b(rows["a"]), mean_of_c(rows["b"])])
        return stats.norm.logpdf(rows, means, [1, NOISE, NOISE]).sum(axis=1)

    new = table(200, 1)
    assert np.abs(post.log_predictive(new) - truth(new)).mean() < CLOSE
    line = ngdag.fit(DATA, seed=1)
    scores = ngdag.compare({"curve": post, "line": line}).fits["log_predictive"]
    assert scores["curve"] == pytest.approx(truth(DATA[::2]).mean(), abs=0.01)
    assert scores["line"] < scores["curve"] - 0.3
    assert line.model_verdict.startswith("Model in doubt")


def test_the_checks_judge_the_curves(post):
    assert post.model_verdict.startswith("Model checks passed")
    bent = table(1000, 2).assign(c=lambda rows: rows["c"] + 0.3 * rows["b"] ** 2)
    flagged = post.check(bent).query("flagged")
    assert flagged[["variable", "check"]].to_numpy().tolist() == [["c", "linearity"]]


def test_the_files_and_arviz_have_it_all(post, folder):
    page = (folder / "report.html").read_text("utf-8")
    assert "saturating equations" in page and "Model checks passed" in page
    stored = pd.read_csv(folder / "edges.csv")
    np.testing.assert_allclose(stored["coefficient"], post.edges()["coefficient"])
    drawn = post.to_arviz(predictive=True).posterior_predictive.isel(chain=0, draw=slice(20))
    assert float((drawn["b"] - mean_of_b(drawn["a"])).std()) == pytest.approx(NOISE, rel=0.05)
