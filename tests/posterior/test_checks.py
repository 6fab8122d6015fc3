import numpy as np
import pandas as pd
import pytest
from scipy import stats

from experiments.support.misfit import misfit_table
from ngdag_jax import InputError
from ngdag_jax.core.checks import CHECKS
from ngdag_jax.posterior.checks import departures
from tests.posteriors import chain_posterior, curved_table, table_posterior

pytestmark = pytest.mark.filterwarnings("error")

EDGE = np.array([[False, True], [False, False]])


def pair(rows, check=None, strength=1.0):
    """x → y, with one fault in the equation of y."""
    random = np.random.default_rng(1)
    x, noise = random.normal(size=(2, rows))
    if check == "linearity":
        noise += strength * 0.4 * x * x
    elif check == "constant variance":
        noise *= 1 + strength * 0.5 * np.tanh(2 * x)
    elif check == "normality":
        noise[random.random(rows) < 0.03] *= 1 + strength * 4
    elif check == "independence":
        noise[1:] += strength * 0.6 * noise[:-1]
    return pd.DataFrame({"x": 50 + x, "y": 1e3 * (x + noise)})


def flags(post, data=None):
    table = post.check(data)
    return set(table[table["flagged"]][["variable", "check"]].itertuples(index=False, name=None))


@pytest.mark.parametrize("check", CHECKS)
def test_each_fault_is_named_as_itself_and_at_its_own_variable(check):
    post = table_posterior(pair(800, check), EDGE)
    # A curve or a changing variance also gives the residuals heavy tails.
    assert {("y", check)} <= flags(post) <= {("y", check), ("y", "normality")}
    assert post.model_verdict.startswith("Model in doubt")
    assert post.check().loc[0, "remedy"]


@pytest.mark.parametrize(
    ("nodes", "rows", "fits"),
    [(5, 25, 150), pytest.param(12, 150, 300, marks=pytest.mark.slow)],
)
def test_data_from_the_model_raise_a_flag_in_at_most_one_fit_in_twenty(nodes, rows, fits):
    tables = (misfit_table("none", nodes, rows, seed) for seed in range(fits))
    assert sum(bool(flags(table_posterior(*each))) for each in tables) <= fits / 20


@pytest.mark.parametrize("check", CHECKS)
def test_a_million_rows_do_not_flag_a_slight_fault_that_they_prove(check):
    table = table_posterior(pair(10**6, check, 0.17), EDGE).check().set_index(["variable", "check"])
    assert table.loc[("y", check), "p_value"] < 1e-6
    assert not table["flagged"].any()


def test_the_false_link_is_in_doubt_and_the_true_ones_are_not():
    post = table_posterior(curved_table())
    links = {frozenset(row[:2]): row.in_doubt for row in post.adjacencies().itertuples(index=False)}
    assert links == {frozenset("ab"): False, frozenset("ac"): False, frozenset("bc"): True}
    assert set(map(frozenset, post.check()["edges_in_doubt"].sum())) == {frozenset("bc")}
    assert "1 of 3 adjacencies in doubt" in " ".join(post.summary().split())


@pytest.mark.parametrize("key", ["x", "y"])
def test_sorted_rows_are_not_a_time_series(key):
    assert not flags(table_posterior(pair(500).sort_values(key), EDGE))


def test_batches_fail_until_they_are_adjusted_for():
    table = pair(600).assign(batch=np.repeat(list("uvwxyz"), 100))
    table["y"] += np.repeat([0, 2, -1, 1, 3, 0], 100) * 1e3
    assert ("y", "independence") in flags(table_posterior(table, EDGE, drop="batch"))
    assert not flags(table_posterior(table, EDGE, adjust="batch"))


def test_a_variable_is_not_judged_where_it_was_set():
    table = pair(600).assign(set=[""] * 580 + ["y"] * 20)
    table.loc[580:, "y"] = 3e4
    assert flags(table_posterior(table, EDGE, drop="set"))
    assert not flags(table_posterior(table, EDGE, targets="set"))


def test_other_rows_can_be_checked():
    post = table_posterior(pair(300), EDGE)
    assert post.model_verdict.startswith("Model checks passed")
    assert ("y", "linearity") in flags(post, pair(800, "linearity")[["y", "x"]])


@pytest.mark.parametrize("rows", [3, 4, 8, 12])
def test_a_few_rows_give_a_verdict(rows):
    post = table_posterior(pair(rows), EDGE)
    assert len(post.check()) == 8
    assert ("too few" if rows < 5 else "so few rows") in post.model_verdict


def test_an_exact_sum_and_a_binary_cause_can_be_checked():
    table = pair(200).assign(x=lambda t: (t.x > 50) * 1.0, z=lambda t: t.x + t.y)
    found = table_posterior(table, np.triu(np.ones((3, 3), bool), 1)).check()
    assert found[found["variable"] == "z"]["explanation"].str.startswith("Not checked").all()


def test_a_run_without_rows_says_why_it_has_no_checks():
    post = chain_posterior()
    assert "Model not checked" in post.summary()
    with pytest.raises(InputError, match="covariance matrix"):
        post.check()


@pytest.mark.parametrize("rows", [20, 300])
def test_the_kurtosis_score_is_scipys(rows):
    values = np.random.default_rng(0).standard_t(6, rows)
    score = departures._kurtosis_score(stats.kurtosis(values, fisher=False), rows)
    assert score == pytest.approx(stats.kurtosistest(values).statistic)
