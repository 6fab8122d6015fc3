"""The ladder against enumeration, with too few candidates and with odds that owe nothing to it."""

from dataclasses import replace
from functools import partial
from itertools import permutations

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

import ngdag_jax as ngdag
from ngdag_jax.backend.programs import numerics
from ngdag_jax.backend.xla import compile_program
from ngdag_jax.core.packing import pack, pad, unpack
from ngdag_jax.mcmc.adaptation import candidates, tempering
from ngdag_jax.mcmc.adaptation.candidates import Merits
from ngdag_jax.mcmc.adaptation.tempering import Ladder
from ngdag_jax.mcmc.driver import loop
from ngdag_jax.mcmc.kernel.primitives import looped
from ngdag_jax.mcmc.kernel.randomness import Stream
from ngdag_jax.mcmc.kernel.state import Chains
from ngdag_jax.mcmc.ladder import bridge
from ngdag_jax.mcmc.ladder.rounds import advance_ladder
from ngdag_jax.scoring.family import score_graphs, score_terms
from tests import exact
from tests.chains import fit
from tests.mcmc.test_host_loop import assert_same_draws
from tests.mcmc.test_moves import NODES, SIGNIFICANCE, constrained, p_value, plain

CHAINS, ROUNDS, WIDTH = 2048, 60, 2  # such poor tables need some 60 rounds to forget the start


def poor_ladder(problem, graphs):
    random = np.random.default_rng(0)
    ranking = random.random((NODES, NODES)) + problem.required.T
    ranking[np.isinf(problem.edge_log_odds.T)] = -np.inf
    merits = Merits(
        0 * random.random(ranking.shape),
        ranking,
        random.uniform(0.1, 0.6, ranking.shape),
        np.ones(ranking.shape),
    )
    return Ladder.start(problem, graphs, merits, WIDTH)


def rounds(terms, design, rungs, chains, first):
    def one(number, state):
        return advance_ladder(looped, terms, design, *state, Stream(first).at(number))[:2]

    return jax.lax.fori_loop(0, ROUNDS, one, (rungs, chains))


def climb(problem, programs):
    """From the sparsest graph. The traffic is that of a second run, which follows the first."""
    graphs = np.tile(pack(pad(problem.required, 16, 16)), (CHAINS, 1, 1))
    terms, ladder = score_terms(problem, 4), poor_ladder(problem, graphs)
    chains = Chains(graphs.transpose(1, 2, 0), score_graphs(terms, graphs).T)
    for key in map(np.uint64, (1, 2)):
        arguments = terms, ladder.design, ladder.without_traffic().rungs, chains, key
        with numerics():
            if (shapes := str(jax.tree.map(np.shape, arguments))) not in programs:
                programs[shapes] = compile_program(partial(rounds), arguments)
            rungs, chains = jax.device_get(programs[shapes](*arguments)[0])
        ladder = replace(ladder, rungs=rungs)
    graphs = chains.parents.transpose(2, 0, 1)
    np.testing.assert_allclose(chains.scores.T, score_graphs(terms, graphs), atol=1e-9)
    return ladder, unpack(graphs)[:, :NODES, :NODES]


def order_weights(problem, surrogate):
    """Of every order, by summing the surrogate's weight of each family that it allows."""
    odds = np.log(
        surrogate.chance / (1 - surrogate.chance),
        where=surrogate.chance > 0,
        out=np.full((NODES, NODES), -np.inf),
    )
    families = {}
    for node in range(NODES):
        for members in np.ndindex(*[2] * NODES):
            parents = np.flatnonzero(members)
            inside = [p for p in parents if surrogate.bit[node, p]]
            weight = (
                exact.node_score(problem, node, inside) + problem.edge_log_odds[inside, node].sum()
            )
            weight += sum(odds[node, p] for p in parents if p not in inside)
            is_allowed = set(np.flatnonzero(problem.required[:, node])) <= set(parents)
            families[node, frozenset(parents)] = weight if is_allowed else -np.inf
    return {
        order: sum(
            logsumexp(
                [
                    w
                    for (own, parents), w in families.items()
                    if own == node and parents <= set(order[:place])
                ]
            )
            for place, node in enumerate(order)
        )
        for order in permutations(range(NODES))
    }


@pytest.fixture(scope="module")
def programs():
    return {}


@pytest.mark.parametrize("make", [plain, constrained])
def test_the_ladder_alone_reaches_the_posterior_and_each_hot_rung_its_target(make, programs):
    problem = make()
    ladder, dags = climb(problem, programs)
    surrogate = ladder.surrogate
    assert (dags.mT & (surrogate.bit == 0)).any(axis=(1, 2)).mean() > 0.5  # parents outside
    assert p_value(problem, dags) > SIGNIFICANCE
    weights = order_weights(problem, surrogate)
    number, logs = {order: k for k, order in enumerate(weights)}, np.array(list(weights.values()))
    for rung in (0, 3, -1):
        seen = [number[tuple(order)] for order in ladder.rungs.orders[:, rung].T]
        expected = CHAINS * softmax(ladder.inverse_temperatures[rung] * logs)
        found = np.bincount(seen, minlength=len(logs))
        assert not found[expected == 0].any()
        assert stats.chisquare(found[expected > 0], expected[expected > 0]).pvalue > SIGNIFICANCE
    assert ladder.rungs.traffic.round_trips.mean() > 1
    if make is plain:
        found, error = ladder.log_normaliser(512)
        assert abs(found - logsumexp(exact.log_posteriors(problem))) < 4 * error < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("part", ["the number of orders", "the parents outside"])
