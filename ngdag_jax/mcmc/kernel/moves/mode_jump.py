"""Jump between two arrangements of several edges that were seen to be slow to exchange."""

from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ngdag_jax.backend import bitsets
from ngdag_jax.backend.indexing import largest, row, with_own_row
from ngdag_jax.mcmc.kernel.acyclicity import reached
from ngdag_jax.mcmc.kernel.move import Move
from ngdag_jax.mcmc.kernel.randomness import StepRandom
from ngdag_jax.mcmc.kernel.state import Chains, Target, Transition, commit, score_proposal
from ngdag_jax.model.cholesky import Workspace

JUMP_NODES = 16


class ModeJump(NamedTuple):
    """Changes to the families of a few nodes. Slots from `size` on are zero."""

    size: Annotated[Any, "int32", ""]
    nodes: Annotated[Any, "int32", "JUMP_NODES"]
    toggles: Annotated[Any, "uint64", "JUMP_NODES words"]  # the parents that come or go
    pattern: Annotated[Any, "uint64", "JUMP_NODES words"]  # those that one arrangement has


def step(
    target: Target, jump: ModeJump, random: StepRandom, chains: Chains, work: Workspace
) -> Transition:
    """Where a graph has either arrangement of the jump's edges, propose the other.

    The proposal undoes itself, so it is symmetric, and the Metropolis test keeps the target.
    """
    _, words, batch_size = chains.parents.shape
    everyone = jnp.ones(batch_size, bool)

    def compare(slot: jax.Array, sides: tuple) -> tuple:
        toggles = row(jump.toggles, slot)[:, None]
        differs = row(chains.parents, row(jump.nodes, slot)) ^ row(jump.pattern, slot)[:, None]
        return (
            sides[0] & ~bitsets.is_nonempty(differs & toggles),
            sides[1] & ~bitsets.is_nonempty(~differs & toggles),
        )

    one, other = lax.fori_loop(jnp.int32(0), largest(jump.size), compare, (everyone, everyone))
    applies = (one | other) & (jump.size > 0)
    count = largest(jnp.where(applies, jump.size, 0))
    proposal, work = score_proposal(
        target, chains, jump.nodes, jump.toggles[:, :, None], work, count
    )
    passed = applies & (random.uniform(0) < jnp.exp(proposal.total_log_ratio))
    count = largest(jnp.where(passed, jump.size, 0))

    def toggle(parents: jax.Array) -> jax.Array:
        def one_node(slot: jax.Array, parents: jax.Array) -> jax.Array:
            node = row(jump.nodes, slot)
            return with_own_row(
                parents, node, row(parents, node) ^ row(jump.toggles, slot)[:, None]
            )

        return lax.fori_loop(jnp.int32(0), count, one_node, parents)

    # A new cycle would pass through a changed node. Toggling in place and back spares a copy.
    proposed = toggle(chains.parents)

    def stays_acyclic(slot: jax.Array, so_far: jax.Array) -> jax.Array:
        node = row(jump.nodes, slot)
        added = row(proposed, node) & row(jump.toggles, slot)[:, None]
        cycle = reached(proposed, added, bitsets.singleton(node, words), so_far)
        return so_far & ~bitsets.is_nonempty(cycle)

    accepted = lax.fori_loop(jnp.int32(0), count, stays_acyclic, passed)
    chains = commit(Chains(toggle(proposed), chains.scores), proposal, accepted[None], count)
    return Transition(chains, work, applies, accepted)


MOVE = Move("jump", step, share=4, adapt=lambda seen, _: seen.mode_jumps)
