"""Scores of a user's DAG, and fits side by side."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import ngdag_jax as ngdag
from tests.exact import all_dags, log_posteriors, node_score, weak_data
from tests.posteriors import HOSTILE_NAMES, chain_posterior, path_posterior, table_posterior

TABLE = pd.DataFrame(weak_data(3, 90, 0) * [1, 20, 0.1], columns=list("abc"))


@pytest.mark.parametrize("prior", ["ng", "nig"])
def test_a_score_and_every_improvement_match_the_enumeration(prior):
    post = chain_posterior(prior=prior)
    problem, dags = post._run.problem, all_dags(4)
    exact = log_posteriors(problem)
    for number in (0, 57, 300, exact.argmax()):
        dag, found = dags[number], post.score(dags[number])
        likelihood = sum(node_score(problem, j, np.flatnonzero(dag[:, j])) for j in range(4))
        assert found["log_marginal_likelihood"] == pytest.approx(likelihood)
        assert found["log_posterior"] == pytest.approx(exact[number])
        changed = dags != dag
        one_pair = (changed | changed.mT).sum(axis=(1, 2)) == 2
        gains = np.sort(exact[one_pair] - exact[number])[::-1]
        table = found["disagreements"]
        np.testing.assert_allclose(table["log_posterior_gain"], gains[gains > 1e-4], atol=1e-6)
        for row in table.itertuples():
            is_there = dag["abcd".index(row.source), "abcd".index(row.target)]
            assert is_there == (row.change != "add")


def test_a_graph_comes_in_many_forms(tmp_path):
    post, pairs = chain_posterior(), [("a", "b"), ("c", "b")]
    edges = pd.DataFrame(pairs, columns=["source", "target"])
    matrix = pd.crosstab(edges["source"], edges["target"])
    matrix = matrix.reindex(index=list("dcba"), columns=list("abcd"), fill_value=0)
    edges.to_csv(tmp_path / "edges.csv", index=False)
    matrix.to_csv(tmp_path / "matrix.csv")
    forms = [pairs, edges, matrix, nx.DiGraph(pairs), *tmp_path.iterdir()]
    assert len({post.score(form)["log_posterior"] for form in forms}) == 1
    assert post.score("map")["log_posterior"] == pytest.approx(post._run.best_log_posterior)


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        ([("a", "b"), ("b", "c"), ("c", "a")], "closes a cycle"),
        ([("a", "a")], "cycle|itself"),
        ([("a", "z")], "'z'"),
        (np.zeros((2, 2)), "shape"),
        (nx.Graph([("a", "b")]), "no directions"),
    ],
)
def test_what_is_not_a_dag_is_refused(graph, message):
    with pytest.raises(ngdag.InputError, match=message):
        chain_posterior().score(graph)


def test_a_dag_against_the_knowledge_keeps_its_likelihood():
    pairs = [("a", "b"), ("c", "b")]
    found, free = (chain_posterior(max_parents=most).score(pairs) for most in (1, 3))
    assert found["log_posterior"] == -np.inf
    assert found["log_marginal_likelihood"] == pytest.approx(free["log_marginal_likelihood"])


def with_evidence(post):
    evidence = logsumexp(log_posteriors(post._run.problem))
    return ngdag.Posterior(replace(post._run, log_evidence=evidence), rows=post._rows)


def test_the_better_fit_wins_and_the_edge_that_it_owes_to_the_prior_is_named():
    free = table_posterior(TABLE)
    bound = table_posterior(TABLE[["c", "a", "b"]], forbid=[("a", "b"), ("b", "a")])
    found = ngdag.compare({"bound": bound, "free": free})
    worse = found.fits.loc["bound"]
    assert worse["predictive_difference"] < -worse["difference_se"] < 0
    assert found.fits.loc["free", "predictive_difference"] == 0
    first = found.edges.iloc[0]
    assert {first["source"], first["target"], first["differs_in"]} == {"a", "b", "adjacency"}
    assert (first["bound"], first["free"]) == (0, free.skeleton_probabilities.loc["a", "b"])
    assert "No evidence is known" in str(found)
    assert ngdag.compare([free, free]).edges.empty


def test_a_direction_that_differs_is_listed_once():
    table = TABLE[["a", "b"]]
    fits = [table_posterior(table, forbid=[edge]) for edge in (("a", "b"), ("b", "a"))]
    assert ngdag.compare(fits).edges["differs_in"].tolist() == ["direction"]


def test_evidence_is_in_the_datas_units():
    """Under this rate, the centred fit is the standardised one in other units."""
    standard = with_evidence(table_posterior(TABLE, prior="nig"))
    rate = np.diag(standard._run.problem.unit**2)
    centred = with_evidence(table_posterior(TABLE, prior="nig", scale="center", rate=rate))
    fits = ngdag.compare([standard, centred]).fits
    np.testing.assert_allclose(fits["log_bayes_factor"], 0, atol=1e-6)


def as_if_by_ladder(post, error, shift=0.0):
    run = with_evidence(post)._run
    row = {"log_evidence": {"rhat": np.nan, "ess": np.nan, "mcse": error}}
    diagnostics = replace(run.diagnostics, scalars=run.diagnostics.scalars | row)
    run = replace(run, diagnostics=diagnostics, log_normaliser=run.log_evidence + shift)
    return ngdag.Posterior(run, rows=post._rows)


def test_an_estimated_evidence_is_shown_with_its_error():
    free = as_if_by_ladder(table_posterior(TABLE), 0.3)
    empty = table_posterior(TABLE, max_parents=0)
    found = ngdag.compare([free, as_if_by_ladder(empty, 0.4), with_evidence(empty), empty])
    np.testing.assert_allclose(found.fits["log_evidence_mcse"], [0.3, 0.4, 0, np.nan])
    np.testing.assert_allclose(found.fits["log_bayes_factor_mcse"], [0, 0.5, 0.3, np.nan])
    assert "± 0.500" in str(found) and "± 0.000" not in str(found)
    assert "± 0.3 (Monte Carlo error)" in " ".join(free.summary().split())


def test_a_dags_probability_takes_a_ladders_constant_only_if_precise_and_needed():
    def best(post):
        return post.top_dags(1).loc[1, "probability"]

    many, few = table_posterior(TABLE), table_posterior(TABLE, draws=2)
    assert best(as_if_by_ladder(many, 0.2, shift=0.2)) == best(many)
    assert np.isnan(best(few)) and np.isnan(best(as_if_by_ladder(few, 0.5)))
    exact = np.exp(few._run.best_log_posterior - with_evidence(few).log_evidence)
    assert best(as_if_by_ladder(few, 0.1)) == pytest.approx(exact)


def test_held_out_rows_score_fits_to_different_rows():
    fits, new = [table_posterior(TABLE[:20]), table_posterior(TABLE[:60])], TABLE[60:]
    assert ngdag.compare(fits).fits["log_predictive"].isna().all()
    expected = [post.log_predictive(new).mean() for post in fits]
    np.testing.assert_allclose(ngdag.compare(fits, new).fits["log_predictive"], expected)


def test_the_fitted_rows_are_not_taken_for_new_ones():
    fits = [table_posterior(TABLE, prior=prior) for prior in ("ng", "nig")]
    pd.testing.assert_frame_equal(ngdag.compare(fits, TABLE).fits, ngdag.compare(fits).fits)


def test_names_stay_text():
    name, fit = HOSTILE_NAMES[0], path_posterior(HOSTILE_NAMES)
    found = ngdag.compare({name: fit, "\x1b[31m": path_posterior(HOSTILE_NAMES[::-1])})
    assert not found.edges.empty
    assert "<script" not in found._repr_html_()
    assert name in str(found)
    assert "\x1b" not in str(found)


def test_fits_that_cannot_be_compared_are_refused():
    one = table_posterior(TABLE)
    for fits, message in (
        ({"one": one}, "two or more"),
        ([one, TABLE], "DataFrame"),
        ([one, table_posterior(TABLE[["a", "b"]])], "only one has 'c'"),
    ):
        with pytest.raises(ngdag.InputError, match=message):
            ngdag.compare(fits)
