"""The hot rungs: orders of the nodes, whose weight is that of all the DAGs that follow them."""

from functools import partial
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp

from ngdag_jax.backend.indexing import row, take
from ngdag_jax.mcmc.kernel.primitives import Primitives
from ngdag_jax.mcmc.kernel.randomness import Stream
from ngdag_jax.mcmc.ladder.surrogate import Surrogate, added, pick


class Orders(NamedTuple):
    node: Annotated[Any, "int32", "place lanes"]
    mask: Annotated[Any, "int32", "place lanes"]  # its candidates among the earlier nodes
    within: Annotated[Any, "float64", "place lanes"]  # the log weight of their subsets
    log_weight: Annotated[Any, "float64", "lanes"]


def weighed(ops: Primitives, surrogate: Surrogate, node: jax.Array) -> Orders:
    """From (place, lanes) nodes."""
    nodes = surrogate.nodes

    def of_place(place: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        def of_source(earlier: jax.Array) -> tuple[jax.Array, ...]:
            pair = row(node, place), row(node, earlier)
            return surrogate.pair(surrogate.bit, *pair), surrogate.pair(surrogate.gain, *pair)

        mask, gain = ops.fold(of_source, added, (0, 0.0), place, nodes)
        within = surrogate.within(row(node, place), mask)
        return mask, within, within + gain

    mask, within, logs = ops.rows(of_place, nodes)
    return Orders(
        node, mask, within, ops.fold(partial(row, logs), jnp.add, 0.0, jnp.int32(nodes), nodes)
    )


def reinsert(
    ops: Primitives,
    surrogate: Surrogate,
    orders: Orders,
    node: jax.Array,
    inverse_temperature: jax.Array,
    random: Stream,
) -> Orders:
    """Take one node out of every order, and put it back anywhere by a Gibbs draw."""
    nodes, lanes = orders.node.shape
    lane, count = jnp.arange(lanes, dtype=jnp.int32), jnp.int32(nodes)
    bits, own_bits = row(surrogate.bit.T, node), row(surrogate.bit, node)
    gains = row(surrogate.gain, node) - row(surrogate.gain.T, node)

    def at(array: jax.Array, place: jax.Array) -> jax.Array:
        return take(array, place * lanes + lane)

    old = ops.fold(lambda k: jnp.where(row(orders.node, k) == node, k, 0), jnp.add, 0, count, nodes)

    def passing(place: jax.Array) -> tuple[tuple, tuple]:
        """What the node gains by being after the one at this place, and that one's other weight."""
        other, mask, within = (row(array, place) for array in orders[:3])
        mask ^= (bit := take(bits, other))
        # The tables outgrow the cache, so a weight that stays as it is is not read again.
        read = surrogate.within(*(jnp.where(bit != 0, own, 0) for own in (other, mask)))
        flipped = jnp.where(bit != 0, read, within)
        gain = jnp.where(place > old, flipped - within, within - flipped) + take(gains, other)
        return (gain, take(own_bits, other)), (mask, flipped)

    def inserted(place: jax.Array, before: tuple, through: tuple, flipped: tuple) -> tuple:
        gain, mask = (jnp.where(place > old, *two) for two in zip(through, before, strict=True))
        return gain + surrogate.within(node, mask), mask, *flipped

    logs, own_mask, flipped_mask, flipped = ops.running(passing, inserted, nodes)
    top = ops.fold(lambda place: row(logs, place), jnp.maximum, -jnp.inf, count, nodes)
    new = pick(ops, lambda k: jnp.exp(inverse_temperature * (row(logs, k) - top)), nodes, random)
    mask = at(own_mask, new)
    own = jnp.full(lanes, node), mask, surrogate.within(node, mask)

    def rewritten(place: jax.Array) -> tuple:
        after, before = jnp.minimum(place + 1, nodes - 1), jnp.maximum(place - 1, 0)
        from_after, from_before = (old <= place) & (place < new), (new < place) & (place <= old)

        def of(kept: jax.Array, passed: jax.Array, value: jax.Array) -> jax.Array:
            found = jnp.where(from_before, row(passed, before), row(kept, place))
            return jnp.where(place == new, value, jnp.where(from_after, row(passed, after), found))

        return tuple(map(of, orders[:3], (orders.node, flipped_mask, flipped), own))

    log_weight = orders.log_weight + at(logs, new) - at(logs, old)
    return Orders._make([*ops.rows(rewritten, nodes), log_weight])
