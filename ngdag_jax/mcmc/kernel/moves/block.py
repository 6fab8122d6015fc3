"""Redraw the families of a block of nodes from a list of their likeliest arrangements.

A jump links two modes, and has to be tried to see if it applies. Here one look-up in a hash table
links each listed arrangement to all the others.
"""

from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ngdag_jax.backend import bitsets
from ngdag_jax.backend.indexing import largest, row, take
from ngdag_jax.mcmc.kernel.move import Move, draw_row
from ngdag_jax.mcmc.kernel.primitives import Primitives
from ngdag_jax.mcmc.kernel.randomness import StepRandom, mixed
from ngdag_jax.mcmc.kernel.state import Chains, Target, Transition, Work

BLOCK_NODES = 24


class NodeBlock(NamedTuple):
    size: Annotated[Any, "int32", ""]
    nodes: Annotated[Any, "int32", "BLOCK_NODES"]  # zero from `size` on
    first: Annotated[Any, "int32", ""]  # of its arrangements
    last: Annotated[Any, "int32", ""]
    island: Annotated[Any, "int32", ""]  # whose chains found it, and may use it


class Arrangements(NamedTuple):
    families: Annotated[Any, "uint64", "arrangements BLOCK_NODES words"]
    cumulative: Annotated[Any, "float64", "arrangements+1"]  # the weight of all before each
    by_hash: Annotated[Any, "int16", "buckets"]  # the arrangement with this hash, if any


class BlockTable(NamedTuple):
    blocks: NodeBlock
    arrangements: Arrangements
    island: Annotated[Any, "int32", "chains"] = None


def step(
    ops: Primitives,
    target: Target,
    site: BlockTable,
    random: StepRandom,
    chains: Chains,
    work: Work,
) -> Transition:
    """Where a graph has a listed arrangement, propose another by its weight.

    This is an independence proposal within the list, so the ratio of the two weights enters the
    Metropolis-Hastings test. A proposal with a cycle is rejected.
    """
    block, listed, island = site
    is_used = (jnp.arange(BLOCK_NODES) < block.size)[:, None, None]
    held = jnp.where(is_used, jax.vmap(row, (None, 0))(chains.parents, block.nodes), 0)
    old = take(listed.by_hash, bucket(held, block.first, len(listed.by_hash))).astype(jnp.int32)
    matches = ~bitsets.is_nonempty(held ^ _families(listed, old))
    is_listed = matches.all(axis=0) & (old >= block.first) & (old <= block.last)
    new = _draw(block, listed.cumulative, random.uniform(1))
    applies = is_listed & (island == block.island) & (new != old) & (block.size > 0)

    toggles = jnp.where(applies[None, None], held ^ _families(listed, new), 0)
    proposal, work = ops.score_for_some(
        target, chains, block.nodes, toggles, block.size, applies, work
    )
    ratio = proposal_ratio(_weight(listed, new), _weight(listed, old))
    passed = applies & (random.uniform(0) < jnp.exp(proposal.total_log_ratio) * ratio)
    count = largest(jnp.where(passed, block.size, 0))
    accepted, parents = ops.stays_acyclic(chains.parents, block.nodes, toggles, passed, count)
    chains = ops.commit(Chains(parents, chains.scores), proposal, accepted[None], count)
    return Transition(chains, work, applies, accepted)


def proposal_ratio(forward: jax.Array, backward: jax.Array) -> jax.Array:
    return backward / forward


def digest(families: Any) -> Any:
    """A hash of each of m (BLOCK_NODES, words, m) arrangements, the same on host and device."""
    flat = families.reshape(-1, families.shape[-1])
    salts = mixed(np.arange(1, len(flat) + 1, dtype=np.uint64))[:, None]
    return mixed(flat ^ salts).sum(axis=0)


def bucket(families: Any, first: Any, buckets: int) -> Any:
    """Each arrangement's place in the hash table, whose length is a power of two."""
    return ((digest(families) + first.astype(np.uint64)) & np.uint64(buckets - 1)).astype(np.int32)


def _families(listed: Arrangements, which: jax.Array) -> jax.Array:
    shape = listed.families.shape[1:]
    within = np.arange(np.prod(shape), dtype=np.int32).reshape(*shape, 1)
    return take(listed.families, which[None, None] * within.size + within)


def _weight(listed: Arrangements, which: jax.Array) -> jax.Array:
    return take(listed.cumulative, which + 1) - take(listed.cumulative, which)


def _draw(block: NodeBlock, cumulative: jax.Array, uniform: jax.Array) -> jax.Array:
    """By bisection."""
    low, high = take(cumulative, block.first), take(cumulative, block.last + 1)
    point, found = low + uniform * (high - low), jnp.full(uniform.shape, block.first)
    for power in reversed(range((len(cumulative) - 2).bit_length())):
        further = jnp.minimum(found + 2**power, block.last)
        found = jnp.where(take(cumulative, further) <= point, further, found)
    return found


def draw_site(
    table: BlockTable, nodes: jax.Array, random: StepRandom, visit: jax.Array
) -> BlockTable:
    return table._replace(blocks=draw_row(table.blocks, nodes, random, visit))


MOVE = Move("block", step, share=0, draw_site=draw_site)
