"""The log weight of a family: its local score plus its share of the graph prior."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ngdag_jax.backend import bitsets
from ngdag_jax.backend.indexing import row, take
from ngdag_jax.backend.programs import compiled, numerics
from ngdag_jax.core.packing import WORD_BITS, pack, pad, word_count
from ngdag_jax.core.problem import Problem
from ngdag_jax.scoring.by_chain import ChainTerms, score_by_chain
from ngdag_jax.scoring.cholesky import Workspace, load_members, new_workspace
from ngdag_jax.scoring.graph_prior import GraphPrior
from ngdag_jax.scoring.priors.local_score import LocalScore, local_score_class
from ngdag_jax.scoring.regression import (
    Regression,
    parent_scales,
    regress,
    sufficient_statistics,
)
from ngdag_jax.scoring.tables import ScoreTables

FAMILIES_PER_VECTOR = 64
VECTORS_PER_CALL = 64


class ScoreTerms(NamedTuple):
    """For Q padded nodes and a capacity of K parents.

    The constants of the local score and of the graph prior are summed ahead, to spare look-ups.
    """

    local: LocalScore
    by_edge: Any  # (Q, Q + 1) target by source
    by_count: Any  # (Q, K + 1)
    required: Any  # (Q, words) uint64
    # If either of these is given, it scores, and the rest only shapes proposals.
    by_chain: ChainTerms | None = None
    by_table: ScoreTables | None = None

    @property
    def blank(self) -> int:
        return self.local.statistics.blank

    @property
    def capacity(self) -> int:
        return int(self.by_count.shape[-1]) - 1


def score_terms(problem: Problem, capacity: int, prior: GraphPrior | None = None) -> ScoreTerms:
    """Terms for families of up to `capacity` parents, under the problem's graph prior or this."""
    prior = GraphPrior.of(problem) if prior is None else prior
    statistics, counts = sufficient_statistics(problem), np.arange(capacity + 1)
    kind, size = local_score_class(problem), statistics.blank
    constants, tables = kind.prepare(problem, statistics, counts)
    half_rows = statistics.half_rows[: problem.nodes, None]
    by_count = np.where(half_rows > 0, constants - half_rows * np.log(2 * np.pi), 0.0)
    return ScoreTerms(
        local=kind(statistics, tables),
        by_edge=pad(prior.log_odds.T + parent_scales(problem), size, size + 1),
        by_count=pad(by_count + prior.by_count(counts), size, capacity + 1),
        required=pack(pad(prior.required, size, size)),
    )


def score_regression(terms: ScoreTerms, node: Any, count: Any, fit: Regression) -> jax.Array:
    """A family's log weight, but for its parents' entries of `by_edge` and for required edges."""
    assert terms.by_chain is None, "only `score_family` reads a chain's own statistics"
    score = fit.log_determinant_ratio / 2 + terms.local.log_integral(node, count, fit)
    is_observed = take(terms.local.statistics.half_rows, node) > 0
    constant = take(terms.by_count, node * (terms.capacity + 1) + count)
    return jnp.where(is_observed, score, 0.0) + constant


@jax.jit
def score_family(
    terms: ScoreTerms,
    node: jax.Array,
    parents: jax.Array,
    work: Workspace,
    chain: jax.Array | None = None,
) -> tuple[jax.Array, Workspace]:
    """A family's log weight, or -inf if it breaks a constraint.

    `node` is one index or one a chain, and `parents` is (words, chains). `chain` says whose each
    family is, if they are not the chains' own in order.
    """
    if terms.by_table is not None:
        return terms.by_table.score(node, parents), work
    if terms.by_chain is None:
        score, work = _score_alike(terms, node, parents, work)
    else:
        chain = jnp.arange(parents.shape[-1], dtype=jnp.int32) if chain is None else chain
        score, work = score_by_chain(terms.by_chain, node, parents, work, chain)
    words = parents.shape[0]
    first_word = jnp.reshape(node, (1, -1)) * words
    required = take(terms.required, first_word + jnp.arange(words, dtype=jnp.int32)[:, None])
    return jnp.where(bitsets.is_nonempty(required & ~parents), -jnp.inf, score), work


def _score_alike(
    terms: ScoreTerms, node: jax.Array, parents: jax.Array, work: Workspace
) -> tuple[jax.Array, Workspace]:
    work, length = load_members(work, parents, (node,), terms.blank)
    fit, work = regress(terms.local.statistics, node, work, length)
    by_edge = jnp.ravel(terms.by_edge)
    score = lax.fori_loop(
        jnp.int32(0),
        length,
        lambda slot, total: (
            total + take(by_edge, node * (terms.blank + 1) + row(work.members, slot))
        ),
        score_regression(terms, node, jnp.minimum(bitsets.size(parents), terms.capacity), fit),
    )
    return score, work


def score_vectors(terms: ScoreTerms, nodes: jax.Array, parents: jax.Array) -> jax.Array:
    """`score_family` for each of the nodes and their parents, along the first axis."""

    def score_next(work: Workspace, family: tuple) -> tuple[Workspace, jax.Array]:
        return score_family(terms, *family, work)[::-1]

    work = new_workspace(terms.capacity, parents.shape[-1])
    return lax.scan(score_next, work, (nodes, parents))[1]


def score_packed(terms: ScoreTerms, nodes: np.ndarray, parents: np.ndarray) -> np.ndarray:
    """`score_family` for (m,) nodes and their (m, words) parents, which must fit the capacity."""
    shape = (VECTORS_PER_CALL, FAMILIES_PER_VECTOR)
    per_call = VECTORS_PER_CALL * FAMILIES_PER_VECTOR
    scores = np.empty(len(nodes))
    with numerics():
        for start in range(0, len(nodes), per_call):
            used = min(per_call, len(nodes) - start)
            some_nodes = np.zeros(per_call, np.int32)
            some_parents = np.zeros((per_call, parents.shape[1]), np.uint64)
            some_nodes[:used] = nodes[start : start + used]
            some_parents[:used] = parents[start : start + used]
            arguments = (terms, some_nodes.reshape(shape), some_parents.reshape(*shape, -1).mT)
            result = compiled(score_vectors, arguments)(*arguments)
            scores[start : start + used] = np.asarray(result).ravel()[:used]
    return scores


def score_graphs(terms: ScoreTerms, graphs: np.ndarray) -> np.ndarray:
    """(graph, Q, words) to the (graph, Q) log weight of each family."""
    count, size, words = graphs.shape
    by_node = graphs.transpose(1, 0, 2).reshape(-1, words)
    return score_packed(terms, np.repeat(np.arange(size), count), by_node).reshape(size, count).T


def family_scores(problem: Problem, nodes: np.ndarray, parents: np.ndarray) -> np.ndarray:
    """Local scores of (m,) nodes given (m, k) parents padded with -1, free of any graph prior."""
    packed = np.zeros((len(nodes), word_count(problem.nodes)), np.uint64)
    for column in np.asarray(parents).T:
        used = np.flatnonzero(column >= 0)
        word, bit = np.divmod(column[used], WORD_BITS)
        packed[used, word] |= np.uint64(1) << bit.astype(np.uint64)
    terms = score_terms(problem, max(8, np.shape(parents)[1]), GraphPrior.flat(problem.nodes))
    return score_packed(terms, np.asarray(nodes), packed)
