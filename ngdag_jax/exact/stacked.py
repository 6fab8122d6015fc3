"""The exact sums of many small problems at once, with the problems on the last axis.

On a dozen variables a sum is a few thousand terms, and NumPy's calls cost more than their work.
Nothing is pruned here. The recurrence is that of `layers`, and every table is as in `subsets`.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ngdag_jax.core.packing import subset_totals
from ngdag_jax.exact.layers import by_member
from ngdag_jax.scoring.subset_sums import node_of, sets_by_size, single_bits, without_bit

IMPOSSIBLE = -1e12  # in place of -inf, so that differences stay defined
LARGEST_SCORE = 1e9  # of a problem that may be summed here, so that it stays far above that
NEGLIGIBLE = -200.0  # `exp` is slow where it underflows


class Level(NamedTuple):
    """The sets R of one size."""

    sets: np.ndarray
    cells: np.ndarray  # (next node, set): its place in the flattened tables
    grown: np.ndarray  # (layer, set): R + T for each layer T that is not empty
    signs: np.ndarray  # (layer, 1, 1)
    arrivals: csr_array  # adds each (layer, set) into its R + T


@cache
def _levels(nodes: int) -> list[Level]:
    levels = []
    for sets in sets_by_size(nodes)[:-1]:
        bits = single_bits(sets ^ (1 << nodes) - 1)
        cells = without_bit(sets, node_of(bits)) + (node_of(bits) << (nodes - 1))
        grown = (subset_totals(bits) | sets)[1:]
        signs = np.where(np.bitwise_count(np.arange(1, len(grown) + 1)) % 2, 1.0, -1.0)
        entries = np.ones(grown.size), (grown.ravel(), np.arange(grown.size))
        arrivals = csr_array(entries, shape=(1 << nodes, grown.size))
        levels.append(Level(sets, cells, grown, signs[:, None, None], arrivals))
    return levels


def log_subset_sums(log_weights: np.ndarray) -> np.ndarray:
    """log A_j(R), from (node, parent set, problem) log weights."""
    within = np.maximum(log_weights, IMPOSSIBLE)
    for without, holding in _halves(within):
        top = np.maximum(without, holding)
        holding[:] = top + np.log(1 + _exp(np.minimum(without, holding) - top))
    return within


def log_order_sums(within: np.ndarray) -> np.ndarray:
    nodes, _, count = within.shape
    tails, flat = np.zeros((1 << nodes, count)), within.reshape(-1, count)
    for level in reversed(_levels(nodes)):
        single = level.grown[(1 << np.arange(len(level.cells))) - 1]
        logs = flat[level.cells] + tails[single]
        top = logs.max(axis=0)
        tails[level.sets] = top + np.log(_exp(logs - top).sum(axis=0))
    return tails[0]


def sum_over_dags(within: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """log Z, and for each node the probability that R is just its non-descendants."""
    nodes, _, count = within.shape
    tails, flat, shares = np.zeros((1 << nodes, count)), within.reshape(-1, count), []
    for level in reversed(_levels(nodes)):
        logs = subset_totals(flat[level.cells])[1:] + tails[level.grown]
        top = logs.max(axis=0)
        terms = _exp(logs - top) * level.signs
        # The sum is at least its largest term, unless R is impossible and rounding rules.
        total = np.maximum(terms.sum(axis=0), 1.0)
        tails[level.sets] = top + np.log(total)
        shares.append(terms / total)

    visits, steps = np.zeros(tails.shape), np.zeros(flat.shape)
    visits[0] = 1.0
    for level, share in zip(_levels(nodes), reversed(shares), strict=True):
        flows = share * visits[level.sets]
        visits += level.arrivals @ flows.reshape(-1, count)
        steps[level.cells] = by_member(np.concatenate([np.zeros_like(flows[:1]), flows]))
    return tails[0], steps.reshape(within.shape)


def edge_probabilities(within: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """(problem, source, target), before the rounding is tidied."""
    nodes, _, count = within.shape
    by_bit = [
        -(step * np.expm1(np.maximum(without - holding, NEGLIGIBLE))).sum(axis=(1, 2))
        for (without, holding), (_, step) in zip(_halves(within), _halves(steps), strict=True)
    ]
    edges = np.zeros((count, nodes, nodes))
    edges[:, ~np.eye(nodes, dtype=bool)] = (by_bit / steps.sum(axis=1)).T.reshape(count, -1)
    return edges.mT


def _halves(tables: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each bit, views of the sets without it and of the same sets with it."""
    nodes, _, count = tables.shape
    pairs = (tables.reshape(nodes, -1, 2, 1 << bit, count) for bit in range(nodes - 1))
    return [(pair[:, :, 0], pair[:, :, 1]) for pair in pairs]


def _exp(logs: np.ndarray) -> np.ndarray:
    """In place."""
    return np.exp(np.maximum(logs, NEGLIGIBLE, out=logs), out=logs)
