import numpy as np
import pytest

from ngdag_jax.core.packing import pack
from ngdag_jax.diagnostics.batch_means import BatchMeans
from ngdag_jax.diagnostics.convergence import measure, screen


def tally_of(present):
    """From (chain, draw) presence of the edge 0 -> 1."""
    graphs = np.zeros((*present.shape, 2, 2), bool)
    graphs[..., 0, 1] = present
    means = BatchMeans.empty(2, len(present), 1, batch_size=1)
    for draw in np.split(graphs, present.shape[1], axis=1):
        means.add(1, draw[:, 0].mT.astype(np.uint16), pack(draw), np.zeros((len(draw), 1)))
    return means


def test_the_error_of_a_sticky_chain_matches_theory():
    flips = np.random.default_rng(0).random((64, 2048)) < 0.05
    flips[::2, 0] = True
    found = measure(tally_of(np.cumsum(flips, axis=1) % 2 == 1), 0.01)
    exact = np.sqrt(0.25 * (0.95 / 0.05) / flips.size)
    assert found.chains_agree and not found.looks_stuck
    # An error from 1,024 batch means, with a few lags, is itself good to about 4%.
    assert found.max_mcse == pytest.approx(exact, rel=0.16)
    assert found.ess[0] == pytest.approx(0.25 / found.max_mcse**2, rel=0.01)


@pytest.mark.parametrize("judge", [measure, screen])
@pytest.mark.parametrize("holding", [1, 8])
def test_chains_frozen_in_different_states_disagree(judge, holding):
    found = judge(tally_of(np.repeat(np.arange(16)[:, None] < holding, 64, axis=1)), 0.5)
    assert found.rhat[0] == np.inf and found.disagreeing.tolist() == [0]
    assert found.looks_stuck and not found.chains_agree


def test_a_few_frozen_chains_do_not_hide_among_thousands():
    assert not measure(
        tally_of(np.repeat(np.arange(2048)[:, None] < 80, 32, axis=1)), 0.01
    ).chains_agree


def test_chains_that_drift_together_disagree():
    drifting = np.random.default_rng(0).random((16, 512)) < np.linspace(0, 1, 512)
    assert not measure(tally_of(drifting), 0.5).chains_agree
