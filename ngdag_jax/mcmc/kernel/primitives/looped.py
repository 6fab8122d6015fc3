"""The primitives for a CPU: loops that end as soon as every chain of the batch is served."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ngdag_jax.backend import bitsets
from ngdag_jax.backend.indexing import largest, row, take, with_own_row, with_row
from ngdag_jax.mcmc.kernel.primitives import Place, PoolFit
from ngdag_jax.mcmc.kernel.state import Chains, Proposal, Target, Work
from ngdag_jax.scoring.cholesky import Workspace, factorise, load_members, new_workspace
from ngdag_jax.scoring.family import ScoreTerms, score_family

new_work, score_families = new_workspace, score_family


def score_proposal(
    target: Target, chains: Chains, nodes: jax.Array, toggles: jax.Array, work: Work
) -> tuple[Proposal, Work]:
    def score(slot: jax.Array, new: jax.Array, work: Work) -> tuple[jax.Array, Work]:
        return score_family(target.terms, row(nodes, slot), new, work)

    return _proposal(target, chains, nodes, toggles, jnp.int32(len(nodes)), score, work)


def score_for_some(
    target: Target,
    chains: Chains,
    nodes: jax.Array,
    toggles: jax.Array,
    size: jax.Array,
    wanted: jax.Array,
    work: Work,
) -> tuple[Proposal, Work]:
    """Few chains are wanted as a rule, so their families are packed into as few vectors."""
    _, words, width = chains.parents.shape
    lane, word = jnp.arange(width, dtype=jnp.int32), jnp.arange(words, dtype=jnp.int32)[:, None]
    listed, rank, count = _compacted(wanted)

    def score_vector(vector: jax.Array, carry: tuple[jax.Array, Work]) -> tuple[jax.Array, Work]:
        item, divisor = vector * width + lane, jnp.maximum(size, 1)
        place, slot = lax.div(item, divisor), lax.rem(item, divisor)
        chain, node = take(listed, jnp.minimum(place, width - 1)), take(nodes, slot)
        old = take(chains.parents, (node[None] * words + word) * width + chain[None])
        own = toggles.shape[-1]
        changes = take(
            toggles, (slot[None] * words + word) * own + jnp.minimum(chain, own - 1)[None]
        )
        new = jnp.where((place < count)[None], old ^ changes, 0)
        score, work = score_family(target.terms, node, new, carry[1], chain)
        return with_row(carry[0], vector, score), work

    vectors, start = largest((count * size + width - 1) // width), jnp.zeros((len(nodes), width))
    packed, work = lax.fori_loop(jnp.int32(0), vectors, score_vector, (start, work))

    def unpack(slot: jax.Array, new: jax.Array, work: Work) -> tuple[jax.Array, Work]:
        # In a stack, another batch's size may set the loop's length. Spare slots must not change.
        kept = row(chains.scores, row(nodes, slot))
        return jnp.where(slot < size, take(packed, rank * size + slot), kept), work

    slots = largest(jnp.where(count > 0, size, 0))
    return _proposal(target, chains, nodes, toggles, slots, unpack, work)


def _compacted(wanted: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The wanted chains in a list, how many of them precede each chain, and their number."""

    def visit(chain: jax.Array, carry: tuple) -> tuple:
        listed, rank, count = carry
        after = count + row(wanted, chain).astype(jnp.int32)
        return with_own_row(listed, count, chain), with_row(rank, chain, count), after

    zeros = jnp.zeros(len(wanted), jnp.int32)
    return lax.fori_loop(jnp.int32(0), jnp.int32(len(wanted)), visit, (zeros, zeros, zeros[0]))


