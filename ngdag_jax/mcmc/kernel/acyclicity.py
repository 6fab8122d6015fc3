"""The search for directed paths that keeps graphs acyclic."""

import jax
import jax.numpy as jnp
from jax import lax

from ngdag_jax.backend import bitsets
from ngdag_jax.backend.indexing import largest, row, take


@jax.jit
def reached(parents: jax.Array, start: jax.Array, goal: jax.Array, wanted: jax.Array) -> jax.Array:
    """The first nodes of `goal` met on climbing from `start`, itself included, to its ancestors.

    Only chains where `wanted` holds are searched; the others give the empty set.
    """
    nodes, words, chains = parents.shape
    within_row = jnp.arange(words * chains, dtype=jnp.int32).reshape(words, chains)

    def unless_found(frontier: jax.Array, seen: jax.Array) -> jax.Array:
        return jnp.where(bitsets.is_nonempty(seen & goal)[None], 0, frontier)

    def climb(search: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        frontier, seen = search
        node, rest = bitsets.pop_lowest(frontier, nodes)
        above = take(parents, jnp.minimum(node, nodes - 1)[None] * (words * chains) + within_row)
        new = jnp.where((node < nodes)[None], above & ~seen, 0)
        return unless_found(rest | new, seen | new), seen | new

    start = jnp.where(wanted[None], start, 0)
    _, seen = lax.while_loop(
        lambda search: largest(search[0]) != 0, climb, (unless_found(start, start), start)
    )
    return seen & goal


def ancestors(parents: jax.Array, nodes: jax.Array) -> jax.Array:
    """The transitive closure of (Q, words, chains) graphs on their first `nodes` (Warshall)."""

    def close(node: jax.Array, above: jax.Array) -> jax.Array:
        return above | jnp.where(bitsets.contains(above, node), row(above, node)[None], 0)

    return lax.fori_loop(jnp.int32(0), nodes, close, parents)
