import networkx as nx
import numpy as np
import pandas as pd
import pytest

from ngdag_jax import ConvergenceWarning, compare
from ngdag_jax.core.errors import InputError
from tests import exact
from tests.posteriors import (
    chain_posterior,
    chain_problem,
    cyclic_posterior,
    path_posterior,
    posterior_of,
    stuck_posterior,
)


@pytest.fixture(scope="module")
def post():
    return chain_posterior()


def pairs(table):
    return list(zip(table["source"], table["target"], strict=True))


@pytest.mark.parametrize(
    ("name", "feature"),
    [
        ("edge_probabilities", nx.DiGraph),
        ("skeleton_probabilities", nx.Graph),
        ("ancestor_probabilities", nx.transitive_closure_dag),
        ("markov_blanket_probabilities", nx.moral_graph),
    ],
)
def test_probabilities_match_enumeration(post, name, feature):
    features = [
        nx.to_numpy_array(feature(nx.DiGraph(dag)), range(4), weight=None)
        for dag in exact.all_dags(4)
    ]
    truth = np.tensordot(exact.dag_probabilities(chain_problem()), features, axes=1).clip(0, 1)
    found = getattr(post, name)
    assert list(found.index) == list(found.columns) == post.names == list("abcd")
    draws = post._run.log_posterior.size
    assert (abs(found - truth) <= 4 * np.sqrt(truth * (1 - truth) / draws) + 1 / draws).all().all()


def test_the_top_dags_are_the_most_probable_ones(post):
    probabilities = exact.dag_probabilities(chain_problem())
    best = np.argsort(-probabilities)[:3]
    truth, top = probabilities[best], post.top_dags(3)
    assert np.array_equal(post.map_dag(), exact.all_dags(4)[best[0]])
    assert top["edges"].tolist() == [
        [("abcd"[u], "abcd"[v]) for u, v in np.argwhere(dag)] for dag in exact.all_dags(4)[best]
    ]
    error = np.sqrt(truth * (1 - truth) / post._run.log_posterior.size)
    assert (abs(top["visit_frequency"] - truth) < 4 * error).all()
    assert (abs(top["probability"] - truth) < 4 * error).all()


def test_the_edge_table_lists_plausible_edges_with_coefficients_from_source_to_target(post):
    edges = post.edges()
    stacked = post.edge_probabilities.stack()
    assert set(pairs(edges)) == set(stacked[stacked >= 0.05].index)
    assert edges["probability"].is_monotonic_decreasing
    row = edges.set_index(["source", "target"]).loc["b", "c"]
    assert row["lower"] < -2 < row["upper"] < -1.5
    assert row["mcse"] == post.edge_mcse.loc["b", "c"]
    assert row["adjacency_probability"] == post.skeleton_probabilities.loc["c", "b"]


def test_adjacencies_keep_the_edge_that_the_median_dag_loses():
    post = path_posterior(["a", "b", "c"])
    table = post.adjacencies()
    assert pairs(table) == [("a", "b"), ("b", "c")]
    assert table["directed"].tolist() == [False, True]
    assert table["reverse_probability"].tolist() == [0.5, 0.0]
    assert post.median_dag().to_numpy().tolist() == [[0, 0, 0], [0, 0, 1], [0, 0, 0]]


def test_a_cycle_in_the_median_model_is_resolved_and_named():
    post = cyclic_posterior()
    with pytest.warns(UserWarning, match="c -> a"):
        dag = post.median_dag()
    assert dag.to_numpy().tolist() == [[0, 1, 0], [0, 0, 1], [0, 0, 0]]
    assert "c -> a" in " ".join(post.summary().split("Graphs:")[1].split())


def test_selection_at_a_false_discovery_rate():
    post = path_posterior(["a", "b", "c"])
    assert pairs(post.select_edges(0.3)) == [("b", "c")]
    assert post.select_edges(0.4)["fdr"].tolist() == pytest.approx([0, 1 / 4, 1 / 3])
    assert pairs(post.select_edges(0.0, directed=False)) == [("a", "b"), ("b", "c")]
    backwards = posterior_of(np.eye(2, k=-1, dtype=bool)[None, None], "ab")
    assert pairs(backwards.select_edges(directed=False)) == [("b", "a")]


