"""`fit` and `fit_many` against exact answers, and what they say when they cannot give one."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

from ngdag_jax import ConvergenceWarning, DataWarning, InputError, recovery, simulate
from ngdag_jax.core.packing import unpack
from ngdag_jax.scoring.empirical_bayes import with_rate
from ngdag_jax.scoring.family import family_scores
from tests.chains import fit, fit_many
from tests.exact import (
    all_dags,
    assert_near_exact,
    edge_probabilities,
    edge_probabilities_by_subsets,
    log_posteriors,
    make_problem,
    weak_data,
)
from tests.shared_files import shared_file

AML = {"scale": "center", "rate": 1 / 68, "edge_prior": 0.5}
PAPER = {"scale": "center", "rate": 0.005, "edge_prior": 0.0385}
TABLE = pd.DataFrame(weak_data(5, 24, seed=1), columns=list("abcde"))


def reference(name):
    return pd.read_csv(shared_file(f"reference/{name}-edges.csv"), index_col=0)


def by_subsets(problem):
    nodes = problem.nodes
    member = (np.arange(2**nodes)[:, None] >> np.arange(nodes)) & 1 == 1
    weights = np.full((nodes, 2**nodes), -np.inf)
    for node in range(nodes):
        sets = member[~member[:, node]]
        scores = family_scores(
            problem, np.full(len(sets), node), np.where(sets, np.arange(nodes), -1)
        )
        odds = np.where(sets, problem.edge_log_odds[:, node], 0).sum(axis=1)
        weights[node, ~member[:, node]] = scores + odds
    return edge_probabilities_by_subsets(weights)


@pytest.mark.parametrize("prior", ["ng", "nig"])
def test_aml_matches_the_exact_answer(prior):
    posterior = fit(shared_file("data/leukemia.csv"), prior=prior, tolerance=0.003, seed=1, **AML)
    assert posterior.converged and posterior.stop_reason == "tolerance"
    assert (posterior.edge_probabilities - reference(f"aml-{prior}")).abs().max().max() < 0.015


@pytest.mark.filterwarnings("ignore::ngdag_jax.DataWarning")
@pytest.mark.parametrize("prior", ["ng", "nig"])
def test_observational_sachs_matches_the_exact_answer(prior):
    data = pd.read_csv(shared_file("data/sachs.tsv"), sep="\t").iloc[:853, :11]
    posterior = fit(data, prior=prior, rate=1 / 853, edge_prior=0.5, tolerance=0.003, seed=1)
    exact = reference(f"sachs853-{prior}").to_numpy()
    assert np.abs(posterior._run.edge_probabilities - exact).max() < 0.015
    np.testing.assert_allclose(by_subsets(posterior._run.problem), exact, atol=1e-5)


@pytest.mark.filterwarnings("ignore::ngdag_jax.DataWarning")
@pytest.mark.slow
def test_the_many_modes_of_all_sachs_rows_get_their_exact_weights():
    data = pd.read_csv(shared_file("data/sachs.tsv"), sep="\t").iloc[:, :11]
    posterior = fit(data, seed=1)
    assert posterior.converged
    assert_near_exact(posterior, by_subsets(posterior._run.problem))


@pytest.mark.slow
def test_the_stated_error_is_honest_over_twenty_seeds():
    exact = reference("aml-ng").to_numpy()
    unsure = (exact > 0.05) & (exact < 0.95)
    runs = [fit(shared_file("data/leukemia.csv"), seed=seed, **AML)._run for seed in range(20)]
    z = np.array(
        [(r.edge_probabilities - exact)[unsure] / r.diagnostics.edge_mcse[unsure] for r in runs]
    )
    # Edges of one run are correlated, so the runs are the units.
    squares = (z**2).mean(axis=1)
    assert abs(squares.mean() - 1) < 4 * squares.std(ddof=1) / np.sqrt(len(squares))


KNOWLEDGE = {
    "forbid": {"forbid": [("a", "b"), ("c", "b")]},
    "require": {"require": [("e", "b"), ("b", "a")]},
    "tiers": {"tiers": [["d"], ["a", "b"], ["c"]]},
    "max_parents": {"max_parents": 1},
    "edge_prior": {"edge_prior": np.random.default_rng(0).uniform(0.05, 0.95, (5, 5))},
    "full_rate": {"rate": np.eye(5) + 0.4, "shape": 7.5},
    "targets": {"targets": "set"},
}


def stated_independently(table, name, given):
    """The same posterior, built with none of the package's data handling."""
    values, place = table[list("abcde")].to_numpy(), "abcde".index
    values = (values - values.mean(axis=0)) / values.std(axis=0, ddof=1)
    problem = make_problem(
        values,
        rate=given.get("rate", 1.0),
        shape=given.get("shape"),
        edge_prior=given.get("edge_prior", 0.5),
        max_parents=given.get("max_parents", 4),
    )
    later_to_earlier = [("a", "d"), ("b", "d"), ("c", "d"), ("c", "a"), ("c", "b")]
    for source, target in later_to_earlier if name == "tiers" else given.get("forbid", []):
        problem.edge_log_odds[place(source), place(target)] = -np.inf
    for source, target in given.get("require", []):
        problem.required[place(source), place(target)] = True
    if name != "targets":
        return problem
    own = [values[~table["set"].str.contains(node)] for node in "abcde"]
    gram = [np.cov(rows.T) * (len(rows) - 1) if len(rows) else np.zeros((5, 5)) for rows in own]
    rows = np.array([float(len(rows)) for rows in own])
    return make_problem(values, gram=np.array(gram), rows=rows, group=np.arange(5))


