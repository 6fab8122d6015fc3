"""Operations on (graph, Q, words) packed graphs, within a compiled program."""

from functools import partial

import jax
import jax.numpy as jnp

from ngdag_jax.backend import bitsets
from ngdag_jax.backend.xla import in_one_kernel
from ngdag_jax.core.packing import WORD_BITS
from ngdag_jax.mcmc.kernel.primitives import looped, unrolled
from ngdag_jax.scoring.family import ScoreTerms, score_vectors


def score_graphs(device: str, terms: ScoreTerms, graphs: jax.Array) -> jax.Array:
    """Each family's log weight, as (graph, Q); -inf if it does not fit the capacity."""
    nodes, parents = jnp.arange(graphs.shape[1], dtype=jnp.int32), graphs.transpose(1, 2, 0)
    if device == "cpu":
        scores = in_one_kernel(score_vectors, terms, nodes, parents)
    else:
        scores = jax.vmap(partial(unrolled.score_family, terms))(nodes, parents)
    return jnp.where(bitsets.size(parents) <= terms.capacity, scores, -jnp.inf).T


def unpacked(sets: jax.Array, size: int) -> jax.Array:
    """(..., words) to (..., size) bool."""
    return bitsets.expand(sets[..., None], size)[..., 0] != 0


def packed(members: jax.Array) -> jax.Array:
    """(..., size) bool to (..., words), for a size within one word or of whole words."""
    width = min(members.shape[-1], WORD_BITS)
    bits = members.reshape(*members.shape[:-1], -1, width).astype(jnp.uint64)
    return (bits << jnp.arange(width, dtype=jnp.uint64)).sum(axis=-1)


def ancestors(graphs: jax.Array) -> jax.Array:
    """Each node with all that lies above it. Cycles are allowed."""
    size = graphs.shape[1]
    with_itself = (graphs | packed(jnp.eye(size, dtype=bool))).transpose(1, 2, 0)
    return looped.ancestors(with_itself, jnp.int32(size)).transpose(2, 0, 1)
