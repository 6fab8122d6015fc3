"""Host-side views of the families that the chains hold."""

import numpy as np

from ngdag_jax.core.packing import unpack_rows
from ngdag_jax.model.scores.family import score_packed
from ngdag_jax.model.scores.terms import ScoreTerms


def score_graphs(terms: ScoreTerms, graphs: np.ndarray) -> np.ndarray:
    """(graph, Q, words) to the (graph, Q) score of each family."""
    count, size, words = graphs.shape
    by_node = graphs.transpose(1, 0, 2).reshape(-1, words)
    return score_packed(terms, np.repeat(np.arange(size), count), by_node).reshape(size, count).T


def parent_counts(graphs: np.ndarray) -> np.ndarray:
    return np.bitwise_count(graphs).sum(axis=-1, dtype=np.int64)


def parent_lists(graph: np.ndarray, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """(nodes, k) parents of one packed graph, and a mask of the places that are in use."""
    is_parent = unpack_rows(graph[:nodes], nodes)
    counts = is_parent.sum(axis=1)
    used = np.arange(counts.max()) < counts[:, None]
    parents = np.zeros(used.shape, int)
    parents[used] = np.nonzero(is_parent)[1]
    return parents, used
