"""`ngdag.kernel` inside a user's own `jit`, `vmap` and `scan`."""

import jax
import numpy as np
import pytest

import ngdag_jax as ngdag
from tests.exact import weak_data
from tests.mcmc.test_moves import SIGNIFICANCE, p_value

DATA = weak_data(5, 15, seed=0)


def run(kernel, chains, steps):
    def chain(key):
        first, rest = jax.random.split(key, 2)
        state, info = jax.lax.scan(
            lambda state, key: kernel.step(key, state),
            kernel.init(first),
            jax.random.split(rest, steps),
        )
        return kernel.adjacency(state), info

    with jax.enable_x64(True):
        return jax.device_get(jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), chains)))


@pytest.mark.slow
def test_independent_chains_reach_the_exact_posterior():
    kernel = ngdag.kernel(DATA, edge_prior=0.5, max_parents=3)
    dags, info = run(kernel, 2000, 120)
    assert dags.shape == (2000, 5, 5) and not info.overflowed.any()
    assert info.accepted.any(axis=(0, 1)).all()
    assert p_value(kernel._problem, dags) > SIGNIFICANCE


def test_a_family_beyond_the_capacity_is_reported_and_never_held():
    kernel = ngdag.kernel(DATA, rate=1, edge_prior=0.5, prior="nig", capacity=1)
    dags, info = run(kernel, 20, 30)
    assert info.overflowed.any() and dags.sum(axis=1).max() == 1
    posterior = ngdag.fit(DATA, rate=1, edge_prior=0.5, prior="nig", seed=0)
    scores = [posterior.score(dag.astype(int))["log_posterior"] for dag in dags[:3]]
    np.testing.assert_allclose(info.log_posterior[:3, -1], scores)


def test_misuse_is_explained():
    with pytest.raises(ngdag.InputError, match="no keyword 'chains'"):
        ngdag.kernel(DATA, chains=4)
    with pytest.raises(ngdag.InputError, match="a graph alone"):
        ngdag.kernel(np.where(np.eye(15, 5), np.nan, DATA), missing="model")
    with pytest.raises(ngdag.InputError, match="enable_x64"):
        ngdag.kernel(DATA, rate=1).init(jax.random.key(0))
