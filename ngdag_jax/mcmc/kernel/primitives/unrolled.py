"""The primitives for a GPU: no loop depends on the graphs, so the host never has to ask.

Every family is padded to the capacity, and paths are found by squaring the adjacency matrix.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ngdag_jax.backend import bitsets
from ngdag_jax.backend.indexing import row, take
from ngdag_jax.core.packing import WORD_BITS
from ngdag_jax.mcmc.kernel.primitives import Place, PoolFit, closure, elimination
from ngdag_jax.mcmc.kernel.state import Chains, Proposal, Target, Work
from ngdag_jax.scoring.cholesky import SMALLEST_PIVOT
from ngdag_jax.scoring.family import ScoreTerms, score_regression
from ngdag_jax.scoring.regression import regression_from

FEW_NODES = 32


class Overflow(NamedTuple):
    overflowed: jax.Array  # (chains,) bool


def new_work(capacity: int, chains: int) -> Overflow:
    return Overflow(jnp.zeros(chains, bool))


def score_family(terms: ScoreTerms, node: jax.Array, parents: jax.Array) -> jax.Array:
    """As the model's `score_family`, for (words, chains) parents that fit the capacity."""
    if terms.by_table is not None:
        return terms.by_table.score(node, parents)
    statistics, members = terms.local.statistics, _listed(terms, parents, (node,))
    group = take(statistics.group, node)
    posterior = elimination.regress_last(_submatrix(statistics.posterior_rate, group, members))
    prior = None
    if statistics.prior_rate is not None:
        prior = elimination.regress_last(_submatrix(statistics.prior_rate, 0, members))
    count = jnp.minimum(bitsets.size(parents), terms.capacity)
    score = score_regression(
        terms, node, count, regression_from(statistics, node, posterior, prior)
    )
    for member in members[:-1]:
        score += take(terms.by_edge, node * (terms.blank + 1) + member)
    missing = jnp.reshape(terms.required[node], (-1, len(parents))).T & ~parents
    return jnp.where(bitsets.is_nonempty(missing), -jnp.inf, score)


def score_families(
    terms: ScoreTerms, nodes: jax.Array, parents: jax.Array, work: Work
) -> tuple[jax.Array, Work]:
    too_many = bitsets.size(parents) > terms.capacity
    return score_family(terms, nodes, parents), Overflow(work.overflowed | too_many)


def score_proposal(
    target: Target, chains: Chains, nodes: jax.Array, toggles: jax.Array, work: Work
) -> tuple[Proposal, Work]:
    def score_one(node: jax.Array, toggled: jax.Array) -> tuple[jax.Array, ...]:
        old = row(chains.parents, node)
        new = old ^ toggled
        score = score_family(target.terms, node, new)
        log_ratio = target.log_ratio(old, row(chains.scores, node), new, score)
        return new, score, log_ratio, bitsets.size(new) > target.terms.capacity

    parents, scores, log_ratios, too_many = jax.vmap(score_one)(nodes, toggles)
    proposal = Proposal(nodes, parents, scores, log_ratios, reduce(jnp.add, log_ratios))
    return proposal, Overflow(reduce(jnp.logical_or, too_many, work.overflowed))


def score_for_some(
    target: Target,
    chains: Chains,
    nodes: jax.Array,
    toggles: jax.Array,
    size: jax.Array,
    wanted: jax.Array,
    work: Work,
) -> tuple[Proposal, Work]:
    return score_proposal(target, chains, nodes, toggles, work)


def commit(
    chains: Chains, proposal: Proposal, where: jax.Array, count: jax.Array | None = None
) -> Chains:
    parents, scores = chains
    index = jnp.arange(len(parents), dtype=jnp.int32)[:, None]
    # Last to first, so that a spare slot cannot overwrite a real one for the same node.
    for slot in reversed(range(len(proposal.nodes))):
        chosen = (index == proposal.nodes[slot]) & where[min(slot, len(where) - 1)][None]
        parents = jnp.where(chosen[:, None], proposal.parents[slot][None], parents)
        scores = jnp.where(chosen, proposal.scores[slot][None], scores)
    return Chains(parents, scores)


