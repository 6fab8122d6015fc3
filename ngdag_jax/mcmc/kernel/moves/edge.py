"""Add, delete or reverse the edge between two nodes.

A pair is unlinked or linked in one of two directions. Two scores price all three states, and the
chain leaves its own by a Metropolised Gibbs step (Liu 1996) among those that are acyclic.
"""

import jax
import jax.numpy as jnp

from ngdag_jax.backend import bitsets
from ngdag_jax.backend.indexing import row
from ngdag_jax.mcmc.kernel.acyclicity import reached
from ngdag_jax.mcmc.kernel.randomness import Dice
from ngdag_jax.mcmc.kernel.state import Chains, Outcome, Target, apply, consider
from ngdag_jax.model.cholesky import Workspace


def step(target: Target, card: jax.Array, dice: Dice, chains: Chains, work: Workspace) -> Outcome:
    i, j = card
    of_i, of_j = row(chains.parents, i), row(chains.parents, j)
    just_i, just_j = bitsets.singleton(i, len(of_i)), bitsets.singleton(j, len(of_j))
    i_to_j, j_to_i = bitsets.is_nonempty(of_j & just_i), bitsets.is_nonempty(of_i & just_j)
    change, work = consider(target, chains, card, jnp.stack([just_j, just_i]), work)
    at_i, at_j = change.gains

    # "Forward" toggles i → j and "backward" toggles j → i; each removes the opposite edge.
    forward = at_j + jnp.where(j_to_i, at_i, 0.0)
    backward = at_i + jnp.where(i_to_j, at_j, 0.0)
    luck = dice.uniform(0)
    # This bounds the chance of moving whatever the search finds, so most chains skip it.
    hopeful = luck < jnp.exp(forward) + jnp.exp(backward)
    pair = just_i | just_j
    upstream = reached(chains.parents, (of_i | of_j) & ~pair, pair, hopeful)
    forward = jnp.where(bitsets.is_nonempty(upstream & just_j), -jnp.inf, forward)
    backward = jnp.where(bitsets.is_nonempty(upstream & just_i), -jnp.inf, backward)

    forward_chance, backward_chance = leaving_chances(forward, backward)
    goes_forward = hopeful & (luck < forward_chance)
    goes_backward = hopeful & ~goes_forward & (luck < forward_chance + backward_chance)
    changes_i = goes_backward | (goes_forward & j_to_i)
    changes_j = goes_forward | (goes_backward & i_to_j)
    chains = apply(chains, change, jnp.stack([changes_i, changes_j]))
    return Outcome(chains, work, jnp.ones_like(hopeful), goes_forward | goes_backward)


def leaving_chances(first: jax.Array, second: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The chances of moving to two states, from their log weights relative to the current one."""
    top = jnp.maximum(jnp.maximum(first, second), 0.0)
    here, first, second = jnp.exp(-top), jnp.exp(first - top), jnp.exp(second - top)
    return first / (second + jnp.maximum(first, here)), second / (first + jnp.maximum(second, here))
