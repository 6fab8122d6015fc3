"""One round of the ladder: every rung moves, and neighbours trade states (Syed et al. 2022).

Within a round, the lanes of an array are its rungs one after another, each with every chain.
"""

from typing import Annotated, Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ngdag_jax.mcmc.kernel.primitives import Primitives
from ngdag_jax.mcmc.kernel.randomness import Stream
from ngdag_jax.mcmc.kernel.state import Chains, Work
from ngdag_jax.mcmc.ladder.bridge import Bridge, OrderedDags
from ngdag_jax.mcmc.ladder.orders import Orders, reinsert, weighed
from ngdag_jax.mcmc.ladder.surrogate import Surrogate
from ngdag_jax.scoring.family import ScoreTerms

PASSES = 2  # over the bridge in a round
SCANS = 4  # of the orders in a pass. Both are even, so that even and odd trades alternate
Tree = TypeVar("Tree")


class Design(NamedTuple):
    """What is fixed between two stages."""

    surrogate: Surrogate
    inverse_temperatures: Annotated[Any, "float64", "hot"]  # from 1 down to next to 0
    powers: Annotated[Any, "float64", "bridge"]  # from above 0 up to 1, which is the chain itself


class Traffic(NamedTuple):
    """Sums over the rounds so far. Each rung has those of its link to the next hotter one."""

    rounds: Annotated[Any, "int64", "chains"]
    round_trips: Annotated[Any, "int64", "chains"]
    hot_refusals: Annotated[Any, "float64", "hot-1 chains"]
    bridge_refusals: Annotated[Any, "float64", "bridge chains"]
    # The log of the summed ratios of a rung's weight over the hotter one's, at that one's states.
    hot_ratios: Annotated[Any, "float64", "hot-1 chains"]
    bridge_ratios: Annotated[Any, "float64", "bridge chains"]

    @classmethod
    def none(cls, hot: int, bridge: int, chains: int) -> "Traffic":
        counts, by_hot, by_bridge = (
            np.zeros(chains, int),
            np.zeros((hot - 1, chains)),
            np.zeros((bridge, chains)),
        )
        return cls(counts, counts, by_hot, by_bridge, by_hot - np.inf, by_bridge - np.inf)


class Rungs(NamedTuple):
    """A state is fresh if it was on the hottest rung since it last was on the coldest."""

    orders: Annotated[Any, "int32", "place hot chains"]
    order_is_fresh: Annotated[Any, "bool", "hot chains"]
    dag_orders: Annotated[Any, "int32", "place bridge-1 chains"]
    dag_parents: Annotated[Any, "uint64", "place words bridge-1 chains"]
    dag_is_fresh: Annotated[Any, "bool", "bridge-1 chains"]
    traffic: Traffic


class _Round(NamedTuple):
    hot: tuple[Orders, jax.Array]  # each with whether it is fresh
    bridge: tuple[OrderedDags, jax.Array]
    traffic: Traffic
    wide_work: Work  # for whole DAGs
    work: Work  # for pairs


def advance_ladder(
    ops: Primitives, terms: ScoreTerms, design: Design, rungs: Rungs, chains: Chains, random: Stream
) -> tuple[Rungs, Chains, jax.Array]:
    """Also returns whether a family outgrew the capacity."""
    bridge, count = Bridge(ops, terms, design.surrogate), chains.scores.shape[-1]
    orders, order_is_fresh, node, parents, is_fresh = (
        array.reshape(*array.shape[:-2], -1) for array in rungs[:5]
    )
    own = bridge.ordered(chains.parents, random.at(0))
    node, parents = (
        jnp.concatenate(two, axis=-1) for two in zip((node, parents), own, strict=True)
    )
    dags, overflowed = bridge.scored(node, parents)
    state = _Round(
        (weighed(ops, design.surrogate, orders), order_is_fresh),
        (dags, jnp.pad(is_fresh, (0, count))),
        rungs.traffic._replace(rounds=rungs.traffic.rounds + 1),
        *(ops.new_work(terms.capacity, lanes) for lanes in (len(node) * count, 2 * node.shape[1])),
    )

    def one_pass(turn: jax.Array, state: _Round) -> _Round:
        own = random.at(1 + turn)
        state = lax.fori_loop(
            0, SCANS, lambda k, state: _scan(ops, design, state, k, own.at(2 + k)), state
        )
        return _cross(bridge, design, _offer(bridge, design, state, own.at(0)), turn, own.at(1))

    (orders, order_is_fresh), (dags, is_fresh), traffic, *works = lax.fori_loop(
        0, PASSES, one_pass, state
    )
    kept = _lanes((dags.node, dags.parents, is_fresh), slice(-count))
    arrays = (
        array.reshape(*array.shape[:-1], -1, count)
        for array in (orders.node, order_is_fresh, *kept)
    )
    overflowed |= works[0].overflowed.any() | works[1].overflowed.any()
    chains = bridge.unordered(_lanes(dags, slice(-count, None)), chains)
    return Rungs._make([*arrays, traffic]), chains, overflowed