@pytest.mark.parametrize("sampler", ["fast", "paper"])
@pytest.mark.parametrize("name", KNOWLEDGE)
@pytest.mark.filterwarnings("ignore::ngdag_jax.DataWarning")
def test_knowledge_and_interventions_match_enumeration(name, sampler):
    table = TABLE.assign(set=["e", "e+b", "e+b+d"] * 8) if name == "targets" else TABLE
    settings = {"rate": 1, "edge_prior": 0.5} | KNOWLEDGE[name]
    posterior = fit(table, sampler=sampler, tolerance=0.005, seed=1, **settings)
    problem = stated_independently(table, name, KNOWLEDGE[name])
    assert posterior.converged
    assert_near_exact(posterior, edge_probabilities(problem))
    allowed = {dag.tobytes() for dag in all_dags(5)[np.isfinite(log_posteriors(problem))]}
    assert {dag.tobytes() for dag in unpack(posterior._run.parents).reshape(-1, 5, 5)} <= allowed


def test_the_best_graph_and_the_log_posterior_are_exact():
    run = fit(TABLE, rate=1, edge_prior=0.5, seed=1)._run
    exact = log_posteriors(run.problem)
    assert run.best_log_posterior == pytest.approx(exact.max(), abs=1e-8)
    by_graph = dict(zip(map(np.ndarray.tobytes, all_dags(5)), exact, strict=True))
    # On standardised data some equivalent graphs tie exactly.
    assert by_graph[unpack(run.best_parents).tobytes()] == pytest.approx(exact.max(), abs=1e-8)
    expected = [by_graph[dag.tobytes()] for dag in unpack(run.parents).reshape(-1, 5, 5)]
    np.testing.assert_allclose(run.log_posterior.ravel(), expected, atol=1e-8)


def test_order_units_and_offsets_of_columns_do_not_matter():
    changed = TABLE.assign(a=TABLE["a"] * 1e9, c=TABLE["c"] + 1e9)[list("dbeca")]
    plain, other = (fit(table, rate=1, tolerance=0.004, seed=1) for table in (TABLE, changed))
    exact = pd.DataFrame(edge_probabilities(plain._run.problem), plain.names, plain.names)
    assert_near_exact(other, exact.loc[other.names, other.names].to_numpy())


