"""The rungs between the surrogate and the posterior. Each holds a DAG and an order that it follows.

Let r(order | DAG) be the chance of an order when each next node is drawn evenly from those whose
parents are all placed. It sums to 1 over a DAG's orders, so under posterior(DAG) r(order | DAG) the
DAG has the posterior. A rung's target is the surrogate, times the ratio of these two to a power.
"""

from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp

from ngdag_jax.backend import bitsets, vector_math
from ngdag_jax.backend.indexing import row, take, with_row
from ngdag_jax.mcmc.kernel.primitives import Primitives
from ngdag_jax.mcmc.kernel.randomness import Stream
from ngdag_jax.mcmc.kernel.state import Chains, Work
from ngdag_jax.mcmc.ladder.orders import Orders
from ngdag_jax.mcmc.ladder.surrogate import Surrogate, pick
from ngdag_jax.scoring.family import ScoreTerms


class OrderedDags(NamedTuple):
    node: Annotated[Any, "int32", "place lanes"]
    earlier: Annotated[Any, "uint64", "place words lanes"]  # the nodes before each place
    parents: Annotated[Any, "uint64", "place words lanes"]
    scores: Annotated[Any, "float64", "place lanes"]  # each family's true log weight
    excess: Annotated[Any, "float64", "place lanes"]  # that, less the surrogate's
    ready: Annotated[Any, "int32", "place lanes"]  # how many nodes could have taken each place


