"""Learning the mode jumps by the rules of `adaptation.mode_jumps`, in arrays of fixed size."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ngdag_jax.mcmc.adaptation.crossover import Modes, decisive_gap
from ngdag_jax.mcmc.adaptation.mode_jumps import LASTING, PARTNERS, SHARE_OF_OLD
from ngdag_jax.mcmc.bulk.graphs import ancestors, packed, score_graphs, unpacked
from ngdag_jax.mcmc.kernel.move import systematic_sample
from ngdag_jax.mcmc.kernel.moves.mode_jump import JUMP_NODES, ModeJump
from ngdag_jax.mcmc.kernel.primitives.unrolled import nth_member
from ngdag_jax.mcmc.kernel.randomness import DeviceRandom, mixed
from ngdag_jax.scoring.family import ScoreTerms

NEW_PER_NODE = 6  # of an island's new jumps, a sample of this size competes for the table


def learn_jumps(
    device: str,
    terms: ScoreTerms,
    modes: Modes,
    frequencies: jax.Array,
    known: ModeJump,
    random: DeviceRandom,
) -> ModeJump:
    """A new table, half for each island, by (chain, target, source) edge frequencies."""
    chains, size, words = modes.graphs.shape
    own, half = np.repeat(np.arange(chains), PARTNERS), chains // 2
    partner = own // half * half + random.uniform(0, half, len(own)).astype(int)
    along, against = (seen[own] - seen[partner] for seen in (frequencies, frequencies.mT))
    gap = jnp.maximum(jnp.maximum(abs(along), abs(against)), abs(along + against))
    before = modes.graphs[own]
    toggles = (before ^ modes.graphs[partner]) & packed(lax.optimization_barrier(gap > LASTING))
    gains = (score_graphs(device, terms, before ^ toggles) - modes.scores[own]).clip(-1e9)

    # Edges may need to change together if they meet at all, or only if they turn each other.
    reverse = packed(unpacked(toggles, size).mT)
    links = jnp.stack([toggles | reverse, toggles & reverse], axis=1)
    components = ancestors(links.reshape(-1, size, words)).reshape(links.shape)
    counts = lax.population_count(toggles).astype(int).sum(axis=-1)
    components &= packed(counts > 0)[:, None, None]
    members = unpacked(components, size)
    sizes = lax.population_count(components).astype(jnp.int32).sum(axis=-1, dtype=jnp.int32)

    def total(by_family: jax.Array) -> jax.Array:
        return jnp.where(members, by_family[:, None, None], 0).sum(axis=-1)

    # Each component stands once, at its lowest node.
    lowest = nth_member(jnp.moveaxis(components, -1, 0), jnp.zeros_like(sizes), size)
    useful = (lowest == jnp.arange(size)) & (sizes <= JUMP_NODES) & (total(counts) > 1)
    useful &= abs(total(gains)) <= decisive_gap(sizes)

    def of_island(island: jax.Array, useful: jax.Array, old: ModeJump) -> ModeJump:
        found = island * useful.size + _sample(useful, NEW_PER_NODE * size, random)
        pair, sets = found[:, None] // (2 * size), components.reshape(-1, words)[found]
        slots = jnp.arange(JUMP_NODES, dtype=jnp.int32)
        nodes = nth_member(sets.T[..., None], jnp.tile(slots, (len(found), 1)), size)
        used = (nodes < size) & useful.any()
        nodes = jnp.where(used, nodes, 0)
        changes = jnp.where(used[..., None], toggles[pair, nodes], 0)
        new = ModeJump(
            used.sum(axis=1, dtype=jnp.int32), nodes, changes, before[pair, nodes] & changes
        )
        return _choose(new, old, random)

    halves = ModeJump(*(array.reshape(2, -1, *array.shape[1:]) for array in known))
    chosen = jax.vmap(of_island)(jnp.arange(2), useful.reshape(2, -1), halves)
    return ModeJump(*map(jnp.concatenate, chosen))


def _choose(new: ModeJump, old: ModeJump, random: DeviceRandom) -> ModeJump:
    """Distinct jumps, weighted by the root of how often they were found. Equal ones adjoin."""
    some = np.linspace(0, len(old.size) - 1, int(SHARE_OF_OLD * len(new.size))).astype(int)
    jumps = jax.tree.map(lambda new, old: jnp.concatenate([new, old[some]]), new, old)
    places = jumps.nodes[..., None] * jumps.toggles.shape[2] + jnp.arange(jumps.toggles.shape[2])
    fingerprint = mixed(jumps.toggles ^ mixed(places.astype(jnp.uint64) + 1)).sum(axis=(1, 2))
    found = (fingerprint == fingerprint[:, None]).sum(axis=1)
    weights, order = (jumps.size > 0) / (found * jumps.size.clip(1)) ** 0.5, fingerprint.argsort()
    chosen = order[_sample(weights[order], len(old.size), random)]
    return ModeJump(*(array[chosen] for array in jumps))


def _sample(weights: jax.Array, count: int, random: DeviceRandom) -> jax.Array:
    return systematic_sample(jnp.where(weights.any(), weights, 1), count, random)
