"""The pieces of the experiments on which their numbers depend."""

import itertools
import json
import sys
from collections import Counter

import numpy as np
import pandas as pd
import pytest

from experiments.benchmarks import against_gibby
from experiments.harness import Report, machine
from experiments.studies import defaults, peers
from experiments.support import causal_learn, designs, gibby, real_data
from experiments.support.networks import NETWORKS, simulate_network
from ngdag_jax.core.errors import InputError
from ngdag_jax.posterior.structure.equivalence import cpdag
from ngdag_jax.simulation import simulate
from tests.exact import make_problem, node_score
from tests.shared_files import SHARED, shared_file


@pytest.mark.parametrize("name", NETWORKS)
def test_regressions_on_a_network_recover_its_published_equations(name):
    network, rows = json.loads(shared_file(f"data/{name}.json").read_text()), 20_000
    simulation = simulate_network(name, rows, seed=0)
    edges = simulation.dag.stack()
    assert set(edges[edges == 1].index) == set(map(tuple, network["arcs"]))
    assert list(simulation.data) != network["nodes"]
    table = simulation.data.assign(**{"(Intercept)": 1.0})
    for node, equation in network["cpds"].items():
        inputs, variance = table[list(equation["coefficients"])].to_numpy(), equation["variance"][0]
        fitted, (squares,), *_ = np.linalg.lstsq(inputs, table[node])
        error = np.sqrt(variance * np.diag(np.linalg.inv(inputs.T @ inputs)))
        assert (
            np.abs(fitted - np.ravel(list(equation["coefficients"].values()))) < 4.5 * error
        ).all()
        assert squares / rows == pytest.approx(variance, rel=4.5 * np.sqrt(2 / rows))


def test_sachs_targets_and_consensus():
    shared_file("data/sachs.tsv")
    counts = real_data.sachs(SHARED)["targets"].value_counts().to_dict()
    assert counts == {
        "": 853 + 902,
        "akt": 911,
        "pkc": 723 + 913,
        "pip2": 810,
        "mek": 799,
        "pip3": 848,
        "pka": 707,
    }
    consensus = real_data.sachs_consensus(SHARED)
    assert consensus.to_numpy().sum() == 20
    assert (consensus.loc["raf", "mek"], consensus.loc["mek", "raf"]) == (1, 0)


def test_a_design_has_the_mean_degree_in_its_name():
    edges = designs.draw("degree6-weak", 500, 1, seed=0).dag.to_numpy().sum()
    assert edges == pytest.approx(1500, abs=4 * np.sqrt(1500))


