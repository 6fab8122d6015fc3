"""Independent draws of DAGs: layers of roots first, then each node's parents.

Take away a DAG's roots, then the roots of what is left, and so on. A node in one of these layers
has its parents in earlier layers, and at least one in the layer just before. Given the layers, the
nodes choose their parents independently (Talvitie, Vuoksenmaa and Koivisto 2019).
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from ngdag_jax.exact.orders import Lattice
from ngdag_jax.exact.subsets import (
    GROUP_BITS,
    log_partial_sums,
    look_up,
    node_of,
    single_bits,
    with_bit,
    without_bit,
)
from ngdag_jax.exact.wide import BIAS, Wide, power_of_two, subset_products, subset_totals
from ngdag_jax.exact.workers import CHUNK, Workers, slices


class Layering(NamedTuple):
    """For each (node, draw), sets of nodes."""

    earlier: np.ndarray  # the layers before the node's own
    older: np.ndarray  # those but for the last of them


def draw_layers(
    lattice: Lattice, tails: Wide, count: int, random: np.random.Generator, workers: Workers
) -> Layering:
    """More draws from the same generator begin with the same ones."""
    nodes = lattice.nodes
    uniforms = random.random((count, nodes))
    layering = Layering(*np.zeros((2, nodes, count), np.int64))
    placed, older = np.zeros((2, count), np.int64)

    def extend(size: int, draws: np.ndarray) -> None:
        states, state = np.unique(placed[draws] << nodes | older[draws], return_inverse=True)
        members, weights = _layer_weights(lattice, tails, states >> nodes, states & everything)
        layer = members[_choose(weights, state, uniforms[draws, size]), state]
        node, draw = np.nonzero(layer >> np.arange(nodes)[:, None] & 1)
        layering.earlier[node, draws[draw]] = placed[draws[draw]]
        layering.older[node, draws[draw]] = older[draws[draw]]
        older[draws] = placed[draws]
        placed[draws] |= layer
        workers.advance(np.bitwise_count(layer).sum())

    everything = (1 << nodes) - 1
    workers.begin("drawing DAGs", count * nodes)
    for size in range(nodes):
        waiting = np.flatnonzero(np.bitwise_count(placed) == size)
        workers.map(partial(extend, size), _batches(lattice, waiting, placed, older))
    # Pruning or rounding can leave a dead end, about as often as the error bound allows.
    if len(stuck := np.flatnonzero(placed != everything)):
        for own, again in zip(
            layering, draw_layers(lattice, tails, len(stuck), random, workers), strict=True
        ):
            own[:, stuck] = again
    return layering


def draw_parents(
    log_weights: np.ndarray,
    node: int,
    layering: Layering,
    random: np.random.Generator,
    workers: Workers,
) -> np.ndarray:
    """A set of parents for each draw, chosen a group of bits at a time from the highest."""
    earlier, older = (without_bit(sets[node], node) for sets in layering)
    tables = log_partial_sums(log_weights, workers)[:-1]
    uniforms = random.random((len(earlier), len(tables)))
    chosen = np.zeros(len(earlier), np.int64)
    for part in slices(len(chosen), CHUNK >> GROUP_BITS):
        for group, table in reversed(list(enumerate(tables))):
            first = group * GROUP_BITS
            options = np.arange(min(1 << GROUP_BITS, len(table) >> first))[:, None] << first
            sets, below = chosen[part] | options, (1 << first) - 1
            logs = _log_within(table, sets, earlier[part], below)
            top = logs.max(axis=0)
            weights = np.exp(logs - top)
            # Less the families that have no parent in the last layer. For a root that is all.
            recent = weights - np.exp(_log_within(table, sets, older[part], below) - top)
            weights = np.where((recent > 0).any(axis=0), np.maximum(recent, 0), weights)
            chosen[part] |= _choose(weights, np.arange(len(top)), uniforms[part, group]) << first
        workers.advance()
    return with_bit(chosen, node)


def _log_within(table: np.ndarray, sets: np.ndarray, allowed: np.ndarray, below: int) -> np.ndarray:
    """The weight of the families within `allowed` that differ from `sets` only in `below`."""
    return np.where(sets & ~allowed, -np.inf, table.take(sets | allowed & below))


def _batches(
    lattice: Lattice, draws: np.ndarray, placed: np.ndarray, older: np.ndarray
) -> list[np.ndarray]:
    """Draws with equally many next nodes. Those in one state stay together, to share the work."""
    widths, batches = lattice.widths(placed[draws]), []
    for width in np.unique(widths[widths > 0]).tolist():
        alike = draws[widths == width]
        _, state = np.unique(placed[alike] << lattice.nodes | older[alike], return_inverse=True)
        batch = state // max(1, 2 * CHUNK >> width)
        order = np.argsort(batch, kind="stable")
        batches += np.split(alike[order], np.flatnonzero(np.diff(batch[order])) + 1)
    return batches


def _layer_weights(
    lattice: Lattice, tails: Wide, placed: np.ndarray, older: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each possible next layer, and its weight, as (layer, state) arrays."""
    bits = single_bits(lattice.next_nodes[placed])
    nodes, members = node_of(bits), subset_totals(bits)
    log_within = look_up(lattice.within, nodes, placed)
    weights, powers = subset_products(Wide.from_log(log_within))
    after = members | placed
    powers += tails.exponent.take(after) + (BIAS - tails.exponent[placed])
    weights *= power_of_two(powers) * tails.mantissa.take(after)

    # From the weight that at least these nodes are roots of the rest, to that of just these.
    recent = np.where(placed, -np.expm1(look_up(lattice.within, nodes, older) - log_within), 1.0)
    for bit, share in enumerate(recent):
        pairs = weights.reshape(-1, 2, 1 << bit, len(placed))
        if pairs[0, 0].size < 8:  # NumPy's inner loop would be too short
            pairs = pairs.T
            for offset in np.ndindex(pairs.shape[:2]):
                pairs[offset][0] -= pairs[offset][1]
                pairs[offset][1] *= share[offset[0]]
        else:
            pairs[:, 0] -= pairs[:, 1]
            pairs[:, 1] *= share
    weights[0] = 0.0
    return members, np.maximum(weights, 0.0, out=weights)


def _choose(weights: np.ndarray, column: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """For each uniform, a row by the weights in its column; row 0 if they are all 0."""
    cumulative = np.cumsum(weights, axis=0)
    goal = uniforms * cumulative[-1, column]
    row, step = np.zeros(len(column), np.int64), len(weights)
    while step := step // 2:
        row += step * (cumulative[row + step - 1, column] <= goal)
    return np.where(cumulative[-1, column] > 0, row, 0)
