"""A run depends on its seed and settings, and not on how it is executed."""

import numpy as np
import pytest

from ngdag_jax.core.packing import pack, unpack
from ngdag_jax.diagnostics.batch_means import MAX_BATCHES, BatchMeans
from ngdag_jax.mcmc import replicates
from ngdag_jax.mcmc.driver import loop
from ngdag_jax.mcmc.driver.plan import Plan
from tests.chains import fit, fit_many
from tests.exact import assert_near_exact, edge_probabilities, weak_data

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
    monkeypatch.setattr(Plan, "first_capacity", 2)
    posterior = fit(DATA, sampler=sampler, tolerance=0.004, **SETTINGS)
    assert unpack(posterior._run.parents).sum(axis=-2).max() == 4
    assert_near_exact(posterior, edge_probabilities(posterior._run.problem))
    monkeypatch.undo()
    assert_same_draws(posterior, fit(DATA, sampler=sampler, tolerance=0.004, **SETTINGS))


@pytest.mark.slow
def test_replicates_on_a_vmap_axis_give_what_they_give_alone(monkeypatch):
    datasets = [weak_data(5, rows, seed) for seed, rows in enumerate([20, 200, 35, 2000, 50])]
    monkeypatch.setattr(replicates, "stack_size", lambda *_: 1)
    alone = fit_many(datasets, warmup=2000, **SETTINGS)
    monkeypatch.setattr(replicates, "stack_size", lambda *_: 4)
    for first, second in zip(alone, fit_many(datasets, warmup=2000, **SETTINGS), strict=True):
        assert_same_draws(first, second)


def test_batch_means_are_exact_in_bounded_memory():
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
