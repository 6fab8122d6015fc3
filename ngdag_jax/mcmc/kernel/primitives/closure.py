"""Ancestors by repeated squaring of a bit matrix, in one GPU kernel for each squaring.

Graphs come as (rows, words, chains), with every node its own parent. Between squarings they are
flat and read by index, since XLA would transpose a shaped array in a kernel of its own.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ngdag_jax.backend.elementwise import elementwise
from ngdag_jax.backend.indexing import take
from ngdag_jax.core.packing import WORD_BITS


@dataclass(frozen=True, eq=False)
class Sets:
    flat: jax.Array
    shape: tuple[int, ...]  # rows, words, chains
    strides: tuple[int, ...]

    def word(self, row: jax.Array, word: jax.Array, chain: jax.Array) -> jax.Array:
        return take(self.flat, elementwise(self._position, row, word, chain))

    def if_has(
        self, grid: list[jax.Array], row_axis: int, node_axis: int, value: Any, first: int = 0
    ) -> jax.Array:
        """`value` where the set of row `first + row` has the node, and 0 elsewhere."""
        chain, row, node = grid[0], grid[row_axis], grid[node_axis]
        position = elementwise(
            lambda row, node, chain: self._position(first + row, node // WORD_BITS, chain),
            row,
            node,
            chain,
        )
        bit = lax.broadcasted_iota(jnp.uint64, node.shape, node_axis)
        return elementwise(_if_set, take(self.flat, position), bit, value)

    def _position(self, *index: jax.Array) -> jax.Array:
        return sum(map(jnp.multiply, index, self.strides), jnp.int32(0))


def _if_set(word: jax.Array, node: jax.Array, value: jax.Array) -> jax.Array:
    return jnp.where((word >> (node & (WORD_BITS - 1))) & 1 != 0, value, 0)


def above(rows: jax.Array, nodes: int) -> jax.Array:
    """The ancestors of the rows that follow those of the nodes."""
    sets = _squared(_half_closure(rows, nodes), nodes, nodes)
    return sets.flat.reshape(sets.shape[::-1]).T


def above_in_one_kernel(parents: jax.Array, start: jax.Array) -> jax.Array:
    """`start` and its ancestors, in graphs of one word. The code's length is quadratic."""
    return elementwise(_eliminate_nodes, list(parents), start)


def _eliminate_nodes(parents: list[jax.Array], start: jax.Array) -> jax.Array:
    """Each node in turn hands its parents down to the later rows that have it."""
    rows = [*parents, start]
    for node in range(len(parents)):
        bit = np.uint64(1 << node)
        for later in range(node + 1, len(rows)):
            has_it = lax.eq(lax.bitwise_and(rows[later], bit), bit)
            rows[later] = lax.select(has_it, lax.bitwise_or(rows[later], rows[node]), rows[later])
    return rows[-1]


def has_cycle(parents: jax.Array) -> jax.Array:
    """Two opposite nodes of a cycle lie within half of the longest path of each other."""
    nodes, _, chains = parents.shape
    near, grid = _half_closure(parents, nodes), _grid(chains, nodes, nodes)
    mutual = near.if_has(grid, 1, 2, near.if_has(grid, 2, 1, np.uint64(1)))
    return mutual.sum(axis=(1, 2)) > nodes  # each node is its own parent


def _half_closure(parents: jax.Array, nodes: int) -> Sets:
    """As far up as half the number of nodes, or further."""
    _, words, chains = parents.shape
    sets = Sets(parents.ravel(), parents.shape, (words * chains, chains, 1))
    for _ in range((nodes - 1).bit_length() - 1):
        sets = _squared(sets, nodes, 0)
    return sets


def _squared(sets: Sets, nodes: int, first: int) -> Sets:
    rows, words, chains = sets.shape[0] - first, *sets.shape[1:]
    chain, word, _, node = grid = _grid(chains, words, rows, nodes)
    offered = sets.if_has(grid, 2, 3, sets.word(node, word, chain), first)
    flat = lax.reduce(offered, np.uint64(0), lax.bitwise_or, (3,)).ravel()
    return Sets(lax.optimization_barrier(flat), (rows, words, chains), (1, rows, words * rows))


def _grid(*shape: int) -> list[jax.Array]:
    return [lax.broadcasted_iota(jnp.int32, shape, axis) for axis in range(len(shape))]
