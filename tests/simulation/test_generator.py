import subprocess
import sys

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ngdag_jax.core.errors import InputError
from ngdag_jax.core.settings import ModelSettings
from ngdag_jax.data.building import build_problem
from ngdag_jax.simulation import simulate

FAMILIES = ["random", "hub", "band", "scale-free"]


def graph_of(simulation):
    return nx.from_pandas_adjacency(simulation.dag, nx.DiGraph)


@pytest.mark.parametrize("graph", FAMILIES)
@pytest.mark.parametrize("nodes", [2, 3, 41])
def test_every_family_is_a_dag_with_a_coefficient_on_each_edge(graph, nodes):
    simulation = simulate(nodes, 5, graph=graph, seed=0)
    assert nx.is_directed_acyclic_graph(graph_of(simulation))
    assert ((simulation.coefficients != 0) == simulation.dag).all(axis=None)
    assert simulation.data.shape == (5, nodes)
    assert list(simulation.data) == list(simulation.dag) == list(simulation.variances.index)


@pytest.mark.parametrize(("chance", "expected"), [(None, 3 / 78), (0.2, 0.2), (0, 0), (1, 1)])
def test_random_graphs_have_binomial_edge_counts(chance, expected):
    dags = [simulate(40, 1, edge_probability=chance, seed=seed).dag for seed in range(50)]
    assert stats.binomtest(int(np.sum(dags)), 50 * 780, expected).pvalue > 1e-3


@pytest.mark.parametrize(("nodes", "stars"), [(10, 2), (40, 2), (41, 3), (100, 5)])
def test_hubs_are_disjoint_stars(nodes, stars):
    graph = graph_of(simulate(nodes, 1, graph="hub", seed=0))
    parts = list(nx.weakly_connected_components(graph))
    assert len(parts) == stars
    for part in parts:
        assert sorted(d for _, d in graph.out_degree(part)) == [0] * (len(part) - 1) + [
            len(part) - 1
        ]


@pytest.mark.parametrize("width", [1, 3, 50])
def test_a_band_joins_neighbours_within_its_width(width):
    graph = graph_of(simulate(12, 1, graph="band", width=width, seed=0))
    assert nx.is_isomorphic(graph.to_undirected(), nx.power(nx.path_graph(12), width))


def test_scale_free_degrees_follow_preferential_attachment():
    dag = simulate(3000, 1, graph="scale-free", attachments=2, seed=0).dag
    assert dag.to_numpy().sum() == 2 * 3000 - 3
    # A share 2/(m + 2) of nodes gain no child. Uniform attachment would give 1/(m + 1).
    assert (dag.sum(axis=1) == 0).mean() == pytest.approx(0.5, abs=4 * np.sqrt(0.25 / 3000))


@pytest.mark.parametrize("graph", FAMILIES)
def test_column_order_gives_nothing_away(graph):
    dags = [simulate(20, 1, graph=graph, seed=seed).dag.to_numpy() for seed in range(100)]
    forward = [np.triu(dag).sum() / dag.sum() for dag in dags]
    assert stats.ttest_1samp(forward, 0.5).pvalue > 1e-3


@pytest.mark.parametrize(
    ("choice", "low", "high"),
    [(None, 1, 2), ("strong", 0.5, 1.5), ("weak", 0.1, 0.5), ((0.2, 0.3), 0.2, 0.3)],
)
def test_coefficients_are_uniform_with_either_sign(choice, low, high):
    matrix = simulate(50, 1, edge_probability=0.5, coefficients=choice, seed=0).coefficients
    values = matrix.to_numpy()[matrix != 0]
    assert stats.kstest(np.abs(values), stats.uniform(low, high - low).cdf).pvalue > 1e-3
    assert stats.binomtest(int((values > 0).sum()), len(values)).pvalue > 1e-3


def test_noise_is_unit_or_log_uniform():
    assert (simulate(5, 1, seed=0).variances == 1).all()
    variances = simulate(500, 1, noise="unequal", seed=0).variances
    assert stats.kstest(variances, stats.loguniform(0.25, 4).cdf).pvalue > 1e-3


@pytest.mark.parametrize("prior", ["ng", "nig"])
def test_parameters_follow_the_prior(prior):
    nodes, rate = 1000, 3.0
    simulation = simulate(
        nodes, 1, edge_probability=0.003, prior=prior, shape=nodes + 2, rate=rate, seed=0
    )
    h = (3 + simulation.dag.sum()) / 2
    law = stats.gamma(h, scale=2 / rate) if prior == "ng" else stats.invgamma(h, scale=rate / 2)
    assert stats.kstest(law.cdf(simulation.variances), "uniform").pvalue > 1e-3
    scaled = (simulation.coefficients / np.sqrt(simulation.variances / rate)).to_numpy()
    assert stats.kstest(scaled[simulation.dag == 1], "norm").pvalue > 1e-3


