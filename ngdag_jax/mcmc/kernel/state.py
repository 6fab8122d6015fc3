"""What a step reads and changes.

Chains advance in batches. A batch shares a data set and, at each step, the move and its site: the
nodes that it touches. That choice never depends on any chain's state, so given the sequence of
choices each chain has its target as its stationary distribution.
"""

from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ngdag_jax.backend import bitsets
from ngdag_jax.backend.indexing import row, with_own_row, with_row
from ngdag_jax.model.cholesky import Workspace
from ngdag_jax.model.scores.family import ScoreTerms, score_family


class Chains(NamedTuple):
    parents: Annotated[Any, "uint64", "Q words chains"]
    scores: Annotated[Any, "float64", "Q chains"]  # each family's, with its edges' log odds


class Target(NamedTuple):
    """posterior^β × exp(-edge_penalty × edges). Draws are kept only at β = 1 with no penalty."""

    terms: ScoreTerms
    nodes: Annotated[Any, "int32", ""]  # how many of the Q padded nodes are real
    inverse_temperature: Annotated[Any, "float64", "chains"]
    edge_penalty: Annotated[Any, "float64", "chains"]

    def log_density(self, parents: jax.Array, scores: jax.Array) -> jax.Array:
        """Of each family of each chain, as (Q, chains)."""
        edges = bitsets.size(parents).astype(float)
        return self.inverse_temperature[None] * scores - self.edge_penalty[None] * edges


class Transition(NamedTuple):
    chains: Chains
    work: Workspace
    tried: Annotated[jax.Array, "bool", "chains"]  # the move applied to the chain's graph
    accepted: Annotated[jax.Array, "bool", "chains"]


class Proposal(NamedTuple):
    """New families for m nodes, in every chain."""

    nodes: Annotated[jax.Array, "int32", "m"]
    parents: Annotated[jax.Array, "uint64", "m words chains"]
    scores: Annotated[jax.Array, "float64", "m chains"]
    log_ratios: Annotated[jax.Array, "float64", "m chains"]  # of the target, new over old
    total_log_ratio: Annotated[jax.Array, "float64", "chains"]


def score_proposal(
    target: Target,
    chains: Chains,
    nodes: jax.Array,
    toggles: jax.Array,
    work: Workspace,
    count: jax.Array | None = None,
) -> tuple[Proposal, Workspace]:
    """Score the first `count` nodes, or all, with the (m, words, chains or 1) parents toggled."""

    def score_one(slot: jax.Array, carry: tuple[Proposal, Workspace]) -> tuple[Proposal, Workspace]:
        proposal, work = carry
        node = row(nodes, slot)
        old = row(chains.parents, node)
        new = old ^ row(toggles, slot)
        score, work = score_family(target.terms, node, new, work)
        added = (bitsets.size(new) - bitsets.size(old)).astype(float)
        log_ratio = (
            target.inverse_temperature * (score - row(chains.scores, node))
            - target.edge_penalty * added
        )
        # Under `vmap` another batch's jump may be longer, and spare slots must not count.
        log_ratio = jnp.where(bitsets.is_nonempty(row(toggles, slot)), log_ratio, 0.0)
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
    return lax.fori_loop(jnp.int32(0), _count(nodes, count), score_one, (empty, work))


def commit(
    chains: Chains, proposal: Proposal, where: jax.Array, count: jax.Array | None = None
) -> Chains:
    """Write the new families in the chains that (m or 1, chains) `where` selects."""

    def write_one(slot: jax.Array, chains: Chains) -> Chains:
        node, chosen = row(proposal.nodes, slot), row(where, jnp.minimum(slot, len(where) - 1))
        parents = jnp.where(chosen[None], row(proposal.parents, slot), row(chains.parents, node))
        score = jnp.where(chosen, row(proposal.scores, slot), row(chains.scores, node))
        return Chains(
            with_own_row(chains.parents, node, parents), with_own_row(chains.scores, node, score)
        )

    # Last to first, so that a spare slot cannot overwrite a real one for the same node.
    last = _count(proposal.nodes, count) - 1
    return lax.fori_loop(
        jnp.int32(0), last + 1, lambda k, chains: write_one(last - k, chains), chains
    )


def _count(nodes: jax.Array, count: jax.Array | None) -> jax.Array:
    return jnp.int32(len(nodes)) if count is None else count
