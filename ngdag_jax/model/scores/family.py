"""The log marginal likelihood of a node given its parents, for both priors."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ngdag_jax.backend import bitsets
from ngdag_jax.backend.indexing import row, take
from ngdag_jax.backend.programs import compiled, numerics
from ngdag_jax.core.packing import WORD_BITS, word_count
from ngdag_jax.core.problem import Problem
from ngdag_jax.model.bessel import interpolate
from ngdag_jax.model.cholesky import (
    SMALLEST_PIVOT,
    Workspace,
    factorise,
    load_members,
    new_workspace,
)
from ngdag_jax.model.scores.terms import SMALLEST_RESIDUAL, ScoreTerms, score_terms

FAMILIES_PER_VECTOR = 64
VECTORS_PER_CALL = 64


@jax.jit
def score_family(
    terms: ScoreTerms, node: jax.Array, parents: jax.Array, work: Workspace
) -> tuple[jax.Array, Workspace]:
    """A node's score plus its edges' log odds, or -inf if the family breaks a constraint.

    `node` is one index or one a chain, and `parents` is (words, chains).
    """
    work, length = load_members(work, parents, (node,), terms.blank)
    count = jnp.minimum(bitsets.size(parents), terms.padding)
    cell = node * (terms.padding + 1) + count
    half_rows = take(terms.half_rows, node)
    half_shape = terms.half_shape + count.astype(float) / 2

    work, log_determinant, explained = factorise(
        work, terms.posterior_rate, take(terms.group, node), length + 1
    )
    fit = -log_determinant / 2
    # s1 - s0 over Ũ_jj. The diagonals are taken apart first, since U may dwarf the data.
    data_share = take(terms.data_share, node)
    residual, log_prior_residual = data_share - explained, jnp.zeros(())
    if terms.prior_rate is not None:
        work, log_determinant, prior_explained = factorise(
            work, terms.prior_rate, jnp.int32(0), length + 1
        )
        fit += log_determinant / 2
        residual += prior_explained * take(terms.prior_share, node)
        log_prior_residual = jnp.log(jnp.maximum(1 - prior_explained, SMALLEST_PIVOT))

    if terms.bessel is None:
        log_residual = jnp.log(jnp.maximum(1 - explained, SMALLEST_PIVOT))
        fit += half_shape * log_prior_residual - (half_shape + half_rows) * log_residual
    else:
        log_residual = jnp.log(jnp.maximum(residual, SMALLEST_RESIDUAL * data_share))
        log_z = (log_residual + log_prior_residual + take(terms.log_scale, node)) / 2
        fit += half_rows * log_prior_residual
        fit += interpolate(terms.bessel, take(terms.bessel_row, cell), log_z)

    score = lax.fori_loop(
        jnp.int32(0),
        length,
        lambda slot, total: (
            total + take(terms.by_edge, node * (terms.blank + 1) + row(work.members, slot))
        ),
        jnp.where(half_rows > 0, fit, 0.0) + take(terms.by_count, cell),
    )
    words = parents.shape[0]
    first_word = jnp.reshape(node, (1, -1)) * words
    required = take(terms.required, first_word + jnp.arange(words, dtype=jnp.int32)[:, None])
    return jnp.where(bitsets.is_nonempty(required & ~parents), -jnp.inf, score), work


def _score_vectors(terms: ScoreTerms, nodes: jax.Array, parents: jax.Array) -> jax.Array:
    def score_next(work: Workspace, family: tuple) -> tuple[Workspace, jax.Array]:
        return score_family(terms, *family, work)[::-1]

    return lax.scan(score_next, new_workspace(terms.padding, nodes.shape[1]), (nodes, parents))[1]


def score_packed(terms: ScoreTerms, nodes: np.ndarray, parents: np.ndarray) -> np.ndarray:
    """`score_family` for (m,) nodes and their (m, words) parents, which must fit the padding."""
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
            result = compiled(_score_vectors, arguments)(*arguments)
            scores[start : start + used] = np.asarray(result).ravel()[:used]
    return scores


def family_scores(problem: Problem, nodes: np.ndarray, parents: np.ndarray) -> np.ndarray:
    """Scores of (m,) nodes given (m, k) parents padded with -1, free of any graph prior."""
    unconstrained = replace(
        problem,
        edge_log_odds=np.zeros_like(problem.edge_log_odds),
        required=np.zeros_like(problem.required),
        max_parents=problem.nodes,
    )
    packed = np.zeros((len(nodes), word_count(problem.nodes)), np.uint64)
    for column in np.asarray(parents).T:
        used = np.flatnonzero(column >= 0)
        word, bit = np.divmod(column[used], WORD_BITS)
        packed[used, word] |= np.uint64(1) << bit.astype(np.uint64)
    padding = max(8, np.shape(parents)[1])
    return score_packed(score_terms(unconstrained, padding), np.asarray(nodes), packed)
