"""Independent draws of DAGs: layers of roots first, then each node's parents.

Take away a DAG's roots, then the roots of what is left, and so on. A node in one of these layers
has its parents in earlier layers, and at least one in the layer just before. Given the layers, the
nodes choose their parents independently (Talvitie, Vuoksenmaa and Koivisto 2019).
"""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ngdag_jax.backend.workers import CHUNK, Workers, slices
from ngdag_jax.exact.layers import halves
from ngdag_jax.exact.orders import Lattice
from ngdag_jax.scoring.extended import BIAS, Extended, power_of_two
from ngdag_jax.scoring.subset_sums import (
    GROUP_BITS,
    log_partial_sums,
    look_up,
    with_bit,
    without_bit,
)

LARGEST_BATCH = 2**20  # weights, over all of its draws
NEGLIGIBLE = -200.0  # in log units, far below what rounding leaves of a difference


class Layering(NamedTuple):
    """For each (node, draw), sets of nodes."""

    earlier: np.ndarray  # the layers before the node's own
    older: np.ndarray  # those but for the last of them


def draw_layers(
    lattice: Lattice, tails: Extended, count: int, random: np.random.Generator, workers: Workers
) -> Layering:
    """More draws from the same generator begin with the same ones."""
    nodes = lattice.nodes
    uniforms = random.random((count, nodes, 2))
    layering = Layering(*np.zeros((2, nodes, count), np.int64))
    placed, older = np.zeros((2, count), np.int64)

    def extend(size: int, draws: np.ndarray) -> None:
        layer = _next_layer(
            lattice, tails, placed[draws[:, 0]], older[draws], uniforms[draws, size]
        )
        draws, first = np.unique(draws, return_index=True)
        layer = layer.ravel()[first]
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
        workers.map(partial(extend, size), _batches(lattice, waiting, placed))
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
            weights = _exp(logs - top)
            # Less the families that have no parent in the last layer. For a root that is all.
            recent = weights - _exp(_log_within(table, sets, older[part], below) - top)
            weights = np.where((recent > 0).any(axis=0), np.maximum(recent, 0), weights)
            chosen[part] |= _choose(weights, uniforms[part, group]) << first
        workers.advance()
    return with_bit(chosen, node)


def _exp(logs: np.ndarray) -> np.ndarray:
    """With what is negligible as 0, since `exp` is slow where it underflows."""
    return np.exp(np.maximum(logs, NEGLIGIBLE)) * (logs > NEGLIGIBLE)


def _log_within(table: np.ndarray, sets: np.ndarray, allowed: np.ndarray, below: int) -> np.ndarray:
    """The weight of the families within `allowed` that differ from `sets` only in `below`."""
    return np.where(sets & ~allowed, -np.inf, table.take(sets | allowed & below))


def _batches(lattice: Lattice, draws: np.ndarray, placed: np.ndarray) -> list[np.ndarray]:
    """(set, draw) arrays of draws, padded with repeats. Those at one set share most of the work."""
    draws = draws[np.argsort(placed[draws], kind="stable")]
    sets, starts, counts = np.unique(placed[draws], return_index=True, return_counts=True)
    widths, padded = lattice.widths(sets).astype(int), 1 << np.ceil(np.log2(counts)).astype(int)
    batches = []
    for width, count in np.unique([widths, padded], axis=1).T.tolist():
        if not width:
            continue
        alike = np.flatnonzero((widths == width) & (padded == count))
        rows = draws[starts[alike, None] + np.minimum(np.arange(count), counts[alike, None] - 1)]
        half = 1 << (width - width // 2)
        if count * half > LARGEST_BATCH:
            for row, length in zip(rows, counts[alike], strict=True):
                batches += [row[None, part] for part in slices(length, LARGEST_BATCH // half)]
        else:
            at_once = 2 * CHUNK // max(1 << width, count * half)
            batches += [rows[part] for part in slices(len(rows), at_once)]
    return batches


def _next_layer(
    lattice: Lattice, tails: Extended, placed: np.ndarray, older: np.ndarray, uniforms: np.ndarray
) -> np.ndarray:
    """For (set, draw) states. Half of the next nodes are decided first, and then the rest.

    The terms of B(R) weigh the DAGs in which at least the layer's nodes are roots of what is left.
    Inclusion and exclusion makes a node no root, or a root with a parent in the last layer.
    """
    split = (int(lattice.widths(placed[0])) + 1) // 2
    nodes, high, low = halves(lattice, placed, split)
    after = high.members[:, :, None] | low.members[:, None]
    powers = tails.exponent.take(after)
    powers += (high.exponent + (BIAS - tails.exponent[placed, None]))[:, :, None]
    powers += low.exponent[:, None]
    terms = power_of_two(powers)
    terms *= tails.mantissa.take(after)

    # The share of each node's weight that has no parent in the last layer, by (node, set, draw).
    log_within = look_up(lattice.within, nodes, placed)[..., None]
    stale = np.exp(look_up(lattice.within, nodes[..., None], older) - log_within)
    stale[:, placed == 0] = 0.0

    undecided = _outer_product(np.ones_like(stale[split:]), stale[split:], high.mantissa)
    in_low = _choose_roots(undecided @ terms, low.mantissa, stale[:split], uniforms[..., 0])
    is_root = in_low >> np.arange(split)[:, None, None] & 1
    decided = _outer_product(1.0 - is_root, np.where(is_root, stale[:split] - 1, 1), low.mantissa)
    in_high = _choose_roots(decided @ terms.mT, high.mantissa, stale[split:], uniforms[..., 1])
    layer = np.take_along_axis(low.members, in_low, 1) | np.take_along_axis(
        high.members, in_high, 1
    )
    return layer ^ placed[:, None]


def _outer_product(without: np.ndarray, holding: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(set, draw, subset): its (set, subset) weight times a factor for each node, in it or not."""
    products = np.ones((1, *without.shape[1:]))
    for out, within in zip(without, holding, strict=True):
        products = np.concatenate([products * out, products * within])
    return np.multiply(products.transpose(1, 2, 0), weights[:, None], order="C")


def _choose_roots(
    sums: np.ndarray, weights: np.ndarray, stale: np.ndarray, uniforms: np.ndarray
) -> np.ndarray:
    """From signed (set, draw, subset) sums in which at least the subset's nodes are roots."""
    exactly = (sums * weights[:, None]).reshape(uniforms.size, -1).T.copy()
    for bit, share in enumerate(stale):
        pairs = exactly.reshape(-1, 2, 1 << bit, uniforms.size)
        pairs[:, 0] += pairs[:, 1]
        pairs[:, 1] *= share.ravel() - 1
    return _choose(np.maximum(exactly, 0.0), uniforms.ravel()).reshape(uniforms.shape)


def _choose(weights: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """A row for each column, by its weights; row 0 if they are all 0. Overwrites `weights`."""
    for before, row in pairwise(weights):  # several times as fast as `cumsum` along this axis
        row += before
    return (weights <= uniforms * weights[-1]).sum(axis=0) % len(weights)