def test_the_test_fails_without_each_correction(part, monkeypatch):
    if part == "the number of orders":
        monkeypatch.setattr(bridge, "log_choices", lambda ready: 0.0 * ready)
    else:
        monkeypatch.setattr(bridge, "excess_of", lambda scores, weights: 0.0 * weights)
    assert p_value(plain(), climb(plain(), {})[1]) < SIGNIFICANCE


def test_a_strong_parent_that_one_graph_holds_comes_before_weak_ones_that_all_do():
    values = np.random.default_rng(0).normal(size=(500, NODES))
    values[:, 4] += values[:, 0] + 0.08 * values[:, 1:4].sum(axis=1)
    problem, dags = exact.make_problem(values), np.zeros((8, 16, 16), bool)
    dags[:, 1:4, 4] = dags[1:, 4, 0] = dags[0, 0, 4] = True
    merits = Merits.of(problem, score_terms(problem, 4), pack(dags))
    assert merits.candidates(1)[4] == [0]


def test_spacing_makes_refusals_equally_likely():
    def refusals(rungs):
        return -np.diff(rungs**3)[:, None]

    rungs = np.linspace(1, 0, 8)
    assert np.ptp(refusals(rungs)) > 0.3
    for _ in range(12):
        rungs = tempering._equalised(rungs, refusals(rungs))
    assert (rungs[0], rungs[-1]) == (1, 0) and np.ptp(refusals(rungs)) < 0.01


@pytest.fixture
def dense():
    graph = np.triu(np.ones((7, 7), int), 1)
    return ngdag.simulate(7, 400, graph=graph, seed=2).data


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ngdag_jax.DataWarning")
def test_a_dense_table_gets_a_ladder_the_exact_answer_and_its_evidence(dense, tmp_path):
    post = fit(dense, seed=1, out=tmp_path)
    truth = fit(dense, sampler="exact", rate=post.settings["learned_rate"])
    assert post.converged and "round trips" in post.verdict
    exact.assert_near_exact(post, truth.edge_probabilities.to_numpy())
    error = post.diagnostics().loc["log_evidence", "mcse"]
    assert abs(post.log_evidence - truth.log_evidence) < 5 * error < 0.5
    assert ngdag.load(tmp_path).log_evidence == post.log_evidence
    (replicate,) = ngdag.fit_many(
        [dense], sampler="fast", rate=post.settings["learned_rate"], seed=1
    )
    assert replicate.converged and "round trips" in replicate.verdict
    exact.assert_near_exact(replicate, truth.edge_probabilities.to_numpy())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ngdag_jax.DataWarning", "ignore::ngdag_jax.ConvergenceWarning")
def test_neither_a_resume_nor_the_length_of_chunks_leaves_a_trace(dense, tmp_path, monkeypatch):
    whole = fit(dense, draws=40, seed=1)
    monkeypatch.setattr(loop, "CHUNK_SECONDS", 1e-9)
    fit(dense, draws=35, seed=1, out=tmp_path)
    assert_same_draws(whole, ngdag.resume(tmp_path, draws=40))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ngdag_jax.DataWarning")
def test_tables_that_lack_strong_parents_are_not_trusted(dense, monkeypatch):
    """Their chains can agree, and yet miss a mode that holds a tenth of the posterior."""
    monkeypatch.setattr(candidates, "WIDTHS", (3,))
    with pytest.warns(ngdag.ConvergenceWarning, match=tempering.NARROW_TABLES):
        fit(dense, draws=200, seed=1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ngdag_jax.DataWarning")
def test_chains_that_agree_have_not_converged_without_round_trips(dense, monkeypatch):
    monkeypatch.setattr(tempering, "FEWEST_ROUND_TRIPS", 10**6)
    with pytest.warns(ngdag.ConvergenceWarning, match=tempering.FEW_TRIPS):
        post = fit(dense, draws=1000, tolerance=0.1, seed=1)
    assert post.log_evidence is None and "disagree" not in post.verdict


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ngdag_jax.DataWarning")
def test_a_long_run_widens_its_tables_and_finds_what_they_lacked(dense, monkeypatch):
    monkeypatch.setattr(candidates, "WIDTHS", (3, 6))
    monkeypatch.setattr(candidates, "LOSS_PER_NODE", np.inf)
    post = fit(dense, tolerance=0.004, seed=1)
    truth = fit(dense, sampler="exact", rate=post.settings["learned_rate"])
    assert post.converged
    exact.assert_near_exact(post, truth.edge_probabilities.to_numpy())


def test_tables_keep_within_their_memory():
    merits = Merits(*np.zeros((4, 50, 50)))
    assert merits.widths(2**31) == [16, 18] and merits.widths(0) == [16]