def _scan(
    ops: Primitives, design: Design, state: _Round, turn: jax.Array, random: Stream
) -> _Round:
    """Half as many reinsertions as there are nodes, and then trades among the hot rungs."""
    (orders, is_fresh), traffic, nodes = state.hot, state.traffic, design.surrogate.nodes
    count, heat = len(traffic.rounds), design.inverse_temperatures
    first = (traffic.rounds[0] * SCANS + turn) * (nodes // 2)  # the nodes take turns

    def move(number: jax.Array, orders: Orders) -> Orders:
        node = ((first + number) % nodes).astype(jnp.int32)
        given = design.surrogate, orders, node, heat.repeat(count)
        return reinsert(ops, *given, random.at(1 + number))

    orders = lax.fori_loop(0, nodes // 2, move, orders)
    logs = orders.log_weight.reshape(-1, count)
    hot = orders, is_fresh | (np.arange(logs.size) >= logs.size - count)
    hot, refusals = _trade(hot, logs, heat, turn, random.at(0))
    ratios = jnp.logaddexp(traffic.hot_ratios, -jnp.diff(heat)[:, None] * logs[1:])
    traffic = traffic._replace(hot_refusals=traffic.hot_refusals + refusals, hot_ratios=ratios)
    return state._replace(hot=hot, traffic=traffic)


def _offer(bridge: Bridge, design: Design, state: _Round, random: Stream) -> _Round:
    """The coldest order, with a DAG drawn for it, may trade with the bridge's first rung."""
    traffic, first = state.traffic, slice(len(state.traffic.rounds))
    order, dag = _lanes(state.hot, first), _lanes(state.bridge, first)
    offer, work = bridge.drawn(order[0], dag[0].parents.shape[1], state.wide_work, random.at(0))
    offered, held = (design.powers[0] * bridge.log_ratio(own) for own in (offer, dag[0]))
    chance = jnp.exp(jnp.minimum(offered - held, 0))
    trades = random.uniform(chance.shape) < chance
    order_back = weighed(bridge.ops, design.surrogate, dag[0].node), dag[1]
    refusals, ratios = traffic.bridge_refusals, traffic.bridge_ratios
    return state._replace(
        hot=_with_first(state.hot, _where(trades, order_back, order)),
        bridge=_with_first(state.bridge, _where(trades, (offer, order[1]), dag)),
        traffic=traffic._replace(
            bridge_refusals=jnp.concatenate([refusals[:1] + 1 - chance, refusals[1:]]),
            bridge_ratios=jnp.concatenate([jnp.logaddexp(ratios[:1], offered), ratios[1:]]),
        ),
        wide_work=work,
    )


def _cross(
    bridge: Bridge, design: Design, state: _Round, turn: jax.Array, random: Stream
) -> _Round:
    """Redraw the pairs at even or at odd places, and then trade along the bridge."""
    (dags, is_fresh), traffic, nodes = state.bridge, state.traffic, design.surrogate.nodes
    count, powers = len(traffic.rounds), design.powers

    def move(pair: jax.Array, carry: tuple[OrderedDags, Work]) -> tuple[OrderedDags, Work]:
        place = jnp.minimum(2 * pair + turn % 2, nodes - 2).astype(jnp.int32)
        return bridge.redraw_pair(
            carry[0], place, powers.repeat(count), carry[1], random.at(1 + pair)
        )

    dags, work = lax.fori_loop(0, nodes // 2, move, (dags, state.work))
    logs = bridge.log_ratio(dags).reshape(-1, count)
    (dags, is_fresh), refusals = _trade((dags, is_fresh), logs, powers, turn, random.at(0))
    ratios = jnp.logaddexp(traffic.bridge_ratios[1:], jnp.diff(powers)[:, None] * logs[:-1])
    traffic = traffic._replace(
        round_trips=traffic.round_trips + is_fresh[-count:],
        bridge_refusals=traffic.bridge_refusals + jnp.pad(refusals, ((1, 0), (0, 0))),
        bridge_ratios=jnp.concatenate([traffic.bridge_ratios[:1], ratios]),
    )
    is_fresh &= np.arange(logs.size) < logs.size - count
    return state._replace(bridge=(dags, is_fresh), traffic=traffic, work=work)


def _trade(
    states: Tree, logs: jax.Array, powers: jax.Array, turn: jax.Array, random: Stream
) -> tuple[Tree, jax.Array]:
    """Between even or odd neighbours, by turns. Also returns every pair's chance to refuse."""
    (rungs, count), lane = logs.shape, jnp.arange(logs.size, dtype=jnp.int32)
    chance = jnp.exp(jnp.minimum(-jnp.diff(powers)[:, None] * jnp.diff(logs, axis=0), 0))
    is_due = (jnp.arange(rungs - 1)[:, None] + turn) % 2 == 0
    trades = (is_due & (random.uniform(chance.shape) < chance)).ravel().astype(jnp.int32)
    source = lane + count * (jnp.pad(trades, (0, count)) - jnp.pad(trades, (count, 0)))
    source = lax.optimization_barrier(source)
    return jax.tree.map(
        lambda array: array.at[..., source].get(mode="promise_in_bounds"), states
    ), 1 - chance


def _where(chosen: jax.Array, one: Tree, other: Tree) -> Tree:
    return jax.tree.map(lambda *two: jnp.where(chosen, *two), one, other)


def _lanes(states: Tree, lanes: slice) -> Tree:
    return jax.tree.map(lambda array: array[..., lanes], states)


def _with_first(states: Tree, first: Tree) -> Tree:
    return jax.tree.map(
        lambda array, part: lax.dynamic_update_slice_in_dim(array, part, 0, -1), states, first
    )
