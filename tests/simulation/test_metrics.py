import itertools
from collections import defaultdict

import numpy as np
import pandas as pd
import pytest
from scipy.stats import mannwhitneyu

from ngdag_jax.core.errors import InputError
from ngdag_jax.posterior.structure.equivalence import cpdag
from ngdag_jax.simulation import recovery, simulate
from tests.exact import all_dags
from tests.posteriors import path_posterior


def dag_of(nodes, *edges):
    dag = np.zeros((nodes, nodes), int)
    for edge in edges:
        dag[edge] = 1
    return dag


def test_a_case_worked_by_hand():
    # Two edges right, one reversed, one missed, and two invented.
    truth = dag_of(5, (0, 1), (1, 2), (2, 3), (3, 4))
    estimate = dag_of(5, (0, 1), (1, 2), (3, 2), (0, 4), (0, 2))
    measures = recovery(truth, estimate)
    del measures["cpdag_shd"]
    assert measures == pytest.approx(
        {
            "sensitivity": 2 / 4,
            "specificity": 13 / 16,
            "false_positive_rate": 3 / 16,
            "f1": 2 / (2 + (3 + 2) / 2),
            "misspecification_rate": 5 / 20,
            "accuracy": 15 / 20,
            "shd": 4,
            "skeleton_f1": 3 / (3 + (2 + 1) / 2),
        }
    )


def test_distances_match_equivalence_classes_found_by_enumeration():
    def signature(dag):
        joined = dag | dag.T
        colliders = [
            (a, b, child)
            for a, b in itertools.combinations(range(4), 2)
            for child in range(4)
            if dag[a, child] and dag[b, child] and not joined[a, b]
        ]
        return joined.tobytes(), *colliders

    def distance(first, second):
        pairs = itertools.combinations(range(4), 2)
        return sum((first[a, b], first[b, a]) != (second[a, b], second[b, a]) for a, b in pairs)

    dags, unions = all_dags(4), defaultdict(bool)
    for dag in dags:
        unions[signature(dag)] |= dag
    for truth, estimate in np.random.default_rng(0).choice(dags, (300, 2)):
        measures = recovery(truth, estimate)
        assert measures["shd"] == distance(truth, estimate)
        assert measures["cpdag_shd"] == distance(
            unions[signature(truth)], unions[signature(estimate)]
        )


@pytest.mark.parametrize("decimals", [0, 1, 8])
def test_probability_measures_match_their_definitions_with_and_without_ties(decimals):
    truth = simulate(15, 1, edge_probability=0.3, seed=0).dag.to_numpy()
    chances = (0.3 * truth + 0.7 * np.random.default_rng(0).random(truth.shape)).round(decimals)
    pairs = list(itertools.permutations(range(15), 2))
    present = np.array([chances[pair] for pair in pairs if truth[pair]])
    absent = np.array([chances[pair] for pair in pairs if not truth[pair]])
    precisions = [
        (present >= p).sum() / ((present >= p).sum() + (absent >= p).sum()) for p in present
    ]
    measures = recovery(truth, truth, chances)
    assert measures["auroc"] == pytest.approx(
        mannwhitneyu(present, absent).statistic / len(present) / len(absent)
    )
    assert measures["average_precision"] == pytest.approx(np.mean(precisions))
    assert measures["brier"] == pytest.approx((sum((1 - present) ** 2) + sum(absent**2)) / 210)


def test_a_certain_edge_of_unsure_direction_counts_as_an_adjacency():
    truth = dag_of(3, (0, 1))
    measures = recovery(truth, dag_of(3), (truth + truth.T) / 2)
    assert (measures["skeleton_f1"], measures["adjacency_f1"]) == (0, 1)


def test_undefined_measures_are_nan():
    measures = recovery(dag_of(3), dag_of(3), np.zeros((3, 3)))
    undefined = {name for name, value in measures.items() if np.isnan(value)}
    assert undefined == {
        "sensitivity",
        "f1",
        "skeleton_f1",
        "adjacency_f1",
        "auroc",
        "average_precision",
    }


def test_frames_are_matched_by_name():
    truth, estimate = (simulate(8, 1, edge_probability=0.4, seed=seed).dag for seed in (0, 1))
    mixed = estimate.iloc[::-1, [3, 1, 2, 0, 7, 6, 5, 4]]
    expected = recovery(truth.to_numpy(), estimate.to_numpy(), 0.9 * estimate.to_numpy())
    assert recovery(truth, mixed, 0.9 * mixed) == expected
    assert recovery(truth.iloc[::-1], estimate, 0.9 * estimate) == expected
    with pytest.raises(InputError, match="other"):
        recovery(truth, estimate.rename(columns={"x1": "other"}))


@pytest.mark.parametrize(
    ("estimate", "chances", "cause"),
    [
        (dag_of(4), None, "4 variables"),
        (np.zeros((3, 2)), None, "square"),
        ("dag.csv", None, "dag.csv"),
        (np.full((3, 3), 0.4), None, "only 0 and 1"),
        (dag_of(3, (0, 1), (1, 2), (2, 0)), None, "cycle"),
        (dag_of(3), np.full((3, 3), 2), "from 0 to 1"),
        (dag_of(3), np.full((3, 3), np.nan), "from 0 to 1"),
    ],
)
def test_bad_matrices_are_named(estimate, chances, cause):
    with pytest.raises(InputError, match=cause):
        recovery(dag_of(3, (0, 1)), estimate, chances)


def test_a_cpdag_scores_as_its_dags_do_where_direction_is_left_out():
    for seed in range(30):
        truth, estimate = (
            simulate(7, 1, edge_probability=0.4, seed=own).dag.to_numpy(bool)
            for own in (seed, seed + 99)
        )
        whole = recovery(truth, estimate)
        known = np.random.default_rng(seed).random((7, 7)) < 0.2
        for graph in (cpdag(estimate), cpdag(estimate, known)):
            measures = recovery(truth, graph)
            assert all(measures[name] == whole[name] for name in ("cpdag_shd", "skeleton_f1"))


def test_an_undirected_edge_counts_as_half_each_way():
    measures = recovery(dag_of(3, (0, 1), (1, 2)), dag_of(3, (0, 1), (1, 0), (1, 2)))
    assert (measures["sensitivity"], measures["f1"]) == (0.75, 0.75)
    assert (measures["false_positive_rate"], measures["shd"], measures["cpdag_shd"]) == (
        1 / 8,
        1,
        0,
    )


def test_each_graph_of_a_posterior_is_fit_for_recovery():
    post = path_posterior(["0", "1", "2"])
    truth = pd.DataFrame(dag_of(3, (0, 1), (1, 2)))
    expected = recovery(truth, dag_of(3, (0, 1), (1, 0), (1, 2)))
    assert recovery(truth, post.adjacencies()) == expected
    assert recovery(truth, post.to_networkx("adjacencies")) == expected
    assert recovery(truth, post.cpdag(truth))["cpdag_shd"] == 0
    assert recovery(pd.DataFrame({"from": [1], "to": [2]}), post.median_dag())["shd"] == 0
