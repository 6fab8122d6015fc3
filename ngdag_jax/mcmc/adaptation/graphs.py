"""What the warm-up's stages need of (graph, Q, words) packed graphs, in NumPy or in a program.

Only these operations have two forms. The host's are sparse, so they serve thousands of variables.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ngdag_jax.backend import bitsets
from ngdag_jax.backend.arrays import namespace
from ngdag_jax.backend.xla import in_one_kernel
from ngdag_jax.core.packing import WORD_BITS, pack_rows, unpack_rows
from ngdag_jax.mcmc.kernel.primitives import looped, unrolled
from ngdag_jax.scoring import family
from ngdag_jax.scoring.family import ScoreTerms

# The host, or a program compiled for "cpu" or for "gpu".
Place = Literal["host"] | str


class Components(NamedTuple):
    sets: Any  # (graph, Q, words): the strongly connected component that each node is in
    total: Callable[[Any], Any]  # from a (graph, Q) number for each node, to its component's sum


def score_graphs(place: Place, terms: ScoreTerms, graphs: Any) -> Any:
    """Each family's log weight, as (graph, Q); -inf if it does not fit the capacity."""
    xp = namespace(graphs)
    scores: Any
    if place == "host":
        scores = family.score_graphs(terms, graphs)
    else:
        nodes, parents = jnp.arange(graphs.shape[1], dtype=jnp.int32), graphs.transpose(1, 2, 0)
        if place == "cpu":
            scores = in_one_kernel(family.score_vectors, terms, nodes, parents).T
        else:
            scores = jax.vmap(partial(unrolled.score_family, terms))(nodes, parents).T
    return xp.where(set_sizes(graphs) <= terms.capacity, scores, -np.inf)


def set_sizes(sets: Any) -> Any:
    return namespace(sets).bitwise_count(sets).sum(axis=-1, dtype=np.int32)


def unpacked(sets: Any, size: int) -> Any:
    """(..., words) to (..., size) bool."""
    if namespace(sets) is np:
        return unpack_rows(sets, size)
    return bitsets.expand(sets[..., None], size)[..., 0] != 0


def packed(members: Any) -> Any:
    """(..., size) bool to (..., words), for a size within one word or of whole words."""
    if namespace(members) is np:
        return pack_rows(members)
    width = min(members.shape[-1], WORD_BITS)
    bits = jax.lax.optimization_barrier(members).reshape(*members.shape[:-1], -1, width)
    return (bits.astype(jnp.uint64) << jnp.arange(width, dtype=jnp.uint64)).sum(axis=-1)


def ancestors(graphs: Any) -> Any:
    """Each node with all that lies above it. Cycles are allowed."""
    size = graphs.shape[1]
    above = graphs | pack_rows(np.eye(size, dtype=bool))
    if namespace(graphs) is not np:
        return looped.ancestors(above.transpose(1, 2, 0), jnp.int32(size)).transpose(2, 0, 1)
    graph, target, source = _edge_list(graphs)
    while (above[graph, source] & ~above[graph, target]).any():
        np.bitwise_or.at(above, (graph, target), above[graph, source])
    return above


def components(graphs: Any) -> Components:
    count, size, _ = graphs.shape
    if namespace(graphs) is not np:
        above = unpacked(ancestors(graphs), size)
        together = above & above.mT
        return Components(packed(together), lambda own: jnp.where(together, own[:, None], 0).sum(2))
    graph, target, source = _edge_list(graphs)
    ends = graph * size + target, graph * size + source
    links = coo_array((np.ones(len(graph), bool), ends), (count * size, count * size))
    found, labels = connected_components(links, connection="strong")
    word, bit = np.divmod(np.tile(np.arange(size), count), WORD_BITS)
    sets = np.zeros((found, graphs.shape[2]), np.uint64)
    np.bitwise_or.at(sets, (labels, word), np.uint64(1) << bit.astype(np.uint64))
    label = labels.reshape(count, size)
    return Components(sets[label], lambda own: np.bincount(labels, own.ravel())[label])


def _edge_list(graphs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The graph, target and source of every edge."""
    graph, target, word = np.nonzero(graphs)
    which, bit = np.nonzero(unpack_rows(graphs[graph, target, word][:, None], WORD_BITS))
    return graph[which], target[which], word[which] * WORD_BITS + bit
