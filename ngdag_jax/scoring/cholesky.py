"""Cholesky factors of small principal submatrices, one for each chain.

Chains are on the last axis, so each scalar operation of the textbook algorithm is one vector
operation. The loops run to the largest family at hand, so spare capacity costs memory and no time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ngdag_jax.backend import bitsets, vector_math
from ngdag_jax.backend.indexing import Index, largest, row, take, with_row

SMALLEST_PIVOT = 1e-16  # the matrices have a unit diagonal, so anything less is rounding
RESCALE = 1e150


class Workspace(NamedTuple):
    """Buffers that are passed along, since clearing new ones would cost more than a score."""

    members: jax.Array  # (slots, chains) int32: the node in each slot
    factor: jax.Array  # (slots * slots, chains): the strict lower triangle, row by row
    inverse_diagonal: jax.Array  # (slots, chains)
    overflowed: jax.Array  # () bool: a set did not fit, so results since then are void

    @property
    def slots(self) -> int:
        return self.members.shape[0]

    def entry(self, first: Index, second: Index) -> jax.Array:
        return row(self.factor, first * self.slots + second)


def new_workspace(capacity: int, chains: int) -> Workspace:
    """Room for `capacity` parents and two children."""
    slots = capacity + 2
    return Workspace(
        members=jnp.zeros((slots, chains), jnp.int32),
        factor=jnp.zeros((slots * slots, chains)),
        inverse_diagonal=jnp.zeros((slots, chains)),
        overflowed=jnp.array(False),
    )


def load_members(
    work: Workspace, sets: jax.Array, children: tuple[jax.Array, ...], blank: int
) -> tuple[Workspace, jax.Array]:
    """List each set, filled up with `blank` to a common length, then the children.

    Returns that length too.
    """
    needed = largest(bitsets.size(sets))
    length = jnp.minimum(needed, work.slots - 2)

    def place(slot: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        members, rest = carry
        node, rest = bitsets.pop_lowest(rest, blank)
        return with_row(members, slot, node), rest

    members, _ = lax.fori_loop(jnp.int32(0), length, place, (work.members, sets))
    for offset, child in enumerate(children):
        members = with_row(members, length + offset, jnp.broadcast_to(child, members.shape[1:]))
    return work._replace(members=members, overflowed=work.overflowed | (needed > length)), length


def factorise(
    work: Workspace, matrices: jax.Array, which: jax.Array, length: jax.Array
) -> tuple[Workspace, jax.Array, jax.Array]:
    """Factor the first `length` members' block of `matrices[which]`, whose diagonal is 1.

    Returns the log determinant without the last member, and the share of the last member's
    diagonal that the others explain. The blank node's row must be zero.
    """
    side, flat = matrices.shape[-1], jnp.ravel(matrices)
    zeros = jnp.zeros(work.members.shape[1:])

    def add_row(slot: jax.Array, carry: tuple) -> tuple:
        factor, inverse_diagonal, product, rescalings, _ = carry
        start = (which * side + row(work.members, slot)) * side

        def add_entry(column: jax.Array, carry: tuple) -> tuple:
            factor, explained = carry
            partial = work._replace(factor=factor)
            value = lax.fori_loop(
                jnp.int32(0),
                column,
                lambda k, value: value - partial.entry(slot, k) * partial.entry(column, k),
                take(flat, start + row(work.members, column)),
            ) * row(inverse_diagonal, column)
            return with_row(factor, slot * work.slots + column, value), explained + value * value

        factor, explained = lax.fori_loop(jnp.int32(0), slot, add_entry, (factor, zeros))
        inverse = vector_math.rsqrt(jnp.maximum(1 - explained, SMALLEST_PIVOT))
        # One logarithm of a product is much cheaper than a sum of logarithms.
        product = jnp.where(slot < length - 1, product * inverse, product)
        large = product > RESCALE
        return (
            factor,
            with_row(inverse_diagonal, slot, inverse),
            jnp.where(large, product / RESCALE, product),
            jnp.where(large, rescalings + 1, rescalings),
            explained,
        )

    first_row = with_row(work.inverse_diagonal, 0, zeros + 1)
    factor, inverse_diagonal, product, rescalings, explained = lax.fori_loop(
        jnp.int32(1), length, add_row, (work.factor, first_row, zeros + 1, zeros, zeros)
    )
    log_determinant = -2 * (vector_math.log(product) + rescalings * jnp.log(RESCALE))
    work = work._replace(factor=factor, inverse_diagonal=inverse_diagonal)
    return work, log_determinant, explained
