"""Sums over orders of the nodes, which bound the sums over DAGs and show what can be left out.

A step (R, j) puts node j next after the set R, and weighs A_j(R), the total weight of j's
families within R. An order weighs the product of its steps: the weight of the DAGs that follow it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ngdag_jax.backend.workers import CHUNK, Workers, slices
from ngdag_jax.scoring.extended import LOG_2, log_column_sums
from ngdag_jax.scoring.subset_sums import look_up, node_of, sets_by_size, single_bits, without_bit

ERROR_LIMIT = 5e-7  # that pruning may cause in any probability
BINS = 48  # of one log unit each, below the mass that one level may lose


class Steps(NamedTuple):
    """Of one node j, the sets R and the slope of the log of a sum in log A_j(R)."""

    positions: np.ndarray  # in the node's table
    probabilities: np.ndarray


class Lattice(NamedTuple):
    """The steps that are kept, and the sums over orders that give the scale of each set."""

    within: np.ndarray  # (q, 2^(q - 1)) log A_j(R)
    head: np.ndarray  # (2^q,) log weight of the orders of each set
    tail: np.ndarray  # (2^q,) log weight of the ways to go on from it, by kept steps
    next_nodes: np.ndarray  # (2^q,) the set of the nodes j whose step (R, j) is kept
    levels: list[np.ndarray]  # by size from 0 to q - 1, the sets that have such a step
    log_error: float  # bounds what pruning changes in the weight of the DAGs that have a feature

    @property
    def nodes(self) -> int:
        return len(self.within)

    def terms(self) -> float:
        """How many terms one pass of inclusion and exclusion has: 3^q - 1 if all is kept."""
        return sum(np.exp2(self.widths(sets), dtype=float).sum() for sets in self.levels)

    def steps(self) -> int:
        return sum(int(self.widths(sets).sum()) for sets in self.levels)

    def widths(self, sets: np.ndarray) -> np.ndarray:
        return np.bitwise_count(self.next_nodes[sets])


def order_sums(
    within: np.ndarray,
    workers: Workers,
    reduce: Callable[[np.ndarray], np.ndarray] = log_column_sums,
) -> np.ndarray:
    """(2^q,) the log weights of the orders of each set, summed or otherwise reduced."""
    head = np.zeros(1 << len(within))

    def fill(sets: np.ndarray) -> None:
        head[sets] = reduce(_last_steps(within, head, sets))
        workers.advance(len(sets))

    workers.begin("summing over orders", len(head))
    for size, sets in enumerate(sets_by_size(len(within))[1:], 1):
        workers.map(fill, [sets[part] for part in slices(len(sets), CHUNK // size)])
    return head


def heavy_order(within: np.ndarray, head: np.ndarray) -> list[tuple[int, int]]:
    """The steps (R, j) found by taking the heaviest last step, again and again."""
    steps, rest = [], np.array([len(head) - 1])
    while rest[0]:
        bit = single_bits(rest)[_last_steps(within, head, rest).argmax()]
        rest = rest ^ bit
        steps.append((int(rest[0]), int(node_of(bit)[0])))
    return steps


def prune(within: np.ndarray, workers: Workers, limit: float = ERROR_LIMIT) -> Lattice:
    """Leave out the lightest steps, so that no probability changes by more than `limit`.

    A term of the sum over DAGs is a sequence of layers T. It weighs no more than each order that
    runs through those layers, and if it takes a pruned step, so do at least ΠT! / q of those
    orders. The sum of 1 / ΠT! over all the ways to cut an order into layers is at most
    (log 2)^-q. So the error is at most q (log 2)^-q times the weight of the orders that are lost.
    """
    nodes, head = len(within), order_sums(within, workers)
    log_factor = np.log(nodes) - nodes * np.log(LOG_2)
    # The DAGs that follow one order weigh no more than all DAGs.
    before, node = np.array(heavy_order(within, head)).T
    log_budget = look_up(within, node, before).sum() + np.log(limit / (2 + 2 * limit)) - log_factor

    tail = np.full(len(head), -np.inf)
    tail[-1] = 0.0
    lattice = Lattice(within, head, tail, np.zeros(len(head), np.int32), [], -np.inf)
    sets, lost = np.array([len(head) - 1]), 0.0
    workers.begin("pruning", nodes)
    for size in reversed(range(nodes)):
        sets = _one_smaller(sets, nodes)
        allowance = (1 - lost) / (size + 1)
        lost += allowance * _prune_level(lattice, sets, log_budget + np.log(allowance), workers)
        sets = sets[lattice.next_nodes[sets] != 0]
        lattice.levels.insert(0, sets)
        workers.advance(1)
    return lattice._replace(log_error=log_budget + log_factor + np.log(lost) if lost else -np.inf)


def order_steps(lattice: Lattice, workers: Workers) -> list[Steps]:
    """The probability of each kept step, were orders drawn by their weight."""
    everything = np.concatenate(lattice.levels)
    next_nodes = lattice.next_nodes[everything]

    def of_node(node: int) -> Steps:
        sets = everything[next_nodes >> node & 1 == 1]
        positions = without_bit(sets, node)
        logs = lattice.head[sets] + lattice.within[node, positions] + lattice.tail[sets | 1 << node]
        workers.advance()
        return Steps(positions, np.exp(logs - lattice.tail[0]))

    return workers.map(of_node, range(lattice.nodes))


def _prune_level(
    lattice: Lattice, sets: np.ndarray, log_allowance: float, workers: Workers
) -> float:
    """Fill in the steps from these sets, and return the share of the allowance that was lost."""
    everything = len(lattice.head) - 1
    width = lattice.nodes - int(sets[0]).bit_count()
    parts = [sets[part] for part in slices(len(sets), CHUNK // width)]

    def weigh(part: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        workers.advance()
        bits = single_bits(everything ^ part)
        onward = look_up(lattice.within, node_of(bits), part) + lattice.tail.take(part | bits)
        return bits, onward, onward + (lattice.head[part] - log_allowance)

    def histogram(part: np.ndarray) -> np.ndarray:
        log_mass = weigh(part)[2]
        light = np.maximum(log_mass[(log_mass > -np.inf) & (log_mass < 0)], -BINS)
        return np.bincount(np.floor(light).astype(int) + BINS, np.exp(light), BINS)

    def keep(part: np.ndarray) -> None:
        bits, onward, log_mass = weigh(part)
        is_kept = log_mass >= cut - BINS
        lattice.next_nodes[part] = (bits * is_kept).sum(axis=0)
        lattice.tail[part] = log_column_sums(np.where(is_kept, onward, -np.inf))

    # The lowest bin always fits, since no level has e^(BINS - 1) steps.
    masses = np.cumsum(np.sum(workers.map(histogram, parts), axis=0))
    cut = int(np.searchsorted(masses, 1.0))
    workers.map(keep, parts)
    return float(masses[cut - 1])


def _last_steps(within: np.ndarray, head: np.ndarray, sets: np.ndarray) -> np.ndarray:
    """(size, n): the log weight of the orders of each set that end with each of its members."""
    bits = single_bits(sets)
    before = sets ^ bits
    return head.take(before) + look_up(within, node_of(bits), before)


def _one_smaller(sets: np.ndarray, nodes: int) -> np.ndarray:
    is_reached = np.zeros(1 << nodes, bool)
    for part in slices(len(sets), CHUNK):
        is_reached[sets[part] ^ single_bits(sets[part])] = True
    return np.flatnonzero(is_reached)
