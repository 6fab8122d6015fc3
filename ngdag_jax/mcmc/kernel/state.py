"""What a step reads and changes.

Chains advance in teams. A team shares a data set and, at each step, the kind of move and the
nodes that it touches. That choice never depends on any chain's state, so given the sequence of
choices the chains are independent, and each has the posterior as its stationary distribution.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ngdag_jax.backend import bitsets
from ngdag_jax.backend.indexing import row, with_own_row, with_row
from ngdag_jax.model.cholesky import Workspace
from ngdag_jax.model.scores.family import score_family
from ngdag_jax.model.scores.terms import ScoreTerms


class Chains(NamedTuple):
    parents: Any  # (Q, words, chains) uint64
    scores: Any  # (Q, chains): each family's score with its edges' log odds


class Target(NamedTuple):
    """posterior^power × exp(-penalty × edges). Draws are kept only at power 1 and penalty 0."""

    terms: ScoreTerms
    nodes: Any  # () int32: how many of the Q padded nodes are real
    power: Any  # ()
    penalty: Any  # ()


class Outcome(NamedTuple):
    chains: Chains
    work: Workspace
    tried: jax.Array  # (chains,) bool: the move applied to the chain's graph
    moved: jax.Array  # (chains,) bool


class Change(NamedTuple):
    """New families for a few nodes, in every chain."""

    nodes: jax.Array  # (m,)
    parents: jax.Array  # (m, words, chains)
    scores: jax.Array  # (m, chains)
    gains: jax.Array  # (m, chains) the change in the log target
    total_gain: jax.Array  # (chains,)


def consider(
    target: Target,
    chains: Chains,
    nodes: jax.Array,
    toggles: jax.Array,
    work: Workspace,
    count: jax.Array | None = None,
) -> tuple[Change, Workspace]:
    """Score the first `count` nodes, or all, with the (m, words, chains or 1) parents toggled."""

    def score_one(slot: jax.Array, carry: tuple[Change, Workspace]) -> tuple[Change, Workspace]:
        change, work = carry
        node = row(nodes, slot)
        old = row(chains.parents, node)
        new = old ^ row(toggles, slot)
        score, work = score_family(target.terms, node, new, work)
        added = (bitsets.size(new) - bitsets.size(old)).astype(float)
        gain = target.power * (score - row(chains.scores, node)) - target.penalty * added
        # Under `vmap` another team's patch may be longer, and spare slots must not count.
        gain = jnp.where(bitsets.is_nonempty(row(toggles, slot)), gain, 0.0)
        return Change(
            nodes,
            with_row(change.parents, slot, new),
            with_row(change.scores, slot, score),
            with_row(change.gains, slot, gain),
            change.total_gain + gain,
        ), work

    _, words, width = chains.parents.shape
    zeros = jnp.zeros((len(nodes), width))
    empty = Change(nodes, jnp.zeros((len(nodes), words, width), jnp.uint64), zeros, zeros, zeros[0])
    return lax.fori_loop(jnp.int32(0), _count(nodes, count), score_one, (empty, work))


def apply(
    chains: Chains, change: Change, where: jax.Array, count: jax.Array | None = None
) -> Chains:
    """Write the new families in the chains that (m or 1, chains) `where` selects."""

    def write_one(slot: jax.Array, chains: Chains) -> Chains:
        node, chosen = row(change.nodes, slot), row(where, jnp.minimum(slot, len(where) - 1))
        parents = jnp.where(chosen[None], row(change.parents, slot), row(chains.parents, node))
        score = jnp.where(chosen, row(change.scores, slot), row(chains.scores, node))
        return Chains(
            with_own_row(chains.parents, node, parents), with_own_row(chains.scores, node, score)
        )

    # Last to first, so that a spare slot cannot overwrite a real one for the same node.
    last = _count(change.nodes, count) - 1
    return lax.fori_loop(
        jnp.int32(0), last + 1, lambda k, chains: write_one(last - k, chains), chains
    )


def _count(nodes: jax.Array, count: jax.Array | None) -> jax.Array:
    return jnp.int32(len(nodes)) if count is None else count
