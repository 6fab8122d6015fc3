"""Sets of nodes as bit masks, and sums over all the subsets of each set (the zeta transform).

A node's own table leaves out its bit, so it has 2^(q - 1) entries.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ngdag_jax.backend.workers import CHUNK, Workers, slices
from ngdag_jax.scoring.extended import LOG_2, Extended, add_into

GROUP_BITS = 4  # handled together, while a tile of the table is in the cache
FLOAT_RANGE = 600.0  # log units that plain floats cover, with room for the sums


def without_bit(sets: Any, node: Any) -> Any:
    """The position of a set in the table of a node that it does not hold."""
    below = (1 << node) - 1
    return (sets & below) | ((sets >> 1) & ~below)


def with_bit(positions: Any, node: Any) -> Any:
    """The inverse of `without_bit`."""
    below = (1 << node) - 1
    return (positions & below) | ((positions & ~below) << 1)


def single_bits(sets: np.ndarray) -> np.ndarray:
    """(n,) sets of k members each to the (k, n) masks of those members, lowest first."""
    rest = sets.astype(np.int64)
    bits = np.empty((int(rest[0]).bit_count(), len(sets)), np.int64)
    for lowest in bits:
        np.bitwise_and(rest, -rest, out=lowest)
        rest ^= lowest
    return bits


def node_of(bits: np.ndarray) -> np.ndarray:
    return np.bitwise_count(bits - 1).astype(np.int64)


def look_up(tables: np.ndarray, nodes: np.ndarray, sets: np.ndarray) -> np.ndarray:
    """From (q, 2^(q - 1)) tables, each node's entry for a set that does not hold it."""
    return tables.ravel().take(without_bit(sets, nodes) + nodes * tables.shape[1])


def sets_by_size(nodes: int) -> list[np.ndarray]:
    sizes = np.bitwise_count(np.arange(1 << nodes, dtype=np.uint32))
    return [np.flatnonzero(sizes == size).astype(np.int32) for size in range(nodes + 1)]


def subset_maxima(values: np.ndarray, workers: Workers) -> np.ndarray:
    """The greatest value among the subsets of each set, in place."""
    for first in _groups(values):
        _transform([values], first, lambda a, b: np.maximum(a[0], b[0], out=a[0]), workers)
    return values


def log_subset_sums(log_weights: np.ndarray, workers: Workers) -> np.ndarray:
    """The log of the total weight of the subsets of each set."""
    *_, last = _partial_sums(log_weights, workers)
    return _logs(last)


def log_partial_sums(log_weights: np.ndarray, workers: Workers) -> list[np.ndarray]:
    """Table g sums over the subsets in the lowest g groups of bits, and keeps the other bits."""
    return [log_weights, *map(_logs, _partial_sums(log_weights, workers))]


def _partial_sums(log_weights: np.ndarray, workers: Workers) -> Iterator[Extended]:
    """The same arrays, after each group of bits."""
    top = log_weights.max()
    # Every sum holds the weight of the empty set, so what is far below that cannot matter.
    is_narrow = top - log_weights[0] < FLOAT_RANGE
    sums = Extended(np.empty(len(log_weights)), np.empty(len(log_weights), np.int64))
    for part in slices(len(log_weights), CHUNK):
        if is_narrow:
            sums.exponent[part] = exponent = int(top / LOG_2)
            sums.mantissa[part] = np.exp(log_weights[part] - exponent * LOG_2)
        else:
            sums.mantissa[part], sums.exponent[part] = Extended.from_log(log_weights[part])
    for first in _groups(log_weights):
        if is_narrow:
            _transform([sums.mantissa], first, lambda a, b: np.add(a[0], b[0], out=a[0]), workers)
        else:
            _transform(
                list(sums), first, lambda a, b: add_into(Extended(*a), Extended(*b)), workers
            )
        yield sums


def _logs(values: Extended) -> np.ndarray:
    logs = np.empty(len(values.mantissa))
    for part in slices(len(logs), CHUNK):
        logs[part] = Extended(values.mantissa[part], values.exponent[part]).log()
    return logs


def _groups(table: np.ndarray) -> range:
    return range(0, max(len(table).bit_length() - 1, 1), GROUP_BITS)


def _transform(arrays: list[np.ndarray], first: int, combine: Callable, workers: Workers) -> None:
    """For each bit of the group from `first`, combine each set's entries with those without it.

    Tiles are copied with the group's bits in front, so that NumPy's inner loops are long.
    """
    bits = min(GROUP_BITS, len(arrays[0]).bit_length() - 1 - first)
    views = [array.reshape(-1, 1 << bits, 1 << first).swapaxes(0, 1) for array in arrays]
    columns = CHUNK >> bits
    for outer in slices(views[0].shape[1], columns >> first):
        for inner in slices(1 << first, columns):
            tiles = [view[:, outer, inner].copy() for view in views]
            for bit in range(bits):
                pairs = [tile.reshape(1 << (bits - bit - 1), 2, -1) for tile in tiles]
                combine([pair[:, 1] for pair in pairs], [pair[:, 0] for pair in pairs])
            for view, tile in zip(views, tiles, strict=True):
                view[:, outer, inner] = tile
            workers.advance()
