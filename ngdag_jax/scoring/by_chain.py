"""Scores from statistics that differ between chains, as they do given unknowns beside the graph.

A node's rows may fall into parts that each have parameters of their own, so its score is a sum over
parts. The rate must be U = uI. The number of rows varies too, so no table of log K is used. Any
prior enters through its `variance_posterior`.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ngdag_jax.backend import bitsets
from ngdag_jax.backend.indexing import largest, row, take
from ngdag_jax.core.packing import pad, padded_nodes
from ngdag_jax.core.problem import Problem
from ngdag_jax.scoring.cholesky import Workspace, factorise, load_members
from ngdag_jax.scoring.family_posterior import variance_law
from ngdag_jax.scoring.gig import log_integral_on_device
from ngdag_jax.scoring.graph_prior import GraphPrior
from ngdag_jax.scoring.priors.local_score import VariancePosterior
from ngdag_jax.scoring.regression import SMALLEST_RESIDUAL, unit_diagonal

# Arrays are padded to multiples of these, so that similar problems share a compiled program.
_MATRICES, _PARTS = 64, 8
_LOG_TWO_PI = np.log(2 * np.pi)


class ReplicaStatistics(NamedTuple):
    """Each node has one part of its rows in `gram`, and maybe further ones."""

    gram: np.ndarray  # (replica, group, q, q)
    rows: np.ndarray  # (replica, group)
    group: np.ndarray  # (q,)
    constant: np.ndarray  # (replica, q) added to every score of the node
    further_gram: np.ndarray  # (replica or 1, further, q, q)
    further_rows: np.ndarray  # (further,)
    uses: np.ndarray  # (replica, q, further) bool

    @classmethod
    def of_groups(cls, problem: Problem, gram: np.ndarray) -> Self:
        """From each replica's stand-in for `problem.gram`."""
        size = len(gram), problem.nodes
        rows, none = np.tile(problem.rows, (len(gram), 1)), np.zeros((*size, 0), bool)
        return cls(gram, rows, problem.group, np.zeros(size), gram[:1, :0], np.zeros(0), none)

    def of_replicas(self, chosen: slice) -> Self:
        names = ["gram", "rows", "constant", "uses"] + ["further_gram"] * (
            len(self.further_gram) > 1
        )
        return self._replace(**{name: getattr(self, name)[chosen] for name in names})


class ChainTerms(NamedTuple):
    """`ReplicaStatistics` for the device. Matrix 0 has no rows, and stands for absent parts."""

    posterior_rate: Any  # (M, Q + 1, Q + 1) Ũ, scaled as in `Statistics`
    log_scale: Any  # (M, Q + 1) log(Ũ_ii / u)
    diagonal: Any  # (M, Q + 1) Ũ_ii
    squares: Any  # (M, Q + 1) (XᵀX)_ii
    half_rows: Any  # (M,)
    matrix: Any  # (Q, parts, chains) int32
    parts: Any  # (Q,) int32: the most that any chain has
    constant: Any  # (Q, chains)
    log_odds: Any  # (Q, Q + 1) target by source
    by_count: Any  # (K + 1,) of the graph prior
    prior: VariancePosterior  # (K + 1,) each


def chain_terms(problem: Problem, own: ReplicaStatistics, capacity: int) -> ChainTerms:
    (chains, groups), nodes, size = own.rows.shape, problem.nodes, padded_nodes(problem.nodes)
    (copies, further), rate = own.further_gram.shape[:2], problem.rate[0, 0]
    gram = np.concatenate([np.zeros((1, nodes, nodes)), *own.gram, *own.further_gram])
    rows = np.r_[0, own.rows.ravel(), np.tile(own.further_rows, copies)]
    squares, room = np.maximum(np.linalg.diagonal(gram), 0), _multiple(len(gram), _MATRICES)

    chain = np.arange(chains)[:, None, None]
    others = own.uses * (1 + chains * groups + chain % copies * further + np.arange(further))
    first = 1 + chain * groups + own.group[:, None]
    matrix = np.concatenate([first, np.sort(others)[..., ::-1]], axis=-1).transpose(1, 2, 0)
    counts, zeros = np.arange(capacity + 1), np.zeros(capacity + 1)
    return ChainTerms(
        posterior_rate=pad(unit_diagonal(gram + problem.rate, size), room, size + 1, size + 1),
        log_scale=pad(np.log1p(squares / rate), room, size + 1),
        diagonal=pad(squares + rate, room, size + 1),
        squares=pad(squares, room, size + 1),
        half_rows=pad(rows / 2, room),
        matrix=pad(matrix.astype(np.int32), size, _multiple(further + 1, _PARTS), chains),
        parts=pad(1 + own.uses.sum(axis=-1).max(axis=0).astype(np.int32), size),
        constant=pad(own.constant.T, size, chains),
        log_odds=pad(problem.edge_log_odds.T, size, size + 1),
        by_count=GraphPrior.of(problem).by_count(counts),
        prior=variance_law(problem, zeros, counts, zeros + rate, zeros, zeros),
    )


def _multiple(count: int, step: int) -> int:
    return -(-count // step) * step


def score_by_chain(
    terms: ChainTerms, node: jax.Array, parents: jax.Array, work: Workspace, chain: jax.Array
) -> tuple[jax.Array, Workspace]:
    """As `score_family`, but for required edges."""
    size, most_parts, chains = terms.matrix.shape
    work, length = load_members(work, parents, (node,), size)
    members = work.members
    count = jnp.minimum(bitsets.size(parents), len(terms.by_count) - 1)
    order, a, b, log_constant = (take(values, count) for values in terms.prior)

    def over_parents(table: jax.Array, which: jax.Array, start: jax.Array) -> jax.Array:
        def add(slot: jax.Array, total: jax.Array) -> jax.Array:
            return total + take(table, which * (size + 1) + row(members, slot))

        return lax.fori_loop(jnp.int32(0), length, add, start)

    def add_part(part: jax.Array, carry: tuple) -> tuple:
        total, work = carry
        which = take(terms.matrix, (node * most_parts + part) * chains + chain)
        work, log_determinant, explained = factorise(work, terms.posterior_rate, which, length + 1)
        own, half_rows = which * (size + 1) + node, take(terms.half_rows, which)
        squares = take(terms.squares, own)
        gain = squares - explained * take(terms.diagonal, own)
        gain = jnp.maximum(gain, SMALLEST_RESIDUAL * squares + 1e-200)
        score = log_integral_on_device(order - half_rows, a + gain / 2, b, half_rows > 0)
        score += log_constant - half_rows * _LOG_TWO_PI
        score -= over_parents(terms.log_scale, which, log_determinant) / 2
        return total + jnp.where(half_rows > 0, score, 0.0), work

    start = take(terms.constant, node * chains + chain) + take(terms.by_count, count)
    start = over_parents(terms.log_odds, node, start)
    parts = largest(take(terms.parts, node))
    return lax.fori_loop(jnp.int32(0), parts, add_part, (start, work))
