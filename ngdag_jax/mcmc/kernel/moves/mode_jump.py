"""Jump between two arrangements of several edges that the warm-up found to be slow to exchange.

A patch lists edges to toggle and which of them one arrangement has. It applies to a graph with
either arrangement and gives the other, so the move undoes itself and the proposal is symmetric.
"""

import jax
import jax.numpy as jnp
from jax import lax

from ngdag_jax.backend import bitsets
from ngdag_jax.backend.indexing import largest, row, with_own_row
from ngdag_jax.mcmc.kernel.acyclicity import reached
from ngdag_jax.mcmc.kernel.proposals import Patch
from ngdag_jax.mcmc.kernel.randomness import Dice
from ngdag_jax.mcmc.kernel.state import Chains, Outcome, Target, apply, consider
from ngdag_jax.model.cholesky import Workspace


def step(target: Target, patch: Patch, dice: Dice, chains: Chains, work: Workspace) -> Outcome:
    _, words, width = chains.parents.shape
    everyone = jnp.ones(width, bool)

    def compare(slot: jax.Array, sides: tuple) -> tuple:
        toggles = row(patch.toggles, slot)[:, None]
        differs = row(chains.parents, row(patch.nodes, slot)) ^ row(patch.pattern, slot)[:, None]
        return (
            sides[0] & ~bitsets.is_nonempty(differs & toggles),
            sides[1] & ~bitsets.is_nonempty(~differs & toggles),
        )

    one, other = lax.fori_loop(jnp.int32(0), largest(patch.size), compare, (everyone, everyone))
    applies = (one | other) & (patch.size > 0)
    count = largest(jnp.where(applies, patch.size, 0))
    change, work = consider(target, chains, patch.nodes, patch.toggles[:, :, None], work, count)
    passed = applies & (dice.uniform(0) < jnp.exp(change.total_gain))
    count = largest(jnp.where(passed, patch.size, 0))

    def toggle(parents: jax.Array) -> jax.Array:
        def one_node(slot: jax.Array, parents: jax.Array) -> jax.Array:
            node = row(patch.nodes, slot)
            return with_own_row(
                parents, node, row(parents, node) ^ row(patch.toggles, slot)[:, None]
            )

        return lax.fori_loop(jnp.int32(0), count, one_node, parents)

    # A new cycle would pass through a changed node. Toggling in place and back spares a copy.
    proposed = toggle(chains.parents)

    def stays_acyclic(slot: jax.Array, so_far: jax.Array) -> jax.Array:
        node = row(patch.nodes, slot)
        added = row(proposed, node) & row(patch.toggles, slot)[:, None]
        cycle = reached(proposed, added, bitsets.singleton(node, words), so_far)
        return so_far & ~bitsets.is_nonempty(cycle)

    moved = lax.fori_loop(jnp.int32(0), count, stays_acyclic, passed)
    chains = apply(Chains(toggle(proposed), chains.scores), change, moved[None], count)
    return Outcome(chains, work, applies, moved)