@pytest.mark.parametrize("prior", ["ng", "nig"])
def test_the_learned_rate_maximises_the_evidence_and_defines_the_posterior(prior):
    posterior = fit(weak_data(4, 60, seed=3), prior=prior, rate="auto", tolerance=0.004, seed=1)
    problem, learned = posterior._run.problem, posterior.settings["learned_rate"]
    np.testing.assert_array_equal(problem.rate, learned * np.eye(4))
    assert_near_exact(posterior, edge_probabilities(problem))

    def loss(log_rate):
        return -logsumexp(log_posteriors(with_rate(problem, np.exp(log_rate))))

    # The last step averages some 1,000 graphs, perhaps 200 independent ones, whose
    # edge counts differ by about 1 in 6.
    best = minimize_scalar(loss, bounds=(-4, 4), method="bounded").x
    assert abs(np.log(learned) - best) < 4 / 6 / np.sqrt(200)


def test_a_learned_rate_at_its_bound_gives_a_warning():
    data = weak_data(4, 200, seed=0)
    with pytest.warns(DataWarning) as caught:
        posterior = fit(np.column_stack([data, data]), rate="auto", seed=1)
    assert posterior.settings["learned_rate"] == 1e-3
    assert any("lower bound" in str(warning.message) for warning in caught)


@pytest.mark.slow
def test_seeds_agree_on_the_papers_simulation_and_recover_it():
    scores = []
    for data_seed in range(3):
        simulation = simulate(40, 200, seed=data_seed)
        first, second = (fit(simulation.data, seed=seed, **PAPER) for seed in (1, 2))
        assert first.converged and second.converged
        assert (first.edge_probabilities - second.edge_probabilities).abs().max().max() < 0.06
        scores.append(recovery(simulation.dag, first.median_dag())["f1"])
    assert np.mean(scores) >= 0.95


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ngdag_jax.DataWarning")
def test_near_copies_match_enumeration():
    values = weak_data(5, 40, seed=3)
    values[:, 1:4] = values[:, :1] + 0.003 * values[:, 1:4]
    posterior = fit(values, rate=0.01, tolerance=0.005, seed=1)
    assert posterior.converged
    assert_near_exact(posterior, edge_probabilities(posterior._run.problem))


def test_stuck_chains_are_reported_with_their_edges():
    data = simulate(40, 200, seed=0).data
    with pytest.warns(ConvergenceWarning, match=r"differ most on x\d+ -> x\d+.*--sampler fast"):
        posterior = fit(data, sampler="paper", chains=8, draws=300, seed=1, **PAPER)
    assert not posterior.converged and "disagree" in posterior.verdict
    edges = posterior.edge_diagnostics()
    assert edges["settled"].any() and not edges.query("disagrees")["settled"].any()
    assert "Settled so far" in posterior.summary()


def test_chains_that_disagree_on_a_small_table_are_pointed_to_the_exact_engine():
    with pytest.warns(ConvergenceWarning, match="--sampler exact"):
        fit(
            simulate(12, 5000, edge_probability=0.7, seed=0).data,
            warmup=0,
            draws=300,
            **PAPER,
            seed=1,
        )


def test_a_node_gets_all_twelve_of_its_parents():
    dag = np.zeros((16, 16), int)
    dag[:12, 15] = 1
    posterior = fit(simulate(16, 400, graph=dag, seed=0).data, seed=1)
    assert posterior.converged
    assert (posterior.edge_probabilities.iloc[:12, 15] > 0.95).all()