def test_any_first_part_of_the_defaults_study_is_balanced():
    factors = ("abcdefghijkl", range(6), range(3))
    order = list(itertools.islice(defaults.balanced(*factors), 216))
    assert len(set(order)) == 216
    for count in (12, 36):
        for place, levels in enumerate(factors):
            uses = Counter(case[place] for case in order[:count])
            assert uses == dict.fromkeys(levels, count // len(levels))


@pytest.mark.parametrize("method", causal_learn.METHODS)
def test_peers_give_cpdags_from_row_to_column(method):
    dag = np.zeros((5, 5), bool)
    dag[[0, 1, 3], [2, 2, 4]] = True
    # Exactly orthogonal noise leaves the peers no chance correlation to be misled by.
    noise = np.random.default_rng(0).normal(size=(500, 5))
    noise = np.linalg.qr(noise - noise.mean(axis=0))[0]
    found, _ = causal_learn.learn(method, noise + noise @ dag, 0, 60)
    np.testing.assert_array_equal(found, cpdag(dag))


def test_a_peer_that_runs_out_of_time_says_so():
    found, _ = causal_learn.learn("ges", simulate(40, 200, seed=0).data.to_numpy(), 0, 0.01)
    assert found is None


def test_the_lead_is_over_the_best_peer_on_the_same_data():
    scores = {"ngdag": [0.9, 0.5], "ges": [0.85, np.nan], "boss": [0.7, 0.5]}
    rows = [
        (200, "paper", seed, method, scores[method][seed]) for method in scores for seed in (0, 1)
    ]
    results = pd.DataFrame(rows, columns=["rows", "design", "seed", "method", "skeleton_f1"])
    assert peers.lead_over_peers(results).loc[(200, "paper"), "lead"] == pytest.approx(0.05)


def test_the_error_between_runs_estimates_the_error_of_one():
    runs = np.random.default_rng(0).normal(0, 0.01, (2000, 6, 6))
    actual = np.abs(runs).max(axis=(1, 2))
    between = against_gibby.errors_between_runs(runs.tolist())
    assert between.mean() == pytest.approx(actual.mean(), abs=8 * actual.std() / np.sqrt(2000))


def test_the_benchmark_compares_costs_and_whole_runs_at_equal_error(tmp_path):
    runs = [
        ("samplers", "fast", 1.0, 0.01),
        ("samplers", "gibby", 2.0, 0.02),
        ("commands", against_gibby.WARM, 6.0, 0.01),
        ("commands", against_gibby.IMPORTS, 3.0, 0.0),
    ]
    results = pd.DataFrame(
        {
            "case": "simulation",
            "nodes": 2,
            "part": part,
            "contestant": name,
            "seconds": seconds,
            "setup_seconds": 5.0,
            "converged": True,
            "probabilities": [[0, seed * error * np.sqrt(2)], [0, 0]],
        }
        for part, name, seconds, error in runs
        for seed in (0, 1)
    )
    against_gibby.report(results, Report(tmp_path))
    samplers = pd.read_csv(tmp_path / "simulation-samplers.csv", index_col=0)
    commands = pd.read_csv(tmp_path / "simulation-commands.csv", index_col=0)
    assert samplers.loc["fast", "efficiency_against_gibby"] == pytest.approx(8)
    assert commands.loc["Gibby, whole run to our error", "seconds"] == pytest.approx(5 + 8)
    assert commands.loc[against_gibby.WARM, "times_the_imports"] == 2


@pytest.fixture
def problem():
    edge_prior = np.random.default_rng(0).uniform(0.1, 0.9, (4, 4))
    return make_problem(simulate(4, 30, seed=0).data.to_numpy(), edge_prior=edge_prior)


def test_the_score_file_holds_every_family_with_its_prior(problem, tmp_path):
    gibby.write_scores(problem, 2, tmp_path / "scores.jkl")
    lines = (line.split() for line in (tmp_path / "scores.jkl").read_text().splitlines())
    assert next(lines) == ["4"]
    for node in range(4):
        assert next(lines) == [str(node), "7"]
        families = set()
        for score, size, *parents in itertools.islice(lines, 7):
            parents = [int(parent) for parent in parents]
            expected = (
                node_score(problem, node, parents) + problem.edge_log_odds[parents, node].sum()
            )
            assert float(score) == pytest.approx(expected, abs=1e-5)
            assert len(parents) == int(size) and node not in parents
            families.add(tuple(parents))
        assert len(families) == 7


def program(tmp_path, source):
    path = tmp_path / "program"
    path.write_text(f"#!{sys.executable}\n{source}")
    path.chmod(0o755)
    return path


def test_gibby_processes_have_their_own_seeds_and_are_pooled(problem, tmp_path):
    mock = program(
        tmp_path,
        "import os, sys\n"
        "seed = sys.argv[sys.argv.index('-R') + 1]\n"
        "os.mkdir('results')\n"
        "with open('results/scores_gibby_p_R.txt', 'w') as file:\n"
        "    file.write(f'0 {seed}\\n0 0\\n\\n# Sampling time (seconds): {seed}\\n')\n",
    )
    row, cores = gibby.run(mock, problem, 2, [10, 0, 0], 100, seed=0), len(machine.cores())
    assert row["probabilities"].tolist() == [[0, (cores + 1) / 2], [0, 0]]
    assert (row["seconds"], row["proposals"]) == (cores, cores * 110 * 10)


def test_another_program_is_not_taken_for_gibby(problem, tmp_path):
    with pytest.raises(InputError, match="is a Gibby binary"):
        gibby.run(program(tmp_path, ""), problem, 2, [10, 0, 0], 100, seed=0)
