import numpy as np
import pytest
from scipy import signal, stats

from ngdag_jax.core.packing import edge_counts, pack
from ngdag_jax.diagnostics.arviz_import import import_arviz
from ngdag_jax.diagnostics.batch_means import BatchMeans
from ngdag_jax.diagnostics.convergence import _rhat_and_mcse, faults, measure
from ngdag_jax.diagnostics.estimators import mean_error, split_rhat
from ngdag_jax.diagnostics.islands import FALSE_ALARMS, island_gaps, island_marks


def means_of(present, reverse=False):
    """From (chain, draw) presence of the edge 0 -> 1, and of its reverse."""
    graphs = np.zeros((*present.shape, 2, 2), bool)
    graphs[..., 0, 1], graphs[..., 1, 0] = present, reverse
    means = BatchMeans.empty(2, len(present), 1, batch_size=1)
    for draw in np.split(graphs, present.shape[1], axis=1):
        means.add(1, draw[:, 0].mT.astype(np.uint16), pack(draw), np.zeros((len(draw), 1)))
    return means


def test_the_error_of_a_sticky_chain_matches_theory():
    flips = np.random.default_rng(0).random((64, 2048)) < 0.05
    flips[::2, 0] = True
    found = measure(means_of(np.cumsum(flips, axis=1) % 2 == 1), 0.01)
    exact = np.sqrt(0.25 * (0.95 / 0.05) / flips.size)
    assert found.chains_agree and not found.looks_stuck
    # An error from 1,024 batch means, with a few lags, is itself good to about 4%.
    assert found.max_mcse == pytest.approx(exact, rel=0.16)
    assert found.ess[0] == pytest.approx(0.25 / found.max_mcse**2, rel=0.01)


@pytest.mark.parametrize("holding", [1, 8])
def test_chains_frozen_in_different_states_disagree(holding):
    found = measure(means_of(np.repeat(np.arange(16)[:, None] < holding, 64, axis=1)), 0.5)
    assert found.rhat[0] == np.inf and found.disagreeing.tolist() == [0]
    assert found.looks_stuck and not found.chains_agree


def test_a_few_frozen_chains_do_not_hide_among_thousands():
    assert not measure(
        means_of(np.repeat(np.arange(2048)[:, None] < 80, 32, axis=1)), 0.01
    ).chains_agree


def test_chains_that_drift_together_disagree():
    drifting = np.random.default_rng(0).random((16, 512)) < np.linspace(0, 1, 512)
    assert not measure(means_of(drifting), 0.5).chains_agree


@pytest.mark.parametrize("seed", range(3))
def test_islands_that_differ_a_little_fail_and_the_stated_error_says_so(seed):
    chances = np.repeat([0.46, 0.54], 32)[:, None]
    found = measure(means_of(np.random.default_rng(seed).random((64, 256)) < chances), 0.01)
    assert found.rhat[0] < 1.1
    assert found.max_mcse > 0.025
    assert any("halves" in fault for fault in faults(found, 0.01))


def test_islands_that_agree_are_seldom_said_to_differ():
    random = np.random.default_rng(0)
    alarms = sum(island_gaps(random.normal(0.5, 0.05, (8, 50)), 0.005).any() for _ in range(1000))
    assert alarms <= stats.binom.isf(1e-4, 1000, FALSE_ALARMS)


@pytest.mark.parametrize("memory", [0.0, 0.5])
def test_the_error_from_short_chains_of_batch_means_is_unbiased(memory):
    noise = np.random.default_rng(0).normal(size=(64, 48, 300))
    series = signal.lfilter([1], [1, -memory], noise, axis=1)[:, 32:]
    lags = np.abs(np.subtract.outer(np.arange(16), np.arange(16)))
    exact = np.sqrt((memory**lags).mean() / (1 - memory**2) / 64)
    assert _rhat_and_mcse(series.transpose(2, 0, 1), split_rhat)[1].mean() == pytest.approx(
        exact, rel=0.04
    )


@pytest.mark.parametrize("shape", [(1, 4), (1, 255), (2, 9), (4, 16), (3, 101)])
def test_the_estimators_equal_arvizs(shape):
    arviz, noise = import_arviz(), np.random.default_rng(0).normal(size=(8, *shape))
    series = np.concatenate([signal.lfilter([1], [1, -a], noise) for a in (-0.9, 0, 0.6, 1)])
    errors = [arviz.mcse(one, method="mean") for one in series]
    np.testing.assert_allclose(mean_error(series), np.ravel(errors), rtol=1e-9)
    if shape[0] > 1:
        rhats = [arviz.rhat(one, method="split") for one in series]
        np.testing.assert_allclose(split_rhat(series), rhats, rtol=1e-9)


def test_the_figures_of_a_sample_equal_arvizs():
    """ESS and MCSE are those of the chains laid end to end."""
    flips = np.random.default_rng(0).random((6, 512)) < 0.05
    arviz, means = import_arviz(), means_of(np.cumsum(flips, axis=1) % 2 == 1)
    found, counts = measure(means, 0.01), edge_counts(means.kept()[0]).astype(float)
    assert found.scalars["n_edges"] == pytest.approx(
        {
            "rhat": float(arviz.rhat(counts)),
            "ess": float(arviz.ess(counts.reshape(1, -1), method="mean")),
            "mcse": np.ravel(arviz.mcse(counts.reshape(1, -1), method="mean"))[0],
        }
    )
    batches = counts.reshape(6, means.full_batches, -1).mean(axis=2)
    assert found.rhat[0] == pytest.approx(arviz.rhat(batches, method="split"))
    assert found.mcse[0] == pytest.approx(arviz.mcse(batches.reshape(1, -1), method="mean"))


def test_the_islands_test_is_a_limit_on_arvizs_nested_rhat():
    arviz = pytest.importorskip("arviz_stats.base", reason="it came with ArviZ 1").array_stats
    marks = island_marks(16)
    means = np.random.default_rng(0).normal(size=(16, 200)) + np.outer(
        marks, np.linspace(0, 4, 200)
    )
    draws = means.T[..., None].repeat(4, axis=2)  # the fewest that ArviZ takes
    nested = np.array([arviz.rhat_nested(one, marks, method="identity") for one in draws])
    differs = 8 * (nested**2 - 1) > stats.t.isf(FALSE_ALARMS / 400, 14) ** 2
    assert 20 < differs.sum() < 180
    np.testing.assert_array_equal(island_gaps(means, 0.0) > 0, differs)


def test_an_adjacency_settles_while_its_direction_is_frozen():
    present = np.random.default_rng(0).random((16, 512)) < 0.7
    forwards = np.arange(16)[:, None] % 2 == 0
    means = means_of(present & forwards, present & ~forwards)
    assert not measure(means, 0.01).settled(0.01).any()
    found = measure(means.skeleton(), 0.01)
    assert not faults(found, 0.01)
    assert found.max_mcse == measure(means_of(present), 0.01).max_mcse


def test_islands_are_compared_on_adjacencies():
    shares = np.random.default_rng(0).random((64, 256)) / np.repeat([0.46, 0.54], 32)[:, None]
    found = measure(means_of(shares < 0.5, (shares > 0.5) & (shares < 1)).skeleton(), 0.01)
    assert found.islands_differ and found.max_mcse > 0.025
