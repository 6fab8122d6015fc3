"""Add, delete or reverse the edge between two nodes."""

from typing import Any

import jax
import jax.numpy as jnp

from ngdag_jax.backend import bitsets
from ngdag_jax.backend.indexing import row
from ngdag_jax.mcmc.kernel.move import EdgeStatistics, Move, draw_row, pair_table
from ngdag_jax.mcmc.kernel.primitives import Primitives
from ngdag_jax.mcmc.kernel.randomness import Random, StepRandom
from ngdag_jax.mcmc.kernel.state import Chains, Target, Transition, Work

UNIFORM_ODDS = 8  # one step in so many ignores the table, so that every graph stays within reach


def step(
    ops: Primitives, target: Target, site: jax.Array, random: StepRandom, chains: Chains, work: Work
) -> Transition:
    """Propose one of the two other states of a pair: unlinked, i → j or j → i.

    The three states, less any with a cycle, are the same set from each of them. Two scores give
    their weights, and a Metropolised Gibbs step (Liu 1996) is reversible for those weights.
    """
    i, j = site
    of_i, of_j = row(chains.parents, i), row(chains.parents, j)
    just_i, just_j = bitsets.singleton(i, len(of_i)), bitsets.singleton(j, len(of_j))
    i_to_j, j_to_i = bitsets.is_nonempty(of_j & just_i), bitsets.is_nonempty(of_i & just_j)
    proposal, work = ops.score_proposal(target, chains, site, jnp.stack([just_j, just_i]), work)
    at_i, at_j = proposal.log_ratios

    # "Forward" toggles i → j and "backward" toggles j → i; each removes the opposite edge.
    forward = at_j + jnp.where(j_to_i, at_i, 0.0)
    backward = at_i + jnp.where(i_to_j, at_j, 0.0)
    uniform = random.uniform(0)
    # This bounds the chance of moving whatever the search finds, so most chains skip it.
    may_move = uniform < jnp.exp(forward) + jnp.exp(backward)
    pair = just_i | just_j
    upstream = ops.reached(chains.parents, (of_i | of_j) & ~pair, pair, may_move)
    forward = jnp.where(bitsets.is_nonempty(upstream & just_j), -jnp.inf, forward)
    backward = jnp.where(bitsets.is_nonempty(upstream & just_i), -jnp.inf, backward)

    forward_chance, backward_chance = leaving_chances(forward, backward)
    goes_forward = may_move & (uniform < forward_chance)
    goes_backward = may_move & ~goes_forward & (uniform < forward_chance + backward_chance)
    changes_i = goes_backward | (goes_forward & j_to_i)
    changes_j = goes_forward | (goes_backward & i_to_j)
    chains = ops.commit(chains, proposal, jnp.stack([changes_i, changes_j]))
    return Transition(chains, work, jnp.ones_like(may_move), goes_forward | goes_backward)


def leaving_chances(first: jax.Array, second: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The chances of moving to two states, from their log weights relative to the current one."""
    top = jnp.maximum(jnp.maximum(first, second), 0.0)
    here, first, second = jnp.exp(-top), jnp.exp(first - top), jnp.exp(second - top)
    return first / (second + jnp.maximum(first, here)), second / (first + jnp.maximum(second, here))


def draw_site(
    table: jax.Array, nodes: jax.Array, random: StepRandom, visit: jax.Array
) -> jax.Array:
    is_uniform = visit % UNIFORM_ODDS == 0
    first, second = random.shared_below(2, nodes), random.shared_below(3, nodes - 1)
    second = jnp.where(second >= first, second + 1, second)
    listed = draw_row(table, nodes, random, visit - visit // UNIFORM_ODDS)
    return jnp.where(is_uniform, jnp.stack([first, second]), listed)


def adapt(seen: EdgeStatistics, random: Random) -> Any:
    """Visits in proportion to the variance make the edges' errors about equal."""
    return pair_table(seen.variance * seen.free + seen.floor, random)


MOVE = Move("edge", step, share=14, adapt=adapt, draw_site=draw_site)
