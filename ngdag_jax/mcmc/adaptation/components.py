"""Splitting many graphs into their connected components at once."""

from typing import Literal

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ngdag_jax.core.packing import WORD_BITS, unpack_rows


def edge_list(graphs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The graph, target and source of every edge of (graph, node, words) packed graphs."""
    graph, target, word = np.nonzero(graphs)
    which, bit = np.nonzero(unpack_rows(graphs[graph, target, word][:, None], WORD_BITS))
    return graph[which], target[which], word[which] * WORD_BITS + bit


def label_components(
    shape: tuple[int, int],
    edges: tuple[np.ndarray, np.ndarray, np.ndarray],
    connection: Literal["weak", "strong"],
) -> np.ndarray:
    """(graph, node) labels, distinct between graphs, of the components of an `edge_list`."""
    graph, target, source = edges
    total, offset = shape[0] * shape[1], graph * shape[1]
    links = coo_array(
        (np.ones(len(graph), bool), (offset + target, offset + source)), (total, total)
    )
    return connected_components(links, connection=connection)[1].reshape(shape)
