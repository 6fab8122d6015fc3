"""Sets of nodes on the device, as (words, chains) uint64 in the bit order of `packing`."""

from functools import reduce

import jax
import jax.numpy as jnp
from jax import lax

from ngdag_jax.core.packing import WORD_BITS

# So few words are joined one by one, since on a GPU a reduction is a kernel of its own.
FEW_WORDS = 8


def singleton(node: jax.Array, words: int) -> jax.Array:
    """{node}, for one node or one a chain. A node past the last word gives the empty set."""
    first = WORD_BITS * jnp.arange(words, dtype=jnp.int32)[:, None]
    # XLA defines a shift by 64 or more as 0, and a negative distance wraps to such a shift.
    distance = (jnp.reshape(node, (1, -1)) - first).astype(jnp.uint64)
    return lax.shift_left(jnp.ones_like(distance), distance)


def is_nonempty(sets: jax.Array) -> jax.Array:
    if 1 < sets.shape[-2] <= FEW_WORDS:
        return reduce(jnp.bitwise_or, jnp.unstack(sets, axis=-2)) != 0
    return jnp.any(sets != 0, axis=-2)


def size(sets: jax.Array) -> jax.Array:
    counts = lax.population_count(sets).astype(jnp.int32)
    if 1 < sets.shape[-2] <= FEW_WORDS:
        return reduce(jnp.add, jnp.unstack(counts, axis=-2))
    return jnp.sum(counts, axis=-2, dtype=jnp.int32)


def pop_lowest(sets: jax.Array, default: int) -> tuple[jax.Array, jax.Array]:
    """Each set's lowest node, or `default` (above every node) if it is empty, and the rest."""
    words = sets.shape[0]
    first = WORD_BITS * jnp.arange(words, dtype=jnp.int32)[:, None]
    trailing_zeros = lax.population_count(~sets & (sets - 1)).astype(jnp.int32)
    node = jnp.min(jnp.where(sets != 0, first + trailing_zeros, default), axis=0)
    return node, sets & (sets - 1) if words == 1 else sets & ~singleton(node, words)


def expand(sets: jax.Array, nodes: int) -> jax.Array:
    """(..., words, chains) to (..., nodes, chains) of 0 and 1, still uint64."""
    bits = jnp.arange(min(nodes, WORD_BITS), dtype=jnp.uint64)
    shifted = sets[..., None, :] >> bits.reshape((1,) * (sets.ndim - 1) + (-1, 1))
    return (shifted & 1).reshape(*sets.shape[:-2], -1, sets.shape[-1])[..., :nodes, :]


def contains(sets: jax.Array, node: jax.Array) -> jax.Array:
    """(rows, words, chains) to (rows, 1, chains): whether each set has the one node."""
    word = lax.dynamic_slice_in_dim(sets, node // WORD_BITS, 1, 1, allow_negative_indices=False)
    return (word >> (node % WORD_BITS).astype(jnp.uint64)) & 1 != 0