def _proposal(
    target: Target,
    chains: Chains,
    nodes: jax.Array,
    toggles: jax.Array,
    slots: jax.Array,
    score_slot: Callable[[jax.Array, jax.Array, Work], tuple[jax.Array, Work]],
    work: Work,
) -> tuple[Proposal, Work]:
    def add_slot(slot: jax.Array, carry: tuple[Proposal, Work]) -> tuple[Proposal, Work]:
        proposal, work = carry
        node = row(nodes, slot)
        old = row(chains.parents, node)
        new = old ^ row(toggles, slot)
        score, work = score_slot(slot, new, work)
        log_ratio = target.log_ratio(old, row(chains.scores, node), new, score)
        return Proposal(
            nodes,
            with_row(proposal.parents, slot, new),
            with_row(proposal.scores, slot, score),
            with_row(proposal.log_ratios, slot, log_ratio),
            proposal.total_log_ratio + log_ratio,
        ), work

    _, words, batch_size = chains.parents.shape
    zeros = jnp.zeros((len(nodes), batch_size))
    empty = Proposal(
        nodes, jnp.zeros((len(nodes), words, batch_size), jnp.uint64), zeros, zeros, zeros[0]
    )
    return lax.fori_loop(jnp.int32(0), slots, add_slot, (empty, work))


def commit(
    chains: Chains, proposal: Proposal, where: jax.Array, count: jax.Array | None = None
) -> Chains:
    def write_one(slot: jax.Array, chains: Chains) -> Chains:
        node, chosen = row(proposal.nodes, slot), row(where, jnp.minimum(slot, len(where) - 1))
        parents = jnp.where(chosen[None], row(proposal.parents, slot), row(chains.parents, node))
        score = jnp.where(chosen, row(proposal.scores, slot), row(chains.scores, node))
        return Chains(
            with_own_row(chains.parents, node, parents), with_own_row(chains.scores, node, score)
        )

    # Last to first, so that a spare slot cannot overwrite a real one for the same node.
    last = (jnp.int32(len(proposal.nodes)) if count is None else count) - 1
    return lax.fori_loop(
        jnp.int32(0), last + 1, lambda k, chains: write_one(last - k, chains), chains
    )


def regress_on_pool(
    terms: ScoreTerms, pool: jax.Array, ends: tuple[jax.Array, jax.Array], work: Work
) -> tuple[PoolFit, Work]:
    statistics = terms.local.statistics
    work, length = load_members(work, pool, ends, terms.blank)
    group = take(statistics.group, ends[1])
    work, _, _ = factorise(work, statistics.posterior_rate, group, length + 2)
    inverse_root, link = row(work.inverse_diagonal, length), work.entry(length + 1, length)
    j_given_i = row(work.inverse_diagonal, length + 1) ** -2

    def over_members(place: Place) -> tuple[jax.Array, jax.Array, jax.Array]:
        def add_member(slot: jax.Array, carry: tuple) -> tuple:
            to_i, to_j, product, column = carry
            *regression, column = _regression(work, slot, length, column)
            for_i, for_j, factor = place(slot, row(work.members, slot), *regression)
            return to_i | for_i, to_j | for_j, product * factor, column

        empty = jnp.zeros_like(pool)
        start = (empty, empty, jnp.ones_like(link), jnp.zeros_like(work.inverse_diagonal))
        return lax.fori_loop(jnp.int32(0), length, add_member, start)[:3]

    left_i, left_j = inverse_root**-2, j_given_i + link**2
    return PoolFit(left_i, left_j, link / inverse_root, j_given_i, over_members), work


