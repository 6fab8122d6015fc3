"""Swap one of a node's parents for another node, where either side may be nobody.

Each chain picks among its own parents. So an unlikely edge that has come in goes again soon, long
before the edge move would return to its pair.
"""

from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ngdag_jax.backend import bitsets
from ngdag_jax.backend.arrays import bincount
from ngdag_jax.backend.indexing import row, take
from ngdag_jax.backend.vector_math import floor_to_int
from ngdag_jax.core.packing import padded_nodes
from ngdag_jax.mcmc.kernel.move import EdgeStatistics, Move, systematic_sample
from ngdag_jax.mcmc.kernel.primitives import Primitives
from ngdag_jax.mcmc.kernel.randomness import Random, StepRandom
from ngdag_jax.mcmc.kernel.state import Chains, Target, Transition, Work

NOBODY_CHANCE = 0.3
UNIFORM_CHANCE = 0.1  # of a uniform node in place of a listed one
SITES_PER_NODE = 4
CANDIDATES = 256


class SwapSite(NamedTuple):
    node: Annotated[Any, "int32", ""]
    candidates: Annotated[Any, "int16", "CANDIDATES"]  # possible parents, likelier ones repeated
    times: Annotated[Any, "int16", "Q"]  # how often each node is among them


def step(
    ops: Primitives, target: Target, site: SwapSite, random: StepRandom, chains: Chains, work: Work
) -> Transition:
    """Propose to drop a uniformly chosen parent or none, and to add a candidate or none.

    The reverse proposal undoes both. Both chances are known, and their
    ratio enters the Metropolis-Hastings test. A proposal with a cycle is rejected.
    """
    node = site.node
    old = row(chains.parents, node)
    words, nobody = len(old), target.terms.blank
    count = bitsets.size(old)
    rank = floor_to_int(random.uniform(1) * (count + 1).astype(float))
    dropped, added = ops.nth_member(old, rank, nobody), _draw(target, site, random)

    goes, comes = (
        jnp.where((who < nobody)[None], bitsets.singleton(who, words), 0)
        for who in (dropped, added)
    )
    just_node = bitsets.singleton(node, words)
    applies = ~bitsets.is_nonempty(comes & (old | just_node)) & (dropped != added)
    toggles = jnp.where(applies[None], goes | comes, 0)
    proposal, work = ops.score_proposal(target, chains, node[None], toggles[None], work)

    forward = _chance(target, site, added) / (count + 1).astype(float)
    backward = _chance(target, site, dropped) / (bitsets.size(old ^ toggles) + 1).astype(float)
    passed = applies & (
        random.uniform(0) < jnp.exp(proposal.total_log_ratio) * proposal_ratio(forward, backward)
    )
    accepted = passed & ~bitsets.is_nonempty(ops.reached(chains.parents, comes, just_node, passed))
    return Transition(ops.commit(chains, proposal, accepted[None]), work, applies, accepted)


def proposal_ratio(forward: jax.Array, backward: jax.Array) -> jax.Array:
    return backward / forward


def _draw(target: Target, site: SwapSite, random: StepRandom) -> jax.Array:
    kind, place = random.uniform(2), random.uniform(3)
    listed = take(site.candidates, floor_to_int(place * len(site.candidates))).astype(jnp.int32)
    anyone = floor_to_int(place * target.nodes.astype(float))
    somebody = jnp.where(kind < NOBODY_CHANCE + UNIFORM_CHANCE, anyone, listed)
    return jnp.where(kind < NOBODY_CHANCE, target.terms.blank, somebody)


def _chance(target: Target, site: SwapSite, who: jax.Array) -> jax.Array:
    """The chance that `_draw` gives `who`."""
    size, length = len(site.times), len(site.candidates)
    times = take(site.times, jnp.minimum(who, size - 1)).astype(float)
    listed = (1 - NOBODY_CHANCE - UNIFORM_CHANCE) * times / length
    return jnp.where(
        who < size, listed + UNIFORM_CHANCE / target.nodes.astype(float), NOBODY_CHANCE
    )


def adapt(seen: EdgeStatistics, random: Random) -> SwapSite:
    """The root lists improbable parents too: one that is not listed is as slow to go as to come."""
    weights = seen.variance**0.5 * seen.free + seen.floor
    nodes, size = len(weights), padded_nodes(len(weights))
    # Rows of equal weight get equally many places, so one pass lists every node's candidates.
    by_row = weights + (weights.sum(axis=1, keepdims=True) == 0)
    cells = systematic_sample(by_row / by_row.sum(axis=1)[:, None], nodes * CANDIDATES, random)
    listed = cells.reshape(nodes, -1) % nodes
    times = bincount(cells // nodes * size + cells % nodes, nodes * size).reshape(nodes, size)
    node = systematic_sample((weights**2).sum(axis=1) ** 0.5, SITES_PER_NODE * size, random)
    return SwapSite(
        node.astype(np.int32), listed.astype(np.int16)[node], times.astype(np.int16)[node]
    )


MOVE = Move("swap", step, share=8, adapt=adapt)