class Bridge(NamedTuple):
    ops: Primitives
    terms: ScoreTerms
    surrogate: Surrogate

    def log_ratio(self, dags: OrderedDags) -> jax.Array:
        """Of the posterior with r, over the surrogate."""
        return self._sum(
            lambda place: row(dags.excess, place) - log_choices(row(dags.ready, place))
        )

    def drawn(
        self, orders: Orders, words: int, work: Work, random: Stream
    ) -> tuple[OrderedDags, Work]:
        """A DAG for each order, from the surrogate."""
        earlier = self._earlier(orders.node, words)
        parents, scores, excess, work = self._families(
            orders.node, earlier, orders.mask, work, random
        )
        return self._counted(orders.node, earlier, parents, scores, excess), work

    def ordered(self, graphs: jax.Array, random: Stream) -> tuple[jax.Array, jax.Array]:
        """For (Q, words, lanes) DAGs, orders from r, and the families in those orders."""
        nodes, (_, words, lanes) = self.surrogate.nodes, graphs.shape
        itself = bitsets.singleton(jnp.arange(nodes, dtype=jnp.int32), words).T[:, :, None]

        def place_next(placed: jax.Array, place: jax.Array) -> tuple[jax.Array, jax.Array]:
            waits = bitsets.is_nonempty(graphs[:nodes] & ~placed[None] | itself & placed[None])
            node = pick(self.ops, lambda k: 1.0 - row(waits, k), nodes, random.at(place))
            return placed | bitsets.singleton(node, words), node

        start = jnp.zeros((words, lanes), jnp.uint64)
        node = jax.lax.scan(place_next, start, jnp.arange(nodes, dtype=jnp.int32))[1]
        return node, _rows_by_lane(graphs, node)

    def scored(self, node: jax.Array, parents: jax.Array) -> tuple[OrderedDags, jax.Array]:
        """From each place's node and parents. Also returns whether one outgrew the capacity."""
        ops, work = self.ops, self.ops.new_work(self.terms.capacity, node.shape[1])

        def of_place(place: jax.Array) -> tuple[jax.Array, jax.Array]:
            family = row(node, place), row(parents, place)
            score = ops.score_families(self.terms, *family, work)[0]
            return score, excess_of(score, self.surrogate.log_weight(ops, *family))

        scores, excess = ops.rows(of_place, len(node))
        dags = self._counted(node, self._earlier(node, parents.shape[1]), parents, scores, excess)
        return dags, bitsets.size(parents).max() > self.terms.capacity

    def unordered(self, dags: OrderedDags, like: Chains) -> Chains:
        nodes = self.surrogate.nodes
        node = jnp.arange(nodes, dtype=jnp.int32)[:, None]
        place = self._sum(lambda index: jnp.where(row(dags.node, index)[None] == node, index, 0))
        found = (_rows_by_lane(array, place) for array in (dags.parents, dags.scores))
        return Chains(
            *(jnp.concatenate([new, old[nodes:]]) for new, old in zip(found, like, strict=True))
        )

    def redraw_pair(
        self, dags: OrderedDags, place: jax.Array, power: jax.Array, work: Work, random: Stream
    ) -> tuple[OrderedDags, Work]:
        """Propose the order and the families of two neighbours by the surrogate, given the rest.

        The Metropolis-Hastings test then needs only the change in `log_ratio`.
        """
        surrogate, before = self.surrogate, row(dags.earlier, place)
        old = OrderedDags(*(jax.lax.dynamic_slice_in_dim(array, place, 2) for array in dags))
        both, other = old.node, old.node[::-1]
        (mask,) = surrogate.over(self.ops, both.ravel(), jnp.tile(before, 2), surrogate.bit)
        as_first = mask.reshape(both.shape)
        as_second = as_first | surrogate.pair(surrogate.bit, both, other)
        worth = surrogate.within(both, as_second) + surrogate.pair(surrogate.gain, both, other)
        leading = surrogate.within(both, as_first) + worth[::-1]
        turns = random.at(0).uniform(power.shape) * (1 + jnp.exp(leading[0] - leading[1])) < 1
        node = jnp.where(turns[None], other, both)
        masks = jnp.where(
            turns[None],
            jnp.stack([as_first[1], as_second[0]]),
            jnp.stack([as_first[0], as_second[1]]),
        )
        earlier = jnp.stack([before, before | bitsets.singleton(node[0], len(before))])
        parents, scores, excess, work = self._families(node, earlier, masks, work, random.at(1))

        def could_come(families: jax.Array) -> jax.Array:
            one, other = (bitsets.is_nonempty(own[None] & ~dags.earlier) for own in families)
            return 2 - one.astype(jnp.int32) - other.astype(jnp.int32)

        def is_ready_second(index: jax.Array) -> jax.Array:
            waits = bitsets.is_nonempty(row(dags.parents, index) & ~earlier[1])
            return (~waits & (index > place + 1)).astype(jnp.int32)

        index = jnp.arange(surrogate.nodes, dtype=jnp.int32)[:, None]
        change = jnp.where(index <= place, could_come(parents) - could_come(old.parents), 0)
        ready = with_row(dags.ready + change, place + 1, 1 + self._sum(is_ready_second))
        ratios = dags.ready.astype(float) / ready.astype(float)
        nodes = surrogate.nodes
        ratio = self.ops.fold(lambda k: row(ratios, k), jnp.multiply, 1.0, jnp.int32(nodes), nodes)
        gain = excess - old.excess
        log_ratio = gain[0] + gain[1] + log_choices(ratio)
        accepted = random.at(2).uniform(power.shape) < jnp.exp(power * log_ratio)
        written = (
            jax.lax.dynamic_update_slice_in_dim(array, jnp.where(accepted, new, was), place, 0)
            for array, new, was in zip(
                dags, (node, earlier, parents, scores, excess), old, strict=False
            )
        )
        return OrderedDags._make([*written, jnp.where(accepted, ready, dags.ready)]), work

    def _families(
        self, node: jax.Array, allowed: jax.Array, mask: jax.Array, work: Work, random: Stream
    ) -> tuple[jax.Array, jax.Array, jax.Array, Work]:
        """For (place, lanes) nodes: drawn parents, and their scores and excess."""
        flat = node.ravel(), _in_one_vector(allowed), mask.ravel()
        parents, weights = self.surrogate.draw(self.ops, *flat, random)
        scores, work = self.ops.score_families(self.terms, node.ravel(), parents, work)
        parents = parents.reshape(-1, *node.shape).swapaxes(0, 1)
        excess = excess_of(scores, weights)
        return parents, scores.reshape(node.shape), excess.reshape(node.shape), work

    def _earlier(self, node: jax.Array, words: int) -> jax.Array:
        def itself(place: jax.Array) -> tuple[jax.Array, None]:
            return bitsets.singleton(row(node, place), words), None

        return self.ops.running(itself, lambda _, before, *__: before, len(node))

    def _counted(
        self, node: jax.Array, earlier: jax.Array, parents: jax.Array, *rest: Any
    ) -> OrderedDags:
        def is_ready(index: jax.Array) -> jax.Array:
            return (~bitsets.is_nonempty(row(parents, index)[None] & ~earlier)).astype(jnp.int32)

        placed = jnp.arange(len(node), dtype=jnp.int32)[:, None]
        return OrderedDags._make([node, earlier, parents, *rest, self._sum(is_ready) - placed])

    def _sum(self, term: Any) -> jax.Array:
        nodes = self.surrogate.nodes
        return self.ops.fold(term, jnp.add, 0, jnp.int32(nodes), nodes)


def log_choices(ready: jax.Array) -> jax.Array:
    return vector_math.log(ready.astype(float))


def excess_of(scores: jax.Array, weights: jax.Array) -> jax.Array:
    return scores - weights


def _in_one_vector(sets: jax.Array) -> jax.Array:
    """(place, words, lanes) to (words, place × lanes)."""
    return sets.swapaxes(0, 1).reshape(sets.shape[1], -1)


def _rows_by_lane(array: jax.Array, rows: jax.Array) -> jax.Array:
    """From (row, ..., lanes), each lane's own (k, lanes) rows."""
    within = jnp.arange(array[0].size, dtype=jnp.int32).reshape(array.shape[1:])
    rows = rows.reshape(len(rows), *[1] * (array.ndim - 2), -1)
    return take(array, rows * within.size + within[None])