@pytest.mark.slow
def test_more_variables_than_rows_and_than_one_word_run():
    simulation = simulate(70, 60, edge_probability=0.01, seed=0)
    with pytest.warns(DataWarning):
        posterior = fit(simulation.data, tolerance=0.03, seed=1)
    assert posterior.converged
    assert (
        recovery(simulation.dag, posterior.median_dag(), posterior.edge_probabilities)["auroc"]
        > 0.95
    )
    assert not np.linalg.matrix_power(unpack(posterior._run.parents[:, -1]).astype(float), 70).any()


@pytest.mark.parametrize(
    ("settings", "reason", "fault"),
    [
        ({"max_seconds": 1e-3}, "max_seconds", "too few draws"),
        ({"max_seconds": 0.5, "tolerance": 1e-5}, "max_seconds", "above the tolerance"),
        ({"draws": 1, "warmup": 0}, "draws", "too few draws"),
        ({"draws": 8, "warmup": 0, "thin": 1, "edge_prior": 1e-9}, "draws", "too few draws"),
        ({"chains": 1, "tolerance": 0.05}, "tolerance", "single chain"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*warm-up:ngdag_jax.DataWarning")
def test_a_run_that_cannot_be_trusted_says_why(settings, reason, fault, tmp_path):
    with pytest.warns(ConvergenceWarning, match=fault):
        posterior = fit(TABLE, seed=1, out=tmp_path, **settings)
    assert not posterior.converged and posterior.stop_reason == reason
    assert posterior._run.diagnostics.advice
    assert fault in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_time_limit_holds_even_before_the_first_draw(monkeypatch):
    monkeypatch.setattr("ngdag_jax.mcmc.driver.loop.GRACE_SECONDS", 0.1)
    with pytest.raises(InputError, match="before the first draw"):
        fit(TABLE, thin=10**9, max_seconds=0.1)


def test_a_rate_that_had_no_warm_up_is_not_passed_off_as_learned():
    with pytest.warns(DataWarning, match="too short to learn the rate"):
        fit(TABLE, warmup=0, seed=1)


def test_a_posterior_with_one_graph_converges():
    posterior = fit(TABLE, max_parents=0, seed=1)
    assert posterior.converged and posterior.mean_edges == 0


def test_sizes_set_by_hand_are_kept():
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        run = fit(TABLE, chains=5, warmup=77, draws=1234, thin=3, seed=1)._run
    assert run.parents.shape[:2] == (5, 1234)
    assert run.steps == {"warmup": 77, "sampling": 3702, "between_draws": 3}
    np.testing.assert_allclose(run.edge_probabilities, unpack(run.parents).mean(axis=(0, 1)))


def test_too_many_draws_are_refused_with_the_estimate():
    with pytest.raises(InputError, match=r"about [\d,]+ GiB"):
        fit(TABLE, draws=10**9)


def test_each_replicate_matches_its_own_exact_posterior():
    datasets = [weak_data(4 + seed % 2, rows, seed) for seed, rows in enumerate([12, 40, 300, 25])]
    posteriors = fit_many(datasets, rate=1, edge_prior=0.4, scale="none", tolerance=0.005, seed=1)
    for data, posterior in zip(datasets, posteriors, strict=True):
        assert posterior.converged
        assert_near_exact(posterior, edge_probabilities(make_problem(data, edge_prior=0.4)))


def test_no_replicates_data_affect_another():
    first, second, third = (weak_data(5, rows, seed) for seed, rows in enumerate([30, 20, 5000]))
    one, other = fit_many([second, first], seed=1)[1], fit_many([third, first, third], seed=1)[1]
    np.testing.assert_array_equal(one._run.parents, other._run.parents)


def test_a_bad_replicate_is_named_before_any_sampling(monkeypatch):
    monkeypatch.setattr("ngdag_jax.fitting.drive_many", lambda *_: pytest.fail("it sampled"))
    with pytest.raises(InputError, match=r"Data set 2 .*'c'"):
        fit_many([TABLE, TABLE, TABLE.assign(c=np.nan)])
    with pytest.raises(InputError, match="list of data sets"):
        fit_many(TABLE)
