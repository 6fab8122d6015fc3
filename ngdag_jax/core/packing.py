"""Bit-packed graphs: row j holds the parents of node j, with parent i at bit i."""

import numpy as np

WORD_BITS = 64


def word_count(nodes: int) -> int:
    return -(-nodes // WORD_BITS)


def pack(adjacency: np.ndarray) -> np.ndarray:
    """(..., source, target) 0/1 to (..., target, words) uint64."""
    return pack_rows(np.swapaxes(adjacency, -1, -2))


def pack_rows(members: np.ndarray) -> np.ndarray:
    """(..., nodes) 0/1 to (..., words) uint64."""
    nodes = members.shape[-1]
    bits = np.zeros((*members.shape[:-1], word_count(nodes) * WORD_BITS), bool)
    bits[..., :nodes] = members
    return np.packbits(bits, axis=-1, bitorder="little").view("<u8")


def unpack_rows(words: np.ndarray, nodes: int) -> np.ndarray:
    """(..., words) uint64 to (..., nodes) bool."""
    as_bytes = np.ascontiguousarray(words, "<u8").view(np.uint8)
    return np.unpackbits(as_bytes, axis=-1, count=nodes, bitorder="little").view(bool)


def unpack(parents: np.ndarray) -> np.ndarray:
    """(..., target, words) uint64 to (..., source, target) bool."""
    return np.swapaxes(unpack_rows(parents, parents.shape[-2]), -1, -2)


def edge_counts(parents: np.ndarray) -> np.ndarray:
    """(..., target, words) uint64 to the number of edges of each graph."""
    return np.bitwise_count(parents).sum(axis=(-1, -2), dtype=np.int64)


def parent_counts(parents: np.ndarray) -> np.ndarray:
    """(..., words) uint64 to the size of each set."""
    return np.bitwise_count(parents).sum(axis=-1, dtype=np.int64)


def subset_totals(values: np.ndarray) -> np.ndarray:
    """(k, ...) values to the (2^k, ...) sums over each subset of the k."""
    totals = np.empty((1 << len(values), *values.shape[1:]), values.dtype)
    totals[0] = 0
    for bit, value in enumerate(values):
        np.add(totals[: 1 << bit], value, out=totals[1 << bit : 2 << bit])
    return totals


def subset_sizes(members: int) -> np.ndarray:
    return np.bitwise_count(np.arange(1 << members, dtype=np.uint32)).astype(np.int32)


def subset_positions(node: int, candidates: np.ndarray) -> np.ndarray:
    """Where each set of a node's candidates lies among the sets of all the other nodes."""
    return subset_totals(1 << (candidates - (candidates > node)))


def padded_nodes(nodes: int) -> int:
    """The node count, Q, that programs are compiled for."""
    step = 16 if nodes <= 64 else 64
    return -(-nodes // step) * step


def pad(array: np.ndarray, *shape: int) -> np.ndarray:
    """The array in the first corner of zeros."""
    padded = np.zeros(shape, array.dtype)
    padded[tuple(slice(length) for length in array.shape)] = array
    return padded
