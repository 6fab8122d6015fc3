"""A run depends on its seed and settings, and not on how it is executed."""

import numpy as np
import pytest

from ngdag_jax.backend.hardware import find_hardware
from ngdag_jax.core.packing import pack, unpack
from ngdag_jax.core.settings import SamplerSettings
from ngdag_jax.diagnostics.batch_means import MAX_BATCHES, BatchMeans
from ngdag_jax.mcmc import engine
from ngdag_jax.mcmc.adaptation import population
from ngdag_jax.mcmc.adaptation.crossover import borrow
from ngdag_jax.mcmc.adaptation.population import Population
from ngdag_jax.mcmc.driver import loop
from ngdag_jax.mcmc.driver.job import Job
from ngdag_jax.mcmc.driver.plan import make_plan
from ngdag_jax.model.scores.family import score_graphs
from tests.chains import fit, fit_many
from tests.exact import all_dags, assert_near_exact, edge_probabilities, make_problem, weak_data

DATA = weak_data(5, 30, seed=0)
SETTINGS = {"rate": 1, "edge_prior": 0.5, "seed": 5}


def assert_same_draws(first, second):
    np.testing.assert_array_equal(first._run.parents, second._run.parents)
    np.testing.assert_array_equal(first._run.edge_probabilities, second._run.edge_probabilities)


def test_a_seed_repeats_a_run_and_another_does_not():
    first = fit(DATA, seed=1)
    assert_same_draws(first, fit(DATA, seed=1))
    assert not np.array_equal(first.edge_probabilities, fit(DATA, seed=2).edge_probabilities)


def test_an_unseeded_run_reports_the_seed_that_repeats_it():
    first = fit(DATA)
    assert_same_draws(first, fit(DATA, seed=first.settings["seed"]))


def test_the_length_of_chunks_leaves_no_trace(monkeypatch):
    expected = fit(DATA, **SETTINGS)
    monkeypatch.setattr(loop, "CHUNK_SECONDS", 1e-9)
    assert_same_draws(expected, fit(DATA, **SETTINGS))


@pytest.mark.parametrize("sampler", ["fast", "paper"])
@pytest.mark.slow
def test_a_small_padding_grows_and_keeps_the_posterior(sampler, monkeypatch):
    monkeypatch.setattr(population, "FIRST_CAPACITY", 2)
    posterior = fit(DATA, sampler=sampler, tolerance=0.004, **SETTINGS)
    assert unpack(posterior._run.parents).sum(axis=-2).max() == 4
    assert_near_exact(posterior, edge_probabilities(posterior._run.problem))
    monkeypatch.undo()
    assert_same_draws(posterior, fit(DATA, sampler=sampler, tolerance=0.004, **SETTINGS))


def test_a_ladder_of_flatter_chains_keeps_the_posterior(monkeypatch):
    start = Population.start

    def start_with_ladder(problem, plan):
        population = start(problem, plan)
        population.resize_ladder(3)
        return population

    monkeypatch.setattr(Population, "start", start_with_ladder)
    monkeypatch.setattr("ngdag_jax.mcmc.adaptation.tempering.EXCHANGE_STEPS_PER_NODE", 2)
    posterior = fit(DATA, **SETTINGS)
    assert_near_exact(posterior, edge_probabilities(posterior._run.problem))


@pytest.mark.slow
def test_replicates_on_a_vmap_axis_give_what_they_give_alone(monkeypatch):
    datasets = [weak_data(5, rows, seed) for seed, rows in enumerate([20, 200, 35, 2000, 50])]
    monkeypatch.setattr(engine, "stack_size", lambda *_: 1)
    alone = fit_many(datasets, **SETTINGS)
    monkeypatch.setattr(engine, "stack_size", lambda *_: 4)
    for first, second in zip(alone, fit_many(datasets, **SETTINGS), strict=True):
        assert_same_draws(first, second)


def test_the_tally_is_exact_in_bounded_memory():
    random = np.random.default_rng(0)
    graphs = random.random((64, 3000, 3, 3)) < np.linspace(0, 0.3, 9).reshape(3, 3)
    means = BatchMeans.empty(3, 64, 1, batch_size=1)
    for index in range(graphs.shape[1]):
        one = graphs[:, index : index + 1]
        kept = one[:, : int((index + 1) % means.keep_every == 0)]
        means.add(1, one[:, 0].mT.astype(np.uint16), pack(kept), np.zeros(kept.shape[:2]))
        means.thin(128)
    expected = graphs.mean(axis=1).mT.reshape(64, 9)
    np.testing.assert_allclose(means.chain_means(), expected[:, means.edges])
    assert len(means.batches) == MAX_BATCHES
    assert means.keep_every == 32
    np.testing.assert_array_equal(unpack(means.kept()[0]), graphs[:, 31::32])


def test_borrowing_never_makes_a_cycle_or_lowers_a_score():
    random = np.random.default_rng(0)
    graphs, donors = (pack(random.choice(all_dags(5), 3000)) for _ in range(2))
    scores, donor_scores = 20 * random.normal(size=(2, 3000, 5))
    mixed, mixed_scores = borrow(graphs, scores, donors, donor_scores)
    assert ((mixed != graphs).any(axis=(1, 2)) & (mixed != donors).any(axis=(1, 2))).mean() > 0.2
    assert not np.linalg.matrix_power(unpack(mixed).astype(int), 5).any()
    assert (mixed_scores.sum(axis=1) >= scores.sum(axis=1)).all()


def test_a_restart_keeps_the_jumps_to_a_mode_that_every_chain_has_left():
    problem = make_problem(weak_data(5, 30, seed=0))
    job = Job.start(problem, make_plan(5, SamplerSettings(seed=0, chains=8), find_hardware()))
    population, warmup = job.population, job.warmup
    modes = np.zeros((2, 16, 16), bool)
    modes[0, [0, 1], [1, 2]] = modes[1, [1, 2], [0, 1]] = True

    def place(which):
        graphs = pack(modes[which])
        population.replace_chains(graphs, score_graphs(population.terms, graphs))

    split = [0] * 6 + [1] * 2
    place(split)
    means = BatchMeans.empty(5, 8, 1, batch_size=1)
    means.add(1, modes[split, :5, :5].mT.astype(np.uint16), np.zeros((8, 0)), np.zeros((8, 0)))
    warmup.remember(population, job.plan, means)
    warmup.restart(population, job.plan)
    # Other differences keep coming up, and would crowd the old jumps out.
    modes[1] = modes[0]
    modes[1, [2, 3], [3, 4]] = True
    for _ in range(3):
        while warmup.current(population, job.plan):
            place(split)
            warmup.end_stage(population, job.plan)
        warmup.restart(population, job.plan)
    jumps = warmup.tables["jump"]
    turns_the_chain = (jumps.size == 3) & (jumps.nodes[:, :3] == [0, 1, 2]).all(axis=1)
    assert turns_the_chain.mean() >= 0.5
    assert not turns_the_chain.all()