def _regression(
    work: Workspace, slot: jax.Array, length: jax.Array, column: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
    """A member's diagonal entry of the pool's inverse, and its coefficient for each end.

    `column` is a buffer for the member's column of the inverse factor.
    """

    def substitute(later: jax.Array, carry: tuple) -> tuple:
        spread, on_i, on_j, column = carry
        value = lax.fori_loop(
            slot,
            later,
            lambda k, value: value - work.entry(later, k) * row(column, k),
            jnp.where(later == slot, jnp.ones_like(spread), 0.0),
        ) * row(work.inverse_diagonal, later)
        return (
            spread + value**2,
            on_i + value * work.entry(length, later),
            on_j + value * work.entry(length + 1, later),
            with_row(column, later, value),
        )

    zeros = jnp.zeros(column.shape[1:])
    return lax.fori_loop(slot, length, substitute, (zeros, zeros, zeros, column))


@jax.jit
def reached(parents: jax.Array, start: jax.Array, goal: jax.Array, wanted: jax.Array) -> jax.Array:
    """The first nodes of `goal` met on climbing from `start`, itself included, to its ancestors.

    Only chains where `wanted` holds are searched; the others give the empty set.
    """
    nodes, words, chains = parents.shape
    within_row = jnp.arange(words * chains, dtype=jnp.int32).reshape(words, chains)

    def unless_found(frontier: jax.Array, seen: jax.Array) -> jax.Array:
        return jnp.where(bitsets.is_nonempty(seen & goal)[None], 0, frontier)

    def climb(search: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        frontier, seen = search
        node, rest = bitsets.pop_lowest(frontier, nodes)
        above = take(parents, jnp.minimum(node, nodes - 1)[None] * (words * chains) + within_row)
        new = jnp.where((node < nodes)[None], above & ~seen, 0)
        return unless_found(rest | new, seen | new), seen | new

    start = jnp.where(wanted[None], start, 0)
    _, seen = lax.while_loop(
        lambda search: largest(search[0]) != 0, climb, (unless_found(start, start), start)
    )
    return seen & goal


def ancestors(parents: jax.Array, nodes: jax.Array) -> jax.Array:
    """The transitive closure of (Q, words, chains) graphs on their first `nodes` (Warshall)."""

    def close(node: jax.Array, above: jax.Array) -> jax.Array:
        return above | jnp.where(bitsets.contains(above, node), row(above, node)[None], 0)

    return lax.fori_loop(jnp.int32(0), nodes, close, parents)


def stays_acyclic(
    parents: jax.Array, nodes: jax.Array, toggles: jax.Array, wanted: jax.Array, count: jax.Array
) -> tuple[jax.Array, jax.Array]:
    def toggle(parents: jax.Array, where: jax.Array) -> jax.Array:
        def one_node(slot: jax.Array, parents: jax.Array) -> jax.Array:
            node = row(nodes, slot)
            changes = jnp.where(where[None], row(toggles, slot), 0)
            return with_own_row(parents, node, row(parents, node) ^ changes)

        return lax.fori_loop(jnp.int32(0), count, one_node, parents)

    # A new cycle would pass through a changed node. Toggling in place spares a copy.
    proposed = toggle(parents, wanted)

    def check_node(slot: jax.Array, so_far: jax.Array) -> jax.Array:
        node = row(nodes, slot)
        added = row(proposed, node) & row(toggles, slot)
        cycle = reached(proposed, added, bitsets.singleton(node, len(added)), so_far)
        return so_far & ~bitsets.is_nonempty(cycle)

    acyclic = lax.fori_loop(jnp.int32(0), count, check_node, wanted)
    return acyclic, toggle(proposed, wanted & ~acyclic)


def nth_member(sets: jax.Array, rank: jax.Array, default: int) -> jax.Array:
    def pop(position: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        member, rest = bitsets.pop_lowest(carry[0], default)
        return rest, jnp.where(position == rank, member, carry[1])

    start = (sets, jnp.full_like(rank, default))
    return lax.fori_loop(jnp.int32(0), largest(bitsets.size(sets)), pop, start)[1]


def rows(term: Callable, count: int) -> Any:
    return lax.map(term, jnp.arange(count, dtype=jnp.int32))


def running(term: Callable, result: Callable, count: int) -> Any:
    def add(before: Any, index: jax.Array) -> tuple[Any, Any]:
        own, further = term(index)
        through = jax.tree.map(jnp.add, before, own)
        return through, result(index, before, through, further)

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, jnp.int32(0))[0])
    return lax.scan(add, zeros, jnp.arange(count, dtype=jnp.int32))[1]


def fold(term: Callable, join: Callable, start: Any, count: jax.Array, most: int) -> Any:
    shapes = jax.eval_shape(term, count)
    start = jax.tree.map(lambda value, like: jnp.full(like.shape, value, like.dtype), start, shapes)
    return lax.fori_loop(jnp.int32(0), count, lambda k, so_far: join(so_far, term(k)), start)
