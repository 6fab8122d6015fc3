"""Jump between two arrangements of several edges that were seen to be slow to exchange."""

from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp

from ngdag_jax.backend import bitsets
from ngdag_jax.backend.indexing import largest, row
from ngdag_jax.mcmc.kernel.move import Move, draw_row
from ngdag_jax.mcmc.kernel.primitives import Primitives
from ngdag_jax.mcmc.kernel.randomness import StepRandom
from ngdag_jax.mcmc.kernel.state import Chains, Target, Transition, Work

JUMP_NODES = 16


class ModeJump(NamedTuple):
    """Changes to the families of a few nodes. Slots from `size` on are zero."""

    size: Annotated[Any, "int32", ""]
    nodes: Annotated[Any, "int32", "JUMP_NODES"]
    toggles: Annotated[Any, "uint64", "JUMP_NODES words"]  # the parents that come or go
    pattern: Annotated[Any, "uint64", "JUMP_NODES words"]  # those that one arrangement has


class JumpTable(NamedTuple):
    """In a batch that holds both islands, each learned half of the jumps and takes only those."""

    jumps: ModeJump  # with sites on the first axis
    island: Annotated[Any, "int32", "chains"]


def draw_site(
    table: JumpTable, nodes: jax.Array, random: StepRandom, visit: jax.Array
) -> tuple[ModeJump, jax.Array]:
    """A jump, and the chains that may take it."""
    sites = len(table.jumps.size)
    owner = jnp.where(random.scanned(visit, sites) < sites // 2, table.island[0], table.island[-1])
    return draw_row(table.jumps, nodes, random, visit), table.island == owner


def step(
    ops: Primitives, target: Target, site: tuple, random: StepRandom, chains: Chains, work: Work
) -> Transition:
    """Where a graph has either arrangement of the jump's edges, propose the other.

    The proposal undoes itself, so it is symmetric, and the Metropolis test keeps the target.
    """
    jump, served = site

    def compare(slot: jax.Array) -> jax.Array:
        """A bit for each arrangement that this node's family departs from."""
        toggles = row(jump.toggles, slot)[:, None]
        differs = row(chains.parents, row(jump.nodes, slot)) ^ row(jump.pattern, slot)[:, None]
        one, other = (bitsets.is_nonempty(side & toggles) for side in (differs, ~differs))
        return one.astype(jnp.int32) + 2 * other.astype(jnp.int32)

    departures = ops.fold(compare, jnp.bitwise_or, 0, largest(jump.size), JUMP_NODES)
    applies = (departures < 3) & (jump.size > 0) & served
    toggles = jump.toggles[:, :, None]
    proposal, work = ops.score_for_some(
        target, chains, jump.nodes, toggles, jump.size, applies, work
    )
    passed = applies & (random.uniform(0) < jnp.exp(proposal.total_log_ratio))
    count = largest(jnp.where(passed, jump.size, 0))
    accepted, parents = ops.stays_acyclic(chains.parents, jump.nodes, toggles, passed, count)
    chains = ops.commit(Chains(parents, chains.scores), proposal, accepted[None], count)
    return Transition(chains, work, applies, accepted)


MOVE = Move("jump", step, share=4, adapt=lambda seen, _: seen.mode_jumps, draw_site=draw_site)
