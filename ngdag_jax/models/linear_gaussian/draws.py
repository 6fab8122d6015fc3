"""Draws of a node's noise variance D and coefficients -L, given its parents.

Each row of a batch is one node of one DAG. Its random numbers depend only on the seed and on the
row's `address`, never on what else is in the batch. Data enter as arguments, so one compiled
program serves every data set.
"""

import jax
import jax.numpy as jnp

from ngdag_jax.scoring.gig import draw_gig

_VARIANCE_STREAM, _COEFFICIENT_STREAM = 0, 1


def _row_keys(seed: jax.Array, address: jax.Array, stream: int) -> jax.Array:
    # Threefry gives independent streams for any distinct keys. Hashing them with `fold_in` too
    # would double the time to compile.
    words = seed[None] ^ jnp.column_stack([address[:, 0], 2 * address[:, 1] + stream])
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def draw_variances(
    seed: jax.Array,  # (2,) uint32 random bits
    address: jax.Array,  # (batch, 2) uint32: the DAG's number and the node
    order: jax.Array,  # (batch,) each, as in `gig`
    a: jax.Array,
    b: jax.Array,
) -> jax.Array:
    """(batch,) draws of D: generalised inverse Gaussian, which is inverse gamma where b = 0."""
    return jax.vmap(draw_gig)(_row_keys(seed, address, _VARIANCE_STREAM), order, a, b)


def draw_coefficients(
    seed: jax.Array,  # (2,) uint32 random bits
    address: jax.Array,  # (batch, 2) uint32
    variance: jax.Array,  # (batch,)
    mean: jax.Array,  # (batch, slot), padded with zeros
    root: jax.Array,  # (batch, slot, slot), padded with zeros
) -> jax.Array:
    """(batch, slot) draws from N(mean, variance · root rootᵀ); zero in the padding."""
    keys = _row_keys(seed, address, _COEFFICIENT_STREAM)
    noise = jax.vmap(lambda key: jax.random.normal(key, mean.shape[1:]))(keys)
    noise *= jnp.sqrt(variance)[:, None]

    # A loop, as XLA cannot put a large reduction into the single kernel that `runtime` asks for.
    def add_column(slot: jax.Array, total: jax.Array) -> jax.Array:
        return total + root[:, :, slot] * noise[:, slot, None]

    return jax.lax.fori_loop(0, mean.shape[1], add_column, mean)