def regress_on_pool(
    terms: ScoreTerms, pool: jax.Array, ends: tuple[jax.Array, jax.Array], work: Work
) -> tuple[PoolFit, Work]:
    statistics, members = terms.local.statistics, _listed(terms, pool, ends)
    group, length = take(statistics.group, ends[1]), len(members) - 2
    swept = elimination.sweep(_submatrix(statistics.posterior_rate, group, members), length)
    left_i, shared = jnp.maximum(1 + swept[-2, -2], SMALLEST_PIVOT), swept[-1, -2]
    j_given_i = jnp.maximum(1 + swept[-1, -1] - shared**2 / left_i, SMALLEST_PIVOT)

    def over_members(place: Place) -> tuple[jax.Array, jax.Array, jax.Array]:
        def of_slot(slot: jax.Array) -> tuple:
            own = row(swept, slot)
            spread = jnp.maximum(-row(own, slot), 1.0)
            return place(slot, row(members, slot), spread, own[-2], own[-1])

        for_i, for_j, factors = jax.vmap(of_slot)(jnp.arange(length, dtype=jnp.int32))
        to_i, to_j = _union(jnp.stack([for_i, for_j]), 1)
        return to_i, to_j, reduce(jnp.multiply, factors)

    fit = PoolFit(left_i, j_given_i + shared**2 / left_i, shared, j_given_i, over_members)
    return fit, Overflow(work.overflowed | (bitsets.size(pool) > terms.capacity))


def reached(parents: jax.Array, start: jax.Array, goal: jax.Array, wanted: jax.Array) -> jax.Array:
    if len(parents) <= FEW_NODES:
        above = closure.above_in_one_kernel(parents, start)
    else:
        rows = jnp.concatenate([_with_itself(parents), start[None]])
        above = closure.above(rows, len(parents))[0]
    return jnp.where(wanted[None], above & goal, 0)


def stays_acyclic(
    parents: jax.Array, nodes: jax.Array, toggles: jax.Array, wanted: jax.Array, count: jax.Array
) -> tuple[jax.Array, jax.Array]:
    index = jnp.arange(len(parents), dtype=jnp.int32)
    changes = _union(jnp.where((nodes[:, None] == index)[..., None, None], toggles[:, None], 0), 0)
    return wanted & ~closure.has_cycle(_with_itself(parents ^ changes)), parents


def nth_member(sets: jax.Array, rank: jax.Array, default: int) -> jax.Array:
    """By finding the word, and then halving it."""
    word, node = sets[0], jnp.zeros_like(rank)
    for following in sets[1:]:
        beyond = rank >= (held := _bits(word))
        word, rank = jnp.where(beyond, following, word), jnp.where(beyond, rank - held, rank)
        node = jnp.where(beyond, node + WORD_BITS, node)
    exists = rank < _bits(word)
    for width in (32, 16, 8, 4, 2, 1):
        beyond = rank >= (held := _bits(word & np.uint64(2**width - 1)))
        word, rank = jnp.where(beyond, word >> width, word), jnp.where(beyond, rank - held, rank)
        node = jnp.where(beyond, node + width, node)
    return jnp.where(exists, node, default)


def fold(term: Callable, join: Callable, start: Any, count: jax.Array, most: int) -> Any:
    def in_use(slot: jax.Array) -> Any:
        return jax.tree.map(lambda own, rest: jnp.where(slot < count, own, rest), term(slot), start)

    terms = jax.vmap(in_use)(jnp.arange(most, dtype=jnp.int32))
    start = jax.tree.map(lambda value, like: np.array(value, like.dtype), start, terms)
    return lax.reduce(terms, start, join, (0,))


def rows(term: Callable, count: int) -> Any:
    return jax.vmap(term)(jnp.arange(count, dtype=jnp.int32))


def running(term: Callable, result: Callable, count: int) -> Any:
    own, further = rows(term, count)
    through = jax.tree.map(lambda array: array.cumsum(axis=0, dtype=array.dtype), own)
    before = jax.tree.map(
        lambda array: jnp.concatenate([jnp.zeros_like(array[:1]), array[:-1]]), through
    )
    return jax.vmap(result)(jnp.arange(count, dtype=jnp.int32), before, through, further)


def _listed(terms: ScoreTerms, sets: jax.Array, children: tuple[jax.Array, ...]) -> jax.Array:
    """(slots, chains): each set's members, filled up with the blank node, then the children."""
    capacity = min(terms.capacity, terms.blank)
    slots = jnp.arange(capacity + len(children), dtype=jnp.int32)[:, None]
    members = nth_member(sets, slots, terms.blank)
    for offset, child in enumerate(children):
        members = jnp.where(slots == capacity + offset, child, members)
    return lax.optimization_barrier(members)


def _submatrix(matrices: jax.Array, which: Any, members: jax.Array) -> jax.Array:
    side = matrices.shape[-1]
    return take(matrices, (which * side + members[:, None]) * side + members[None])


def _union(sets: jax.Array, axis: int) -> jax.Array:
    return lax.reduce(sets, np.uint64(0), lax.bitwise_or, (axis,))


def _with_itself(parents: jax.Array) -> jax.Array:
    size, words, _ = parents.shape
    return parents | bitsets.singleton(jnp.arange(size, dtype=jnp.int32), words).T[:, :, None]


def _bits(words: jax.Array) -> jax.Array:
    return lax.population_count(words).astype(jnp.int32)
