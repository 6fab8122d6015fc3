"""Weights of families whose sums over any set of allowed parents are one look-up.

Within a node's candidates a family has its true weight. Each other parent multiplies that by odds
of its own.
"""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp

from ngdag_jax.backend import bitsets
from ngdag_jax.backend.indexing import row, take
from ngdag_jax.mcmc.kernel.primitives import Primitives
from ngdag_jax.mcmc.kernel.randomness import Stream
from ngdag_jax.scoring.subset_sums import GROUP_BITS


class Surrogate(NamedTuple):
    """For q nodes with up to K candidates each. A set of a node's candidates is a mask."""

    # Table g sums the log weights over the subsets in a mask's lowest g groups of bits.
    sums: tuple[Annotated[Any, "float64", "q*2^K"], ...]
    bit: Annotated[Any, "int32", "target source"]  # 0 for a source that is no candidate
    log_odds: Annotated[Any, "float64", "target source"]  # of such a source; 0 for a candidate
    chance: Annotated[Any, "float64", "target source"]  # odds / (1 + odds)
    gain: Annotated[Any, "float64", "target source"]  # log(1 + odds)

    @property
    def nodes(self) -> int:
        return len(self.bit)

    @property
    def masks(self) -> int:
        return len(self.sums[0]) // self.nodes

    @property
    def width(self) -> int:
        return self.masks.bit_length() - 1

    def entry(self, table: int, node: jax.Array, mask: jax.Array) -> jax.Array:
        return take(self.sums[table], node * self.masks + mask)

    def within(self, node: jax.Array, mask: jax.Array) -> jax.Array:
        """The log weight of all the families within a mask."""
        return self.entry(len(self.sums) - 1, node, mask)

    def pair(self, matrix: jax.Array, target: jax.Array, source: jax.Array) -> jax.Array:
        return take(matrix, target * self.nodes + source)

    def over(
        self, ops: Primitives, node: jax.Array, sets: jax.Array, *matrices: jax.Array
    ) -> tuple[jax.Array, ...]:
        """For each matrix, the sum of a node's entries over its (words, lanes) set of sources."""

        def of_source(source: jax.Array) -> tuple[jax.Array, ...]:
            held = bitsets.contains(sets[None], source)[0, 0]
            return tuple(jnp.where(held, self.pair(own, node, source), 0) for own in matrices)

        return ops.fold(of_source, added, (0,) * len(matrices), jnp.int32(self.nodes), self.nodes)

    def log_weight(self, ops: Primitives, node: jax.Array, parents: jax.Array) -> jax.Array:
        mask, odds = self.over(ops, node, parents, self.bit, self.log_odds)
        return self.entry(0, node, mask) + odds

    def draw(
        self, ops: Primitives, node: jax.Array, allowed: jax.Array, mask: jax.Array, random: Stream
    ) -> tuple[jax.Array, jax.Array]:
        """Parents within `allowed`, whose candidates are `mask`, by their weight; and its log."""
        chosen, total = jnp.zeros_like(mask), self.within(node, mask)
        for table in reversed(range(len(self.sums) - 1)):
            chosen, total = self._draw_group(
                ops, table, node, mask, chosen, total, random.at(table)
            )
        random = random.at(len(self.sums))

        def of_source(source: jax.Array) -> tuple[jax.Array, jax.Array]:
            is_outside = random.at(source).uniform(node.shape) < self.pair(
                self.chance, node, source
            )
            is_outside &= bitsets.contains(allowed[None], source)[0, 0]
            is_parent = is_outside | (self.pair(self.bit, node, source) & chosen != 0)
            odds = jnp.where(is_outside, self.pair(self.log_odds, node, source), 0.0)
            parent = jnp.where(is_parent[None], bitsets.singleton(source, len(allowed)), 0)
            return parent, jnp.broadcast_to(odds, parent.shape)  # one fold takes one shape

        parents, odds = ops.fold(of_source, added, (0, 0.0), jnp.int32(self.nodes), self.nodes)
        return parents, total + odds[0]

    def _draw_group(
        self,
        ops: Primitives,
        table: int,
        node: jax.Array,
        mask: jax.Array,
        chosen: jax.Array,
        total: jax.Array,
        random: Stream,
    ) -> tuple[jax.Array, jax.Array]:
        """The next bits, and the log weight of the families that agree with all so far."""
        first = table * GROUP_BITS
        rest, options = chosen | mask & (1 << first) - 1, min(1 << GROUP_BITS, self.masks >> first)

        def weight(option: jax.Array) -> jax.Array:
            # An option that is not allowed reads the entry of one that is, and spares the cache.
            log_weight = self.entry(table, node, rest | option << first & mask)
            return jnp.where(option << first & ~mask == 0, jnp.exp(log_weight - total), 0.0)

        picked = pick(ops, weight, options, random) << first
        return chosen | picked, self.entry(table, node, rest | picked)


def added(one: tuple, other: tuple) -> tuple:
    return tuple(map(jnp.add, one, other))


def pick(ops: Primitives, weight: Callable, options: int, random: Stream) -> jax.Array:
    """An option for each lane, in proportion to `weight(option)`."""
    running = ops.running(lambda k: (weight(k), ()), lambda k, _, through, __: through, options)
    point = random.uniform(running.shape[1:]) * running[-1]

    def is_passed(option: jax.Array) -> jax.Array:
        return (row(running, option) <= point).astype(jnp.int32)

    return ops.fold(is_passed, jnp.add, 0, jnp.int32(options - 1), options - 1)
