"""The parts of the warm-up. None of them touches the target, so these test what each is for."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ngdag_jax.backend.hardware import Hardware, find_hardware
from ngdag_jax.backend.programs import numerics
from ngdag_jax.core.packing import pack, unpack
from ngdag_jax.core.settings import SamplerSettings
from ngdag_jax.mcmc.adaptation.candidates import Merits
from ngdag_jax.mcmc.adaptation.crossover import Modes, borrow
from ngdag_jax.mcmc.adaptation.mode_jumps import learn_jumps, no_jumps
from ngdag_jax.mcmc.adaptation.order_search import OrderSearch
from ngdag_jax.mcmc.adaptation.population import Population, islands_of
from ngdag_jax.mcmc.adaptation.schedule import Stage
from ngdag_jax.mcmc.adaptation.starts import random_graph
from ngdag_jax.mcmc.adaptation.tempering import Ladder
from ngdag_jax.mcmc.driver.plan import make_plan, with_ladder
from ngdag_jax.mcmc.kernel.move import draw_row
from ngdag_jax.mcmc.kernel.moves.mode_jump import draw_site
from ngdag_jax.mcmc.kernel.randomness import StepRandom
from tests.exact import all_dags, make_problem, weak_data


def dense_case(nodes=14, rows=2000):
    random = np.random.default_rng(0)
    truth = np.triu(random.random((nodes, nodes)) < 0.5, 1)
    weights = truth * random.uniform(0.4, 1, truth.shape) * random.choice([-1, 1], truth.shape)
    data = random.normal(size=(rows, nodes)) @ np.linalg.inv(np.eye(nodes) - weights)
    return make_problem(data / data.std(axis=0), rate=1e-3), truth


def is_acyclic(graphs):
    return not np.linalg.matrix_power(graphs.astype(float), graphs.shape[-1]).any()


def test_borrowing_never_makes_a_cycle_or_lowers_a_score():
    random = np.random.default_rng(0)
    graphs, donors = (pack(random.choice(all_dags(5), 3000)) for _ in range(2))
    scores, donor_scores = 20 * random.normal(size=(2, 3000, 5))
    mixed = borrow(Modes(graphs, scores, 0 * scores), Modes(donors, donor_scores, 0 * scores))
    is_new = (mixed.graphs != graphs).any(axis=(1, 2)) & (mixed.graphs != donors).any(axis=(1, 2))
    assert is_new.mean() > 0.2
    assert is_acyclic(unpack(mixed.graphs))
    assert (mixed.scores.sum(axis=1) >= scores.sum(axis=1)).all()


@pytest.mark.parametrize(("entropy", "is_given_up"), [(0.0, True), (8.0, False)])
def test_a_broad_mode_is_not_given_up_for_one_that_is_only_higher(entropy, is_given_up):
    one = np.array([[[0, 1], [0, 0]]], bool)
    own = Modes(pack(one), np.zeros((1, 2)), np.full((1, 2), entropy))
    donor = Modes(pack(one.mT), np.full((1, 2), 8.0), np.zeros((1, 2)))
    assert (borrow(own, donor).graphs == donor.graphs).all() == is_given_up


def test_an_island_gets_no_jump_to_a_mode_that_only_the_other_has_seen():
    settings = SamplerSettings("fast", seed=0, chains=8)
    plan = make_plan(5, settings, find_hardware())
    population = Population.start(make_problem(weak_data(5, 30, seed=0), "nig"), plan)
    modes = np.zeros((2, 16, 16), bool)
    modes[0, [0, 1], [1, 2]] = modes[1, [1, 2], [0, 1]] = True
    population = population.with_graphs(pack(modes[[0, 0, 1, 1, 0, 0, 0, 0]]))
    held = unpack(population.graphs).mT.astype(float)
    given = (
        population.terms,
        Modes(population.graphs, population.scores, None),
        held,
        population.island,
    )
    jumps = learn_jumps("host", *given, no_jumps(16, 1), np.random.default_rng(0))
    first, second = (
        batch.tables["jump"].jumps for batch in population.batches(Stage(0), {"jump": jumps})
    )
    assert (first.size == 3).all() and not second.size.any()


@pytest.mark.parametrize("cores", range(1, 17))
@pytest.mark.parametrize("nodes", [30, 100, 300])
def test_no_graph_changes_island_when_a_ladder_comes(cores, nodes, monkeypatch):
    monkeypatch.setattr(Merits, "of", lambda *_: Merits(*np.zeros((4, 3, 3))))
    monkeypatch.setattr(Ladder, "start", lambda *_: None)
    plan = make_plan(nodes, SamplerSettings("fast", seed=0), Hardware(True, 1, cores, 2**32))
    for before in (plan, replace(plan, chains=plan.chains - 3, fewest_chains=1)):
        marks = islands_of(before)
        population = Population(None, None, 0, None, marks, marks, marks)
        population = population.with_ladder(with_ladder(before), before.chains)
        np.testing.assert_array_equal(population.graphs, population.island)
        assert set(population.island) == {0, 1}


def test_the_costs_of_all_insertions_are_those_of_separate_regressions():
    search = OrderSearch.of(dense_case()[0])

    def cost(order):
        total = 0.0
        for place in range(1, len(order)):
            precision = np.linalg.inv(search.correlation[np.ix_(*[order[: place + 1]] * 2)])
            partial = precision[-1, :-1] ** 2 / (np.diag(precision)[:-1] * precision[-1, -1])
            total += np.minimum(search.half_rows * partial / (1 - partial), search.price).sum()
        return total

    *rest, node = np.random.default_rng(0).permutation(14)
    expected = np.array([cost(np.insert(rest, place, node)) for place in range(14)])
    found = search.insertion_costs(np.array(rest), node)
    np.testing.assert_allclose(found - found[0], expected - expected[0], atol=1e-6)


def test_only_a_sparse_table_is_spared_the_pilot_search():
    random = np.random.default_rng(0)
    pairs = random.normal(size=(200, 20))
    pairs[:, 1::2] += pairs[:, ::2]
    # Given all the others, no two of these copies of one variable look dependent.
    copies = random.normal(size=(200, 1)) + 0.1 * random.normal(size=(200, 20))
    assert OrderSearch.of(make_problem(pairs)).is_plainly_sparse()
    assert not OrderSearch.of(make_problem(copies)).is_plainly_sparse()
    assert not OrderSearch.of(dense_case()[0]).is_plainly_sparse()


def test_the_search_over_orders_removes_most_of_the_edges_that_a_bad_order_needs():
    (problem, truth), random = dense_case(), np.random.default_rng(1)
    searched, unsearched = (OrderSearch.of(problem).run(sweeps, random) for sweeps in (20, 0))
    assert abs(searched.sum() - truth.sum()) < (unsearched.sum() - truth.sum()) / 4


@pytest.mark.parametrize("seed", range(4))
def test_starting_graphs_respect_what_is_known(seed):
    (problem, _), random = dense_case(), np.random.default_rng(seed)
    required = np.zeros((14, 14), bool)
    required[[13, 9, 12], [9, 0, 9]] = True
    odds = np.where((random.random((14, 14)) < 0.3) & ~required, -np.inf, problem.edge_log_odds)
    problem = replace(problem, required=required, edge_log_odds=odds, max_parents=3)
    for graph in random_graph(problem, random), OrderSearch.of(problem).run(3, random):
        assert is_acyclic(graph) and (graph >= required).all() and graph.sum() > required.sum()
        assert np.isfinite(odds[graph]).all() and graph.sum(axis=0).max() <= 3


def test_a_site_recurs_at_nearly_equal_gaps_and_as_often_as_it_is_listed():
    table = np.repeat(np.arange(3), [900, 90, 10])
    with numerics():
        random = StepRandom(None, jnp.uint64(7), None)
        sites = jax.vmap(lambda visit: draw_row(table, 3, random, visit))(jnp.arange(10_000))
    np.testing.assert_allclose(np.bincount(sites), [9000, 900, 100], atol=4)
    # Of 100 independent visits' gaps, the longest would be about 500.
    assert np.diff(np.flatnonzero(np.asarray(sites) == 2)).max() <= 200


def test_in_a_batch_of_both_islands_a_jump_serves_the_one_that_learned_it():
    jumps = no_jumps(16, 1)
    jumps.size[len(jumps.size) // 2 :] = 3
    plan = make_plan(5, SamplerSettings("fast", seed=0, chains=8), find_hardware(), bulk=True)
    population = Population.start(make_problem(weak_data(5, 30, seed=0)), plan)
    (batch,) = population.batches(Stage(0), {"jump": jumps})
    with numerics():
        draw = partial(draw_site, batch.tables["jump"], 5, StepRandom(None, jnp.uint64(7), None))
        drawn, served = jax.device_get(jax.vmap(draw)(jnp.arange(50)))
    assert set(drawn.size) == {0, 3}
    np.testing.assert_array_equal(served, population.island == (drawn.size > 0)[:, None])