def test_the_cpdag_keeps_what_an_intervention_settles_and_reads_frames_by_name():
    path = np.eye(3, k=1, dtype=bool)
    observed = posterior_of(path[None, None], "abc")
    assert np.array_equal(observed.cpdag(), path | path.T)
    assert observed.adjacencies()["reversible_in_map"].all()
    experiment = posterior_of(path[None, None], "abc", group=np.array([1, 0, 0]))
    assert np.array_equal(experiment.cpdag("median"), path)
    assert not experiment.adjacencies()["reversible_in_map"].any()
    assert np.array_equal(experiment.cpdag(experiment.map_dag().iloc[::-1, [1, 0, 2]]), path)


def test_diagnostics_put_the_disputed_edges_first():
    post = stuck_posterior()
    edges = post.edge_diagnostics()
    assert pairs(edges) == [("b", "a"), ("a", "b")]
    assert edges.loc[0, ["rhat", "lowest_chain", "highest_chain"]].tolist() == [np.inf, 0, 1]
    assert edges["disagrees"].all()
    table = post.diagnostics()
    assert list(table.index) == ["log_posterior", "n_edges", "worst_edge"]
    assert table.loc["worst_edge"].tolist() == [np.inf, 10, post.max_mcse]
    assert "NOT converged" in repr(post)


def test_a_posterior_with_no_edges_gives_empty_tables():
    post = posterior_of(np.zeros((1, 1, 2, 2), bool))
    assert post.edges().empty
    assert post.adjacencies().empty
    assert post.select_edges(directed=False).empty
    assert post.edge_diagnostics().empty
    assert post.top_dags()["edges"].tolist() == [[]]


def test_changing_a_result_leaves_the_posterior_as_it_was(post):
    frame, settings = post.edge_probabilities, post.settings
    frame.iloc[:] = 9
    settings["seed"] = 9
    assert post.edge_probabilities.max(axis=None) <= 1
    assert post.settings["seed"] == 0


def test_parameters_and_effects_take_their_options(post):
    draws = post.parameters(draws=5, nodes=["c"], precision=True)
    assert draws["coefficients"].shape == (4, 5, 4, 1)
    assert set(draws) == {"coefficients", "variances", "precision"}
    wide, narrow = (post.effects("b", "c", level=level) for level in (0.99, 0.5))
    assert pairs(wide) == [("b", "c")]
    assert wide.loc[0, "lower"] < narrow.loc[0, "lower"]
    assert post.to_arviz().posterior["n_edges"].mean() == pytest.approx(post.mean_edges)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda post: post.median_dag(50), "threshold must be"),
        (lambda post: post.select_edges(float("nan")), "fdr must be"),
        (lambda post: post.edges(level=95), "level must be"),
        (lambda post: post.top_dags(0), "k must be"),
        (lambda post: post.to_dot("graph.dot"), "no graph 'graph.dot'"),
        (lambda post: post.cpdag(post.cpdag()), "cycle or an undirected edge"),
        (lambda post: post.cpdag(post.edge_probabilities), "only 0 and 1"),
        (lambda post: post.cpdag(pd.DataFrame(np.zeros((4, 4)))), "name once on both axes"),
        (lambda post: post.plot_graph(nodes=["A"]), "Did you mean 'a'"),
    ],
)
def test_bad_arguments_are_explained(post, call, message):
    with pytest.raises(InputError, match=message):
        call(post)


@pytest.mark.parametrize(
    "use",
    [
        lambda post: post.effects("a"),
        lambda post: post.select_edges(),
        lambda post: post.edge_probabilities,
        lambda post: post.to_dot(),
    ],
)
def test_a_result_of_a_run_that_has_not_converged_says_so_at_the_users_line(post, use, recwarn):
    use(post)
    stuck_posterior().summary()
    assert not recwarn
    with pytest.warns(ConvergenceWarning, match="the clock ran out") as caught:
        use(stuck_posterior())
    assert [each.filename for each in caught] == [__file__]


def test_runs_that_have_not_converged_are_not_said_to_agree():
    with pytest.warns(ConvergenceWarning):
        text = " ".join(str(compare([stuck_posterior(), stuck_posterior()])).split())
        attributes = stuck_posterior().to_arviz().attrs
    assert "not known until they converge" in text and "No edge differs" not in text
    assert not attributes["converged"] and "clock" in attributes["verdict"]