def test_rows_have_the_covariance_of_the_model():
    rows = 50_000
    simulation = simulate(6, rows, edge_probability=0.5, noise="unequal", seed=0)
    lower = np.eye(6) - simulation.coefficients.to_numpy()
    covariance = np.linalg.inv(lower @ np.diag(1 / simulation.variances) @ lower.T)
    error = np.sqrt((np.outer(*[np.diag(covariance)] * 2) + covariance**2) / rows)
    assert (np.abs(simulation.data.cov() - covariance) < 4 * error).all(axis=None)


def test_an_intervention_cuts_a_node_from_its_parents_but_not_from_its_children():
    names = ["a", "b", "c"]
    chain = pd.DataFrame(np.eye(3, k=1), names, names)
    simulation = simulate(3, 30_000, graph=chain, interventions=["b", "a+c"], seed=0)
    parts = dict(list(simulation.data.groupby("targets")))
    assert {label: len(part) for label, part in parts.items()} == dict.fromkeys(
        ["", "b", "a+c"], 10_000
    )
    for label, part in parts.items():
        for parent, child in ("ab", "bc"):
            line = stats.linregress(part[parent], part[child])
            slope = 0 if child in label else simulation.coefficients.loc[parent, child]
            assert line.slope == pytest.approx(slope, abs=4 * line.stderr)


def test_saved_interventions_are_read_by_the_model(tmp_path):
    simulation = simulate(5, 90, interventions=2, seed=0)
    simulation.save(tmp_path)
    targets = set(simulation.data["targets"]) - {""}
    for source in (simulation.data, tmp_path / "data.csv"):
        problem = build_problem(source, ModelSettings(targets="targets"))
        rows = dict(zip(problem.names, problem.rows[problem.group], strict=True))
        assert rows == {name: 60 if name in targets else 90 for name in simulation.dag}


def test_saving_keeps_every_digit_and_overwrites_only_when_asked(tmp_path):
    first, second = simulate(4, 9, seed=0), simulate(4, 9, seed=1)
    first.save(tmp_path)
    with pytest.raises(InputError, match="overwrite"):
        second.save(tmp_path)
    saved = pd.read_csv(tmp_path / "data.csv")
    pd.testing.assert_frame_equal(saved, first.data, rtol=1e-14)
    second.save(tmp_path, overwrite=True)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "true_dag.csv", index_col=0), second.dag)


def test_a_seed_fixes_the_table_and_the_truth_whatever_the_rows():
    assert simulate(9, 20, seed=3).data.equals(simulate(9, 20, seed=3).data)
    assert not simulate(9, 20, seed=3).data.equals(simulate(9, 20, seed=4).data)
    assert simulate(9, 20, seed=3).coefficients.equals(simulate(9, 99, seed=3).coefficients)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"nodes": 1}, "nodes"),
        ({"nodes": 4.5}, "nodes"),
        ({"rows": 0}, "rows"),
        ({"rows": 10**12}, "limit"),
        ({"seed": -1}, "seed"),
        ({"graph": "star"}, "random, hub"),
        ({"graph": np.ones((4, 4))}, "cycle"),
        ({"graph": np.zeros((3, 3))}, "3 variables"),
        ({"edge_probability": 1.5}, "edge_probability"),
        ({"edge_probability": np.nan}, "edge_probability"),
        ({"graph": "hub", "edge_probability": 0.1}, "only to graph='random'"),
        ({"width": 2}, "only to graph='band'"),
        ({"graph": "band", "width": 0}, "width"),
        ({"graph": "scale-free", "attachments": 0}, "attachments"),
        ({"coefficients": "huge"}, "paper, strong"),
        ({"coefficients": (2, 1)}, "low <= high"),
        ({"coefficients": 3}, "pair"),
        ({"graph": "band", "coefficients": (1e200, 1e200)}, "overflow"),
        ({"noise": "pink"}, "noise"),
        ({"prior": "flat"}, "prior"),
        ({"prior": "ng", "noise": "equal"}, "without a prior"),
        ({"prior": "ng", "shape": 3}, "shape"),
        ({"prior": "ng", "rate": 0}, "rate"),
        ({"rate": 2}, "only with prior"),
        ({"interventions": 5}, "interventions"),
        ({"interventions": ["x9"]}, "x9"),
        ({"interventions": 3, "rows": 3}, "at least 4 rows"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(InputError, match=cause):
        simulate(**({"nodes": 4, "rows": 10} | arguments))


def test_simulating_needs_no_jax():
    code = "import sys, ngdag_jax.simulation as s; s.simulate(3, 3); sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
