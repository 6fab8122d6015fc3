"""Reads, writes and loop bounds that stay cheap under `vmap`.

Plain indexing adds bounds handling to every access, and under `vmap` a write becomes a scatter,
which XLA cannot place inside a single CPU kernel.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

Index = jax.Array | int


def take(array: Any, flat_index: jax.Array) -> jax.Array:
    """Elements of the flattened array. The indices must be in range.

    Ahead of a hot loop, flatten it yourself, or XLA divides each index into its axes again.
    """
    flat = jnp.ravel(array)
    return flat.at[flat_index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def row(array: Any, index: Index) -> jax.Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def with_row(array: jax.Array, index: Index, value: jax.Array) -> jax.Array:
    """Replace a row, at an index that is the same for every member of a `vmap`."""
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


@custom_vmap
def with_own_row(array: jax.Array, index: jax.Array, value: jax.Array) -> jax.Array:
    """Replace a row, at an index that may differ between the members of a `vmap`."""
    return with_row(array, index, value)


@with_own_row.def_vmap
def _with_own_rows(size: int, batched: list[bool], *operands: jax.Array) -> tuple[jax.Array, bool]:
    array, index, value = (
        operand if is_batched else jnp.broadcast_to(operand, (size, *operand.shape))
        for operand, is_batched in zip(operands, batched, strict=True)
    )
    chosen = jnp.arange(array.shape[1], dtype=index.dtype)[None] == index[:, None]
    return jnp.where(
        chosen.reshape(chosen.shape + (1,) * (array.ndim - 2)), value[:, None], array
    ), True


@custom_vmap
def largest(values: jax.Array) -> jax.Array:
    """The maximum, over the members of a `vmap` too, so that they can share one loop."""
    return jnp.max(values)


@largest.def_vmap
def _largest_of_all(size: int, batched: list[bool], values: jax.Array) -> tuple[jax.Array, bool]:
    return largest(values), False
