from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

from ngdag_jax.core.packing import pack, unpack
from ngdag_jax.posterior.structure import graphs
from tests.exact import all_dags, make_problem
from tests.runs import run_of


def random_dags(count, nodes, degree, seed=0):
    random = np.random.default_rng(seed)
    dags = np.triu(random.random((count, nodes, nodes)) < degree / nodes, 1)
    orders = [random.permutation(nodes) for _ in dags]
    return np.array([dag[order][:, order] for dag, order in zip(dags, orders, strict=True)])


def matrix(nodes, entries):
    values = np.zeros((nodes, nodes))
    for edge, value in entries.items():
        values[edge] = value
    return values


def test_the_median_model_drops_the_weakest_edge_of_a_cycle():
    probabilities = matrix(4, {(0, 1): 0.7, (1, 2): 0.55, (2, 0): 0.65, (2, 3): 0.51, (0, 3): 0.5})
    dag, dropped = graphs.median_model(probabilities)
    assert dropped == [(1, 2)]
    assert np.argwhere(dag).tolist() == [[0, 1], [2, 0], [2, 3]]


@pytest.mark.parametrize("seed", range(5))
def test_the_median_model_is_acyclic_and_drops_no_more_than_it_must(seed):
    probabilities = np.random.default_rng(seed).random((15, 15)) * (1 - np.eye(15))
    dag, dropped = graphs.median_model(probabilities, 0.7)
    assert nx.is_directed_acyclic_graph(nx.DiGraph(dag))
    assert dag.sum() + len(dropped) == (probabilities > 0.7).sum()
    assert dropped
    for source, target in dropped:
        stronger = nx.DiGraph(dag & (probabilities >= probabilities[source, target]))
        assert nx.has_path(stronger, target, source)


def test_an_adjacency_with_a_split_direction_is_undirected_and_missing_from_the_median():
    probabilities = matrix(4, {(0, 1): 0.5, (1, 0): 0.49, (2, 1): 0.9, (1, 2): 0.1, (0, 3): 0.4})
    assert np.argwhere(graphs.adjacency_graph(probabilities)).tolist() == [[0, 1], [1, 0], [2, 1]]
    assert np.argwhere(graphs.median_model(probabilities).dag).tolist() == [[2, 1]]


@pytest.mark.parametrize(("nodes", "degree"), [(2, 1), (7, 3), (64, 3), (65, 8), (130, 0)])
def test_ancestors_and_blankets_match_networkx(nodes, degree, monkeypatch):
    monkeypatch.setattr(graphs, "_BATCH_CELLS", 5 * nodes * 64)  # several uneven batches
    dags = random_dags(12, nodes, degree)
    networks = [nx.DiGraph(dag) for dag in dags]
    parents = pack(dags.reshape(3, 4, nodes, nodes))
    for share, transform in [
        (graphs.ancestor_probabilities, nx.transitive_closure_dag),
        (graphs.markov_blanket_probabilities, nx.moral_graph),
    ]:
        expected = [nx.to_numpy_array(transform(g), range(nodes), weight=None) for g in networks]
        np.testing.assert_allclose(share(parents), np.mean(expected, axis=0))
    assert np.array_equal(unpack(parents).reshape(dags.shape), dags)


def test_ancestors_reach_the_end_of_the_longest_path():
    shares = graphs.ancestor_probabilities(pack(np.eye(200, k=1, dtype=bool)[None]))
    assert np.array_equal(shares, np.triu(np.ones((200, 200)), 1))


@pytest.mark.parametrize(
    ("rate", "count"), [(0.0, 1), (0.05, 2), (0.2, 2), (0.225, 4), (0.5, 5), (1.0, 5)]
)
def test_discoveries_take_the_longest_list_within_the_rate_and_keep_ties_together(rate, count):
    claims = np.array([1.0, 0.9, 0.6, 0.6, 0.1, 0.0])
    assert graphs.discoveries(claims, rate).tolist() == [True] * count + [False] * (6 - count)


def test_nothing_is_discovered_when_the_best_claim_is_too_weak():
    assert not graphs.discoveries(np.array([0.8, 0.0]), 0.1).any()
    assert not graphs.discoveries(np.zeros(3), 0.1).any()


def test_ranked_dags_are_distinct_and_start_with_the_best_seen_even_if_it_was_not_kept():
    dags = all_dags(3)
    which = np.array([[1, 2, 1, 1], [3, 2, 1, 4]])
    run = run_of(make_problem(np.eye(3)), dags[which], which.astype(float))
    run = replace(run, best_parents=pack(dags[9]), best_log_posterior=9.0)
    ranked = graphs.ranked_dags(run, 10)
    assert np.array_equal(unpack(ranked.parents), dags[[9, 4, 3, 2, 1]])
    assert ranked.log_posterior.tolist() == [9, 4, 3, 2, 1]
    assert ranked.frequency.tolist() == [0, 1 / 8, 1 / 8, 2 / 8, 4 / 8]
    assert len(graphs.ranked_dags(run, 1).parents) == 1
