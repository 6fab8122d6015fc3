"""Sums over DAGs, by inclusion and exclusion over layers (Tian and He 2009).

With Z(S) the weight of the DAGs on S, and B(R) that of the ways to add the other nodes below R,

    Z(S) = Σ_T -Z(S - T) Π_(j in T) -A_j(S - T)        B(R) = Σ_T -B(R + T) Π_(j in T) -A_j(R)

over the layers T that are not empty. Each value is held relative to its sum over orders, which is
at most q! times as large.
"""

from typing import NamedTuple

import numpy as np

from ngdag_jax.backend.workers import CHUNK, Workers, slices
from ngdag_jax.core.packing import subset_totals
from ngdag_jax.exact.orders import Lattice, Steps
from ngdag_jax.scoring.extended import (
    BIAS,
    Extended,
    floor_exponent,
    power_of_two,
    subset_products,
)
from ngdag_jax.scoring.subset_sums import look_up, node_of, single_bits, without_bit

ACCUMULATOR_BYTES = 2**29  # over all threads
TERMS = 2 * CHUNK  # in one NumPy call


class Half(NamedTuple):
    """Each subset of half of the next nodes, for a batch of sets. Arrays are (set, subset)."""

    members: np.ndarray
    mantissa: np.ndarray  # of the product of -A_j(R)
    exponent: np.ndarray


def forward(lattice: Lattice, workers: Workers) -> Extended:
    """Z(S) for every set."""
    exponent = floor_exponent(lattice.head)
    sums = Extended(np.zeros(len(exponent)), exponent)
    partial = thread_sums(exponent.shape, workers)

    def spread(task: tuple[np.ndarray, list[np.ndarray]]) -> None:
        total, batches = task
        for sets in batches:
            _, high, low = halves(lattice, sets)
            high.mantissa[:] *= -sums.mantissa[sets, None]
            high.exponent[:] += exponent[sets, None] + BIAS
            for rows in slices(high.members.shape[1], TERMS // low.members.size):
                targets = high.members[:, rows, None] | low.members[:, None]
                powers = exponent.take(targets, mode="wrap")
                np.subtract(high.exponent[:, rows, None], powers, out=powers)
                powers += low.exponent[:, None]
                terms = power_of_two(powers)
                terms *= high.mantissa[:, rows, None]
                terms *= low.mantissa[:, None]
                # The empty layer lands on a set that has been read already.
                np.add.at(total, targets.ravel(), terms.ravel())
                workers.advance(terms.size)

    workers.begin("summing over DAGs, forward", lattice.terms())
    for sets in lattice.levels:
        sums.mantissa[sets] = partial[:, sets].sum(axis=0)
        batches = _batched(lattice, sets)
        shares = [batches[first :: len(partial)] for first in range(len(partial))]
        workers.map(spread, zip(partial, filter(None, shares), strict=False))
    sums.mantissa[-1] = partial[:, -1].sum()
    return sums


def backward(lattice: Lattice, heads: Extended, workers: Workers) -> tuple[Extended, list[Steps]]:
    """B(R) for every set, and for each node the probability that R is just its non-descendants."""
    exponent = floor_exponent(lattice.tail)
    sums = Extended(np.zeros(len(exponent)), exponent)
    sums.mantissa[-1] = 1.0

    def gather(sets: np.ndarray) -> tuple[np.ndarray, ...]:
        nodes, high, low = halves(lattice, sets)
        high.exponent[:] += BIAS - exponent[sets, None]
        by_high, by_low = np.empty(high.members.shape), np.zeros(low.members.shape)
        for rows in slices(high.members.shape[1], TERMS // low.members.size):
            # The empty layer adds nothing, since B(R) is still 0.
            sources = high.members[:, rows, None] | low.members[:, None]
            powers = exponent.take(sources, mode="wrap")
            powers += high.exponent[:, rows, None]
            powers += low.exponent[:, None]
            terms = power_of_two(powers)
            terms *= sums.mantissa.take(sources, mode="wrap")
            by_high[:, rows] = np.einsum("shl,sl->sh", terms, low.mantissa)
            by_low += np.einsum("shl,sh->sl", terms, high.mantissa[:, rows])
            workers.advance(terms.size)
        by_high *= -high.mantissa
        by_low *= -low.mantissa
        sums.mantissa[sets] = by_high.sum(axis=1)
        share = power_of_two(heads.exponent[sets] + exponent[sets] - heads.exponent[-1] + BIAS)
        share *= heads.mantissa[sets] / heads.mantissa[-1]
        probabilities = np.array(by_member(by_low.T.copy()) + by_member(by_high.T)) * share
        positions = without_bit(sets, nodes).astype(np.int32)
        return nodes.astype(np.int8).ravel(), positions.ravel(), probabilities.ravel()

    workers.begin("summing over DAGs, backward", lattice.terms())
    found: list[list[Steps]] = [[] for _ in range(lattice.nodes)]
    for sets in reversed(lattice.levels):
        results = workers.map(gather, _batched(lattice, sets))
        nodes, positions, probabilities = map(np.concatenate, zip(*results, strict=True))
        for node, pieces in enumerate(found):
            own = np.flatnonzero(nodes == node)
            pieces.append(Steps(positions[own], probabilities[own]))
    steps = []
    while found:  # each node's pieces are freed as they are joined
        steps.append(Steps(*map(np.concatenate, zip(*found.pop(0), strict=True))))
    return sums, steps


def thread_sums(shape: tuple[int, ...], workers: Workers) -> np.ndarray:
    """Z of the empty set, and zeros. With sums of its own, a thread's rounding repeats exactly."""
    threads = max(1, min(workers.count, ACCUMULATOR_BYTES // (8 * int(np.prod(shape)))))
    partial = np.zeros((threads, *shape))
    partial.flat[0] = 1.0
    return partial


def _batched(lattice: Lattice, sets: np.ndarray) -> list[np.ndarray]:
    """Batches of sets that have equally many next nodes, and about `TERMS` terms in all."""
    widths, batches = lattice.widths(sets), []
    for width in np.unique(widths).tolist():
        alike = sets[widths == width]
        # Several calls share the cost of building the halves.
        batches += [alike[part] for part in slices(len(alike), 4 * TERMS >> max(width, 6))]
    return batches


def halves(
    lattice: Lattice, sets: np.ndarray, split: int | None = None
) -> tuple[np.ndarray, Half, Half]:
    """The (width, set) next nodes, and two halves whose outer products give every layer.

    The high half's members include the set itself.
    """
    bits = single_bits(lattice.next_nodes[sets])
    nodes = node_of(bits)
    mantissa, exponent = Extended.from_log(look_up(lattice.within, nodes, sets))

    def half(part: slice) -> Half:
        products = subset_products(Extended(-mantissa[part], exponent[part]))
        return Half(*(array.T.copy() for array in (subset_totals(bits[part]), *products)))

    if split is None:  # the low half is the inner loop, which should be long
        split = min(len(bits), max(len(bits) - 4, 5), 9)
    high, low = half(slice(split, None)), half(slice(split))
    high.members[:] |= sets[:, None]
    return nodes, high, low


def by_member(values: np.ndarray) -> list[np.ndarray]:
    """From (subset, ...) values, the sum over the subsets that hold each member, lowest first."""
    sums, rest = [], values
    while len(rest) > 1:
        without, holding = rest[: len(rest) // 2], rest[len(rest) // 2 :]
        sums.append(holding.sum(axis=0))
        rest = without + holding
    return sums[::-1]
