"""Learning the mode jumps from the lasting differences between replicas.

A jump carries a part of a graph, so a shared one would lead an island to the other's mode, and
their agreement would prove nothing. Each island has its own half of the table.
"""

from typing import Any

import numpy as np

from ngdag_jax.backend.arrays import namespace
from ngdag_jax.core.packing import pack_rows
from ngdag_jax.mcmc.adaptation.crossover import Modes, decisive_gap, island_spans
from ngdag_jax.mcmc.adaptation.graphs import (
    Place,
    components,
    packed,
    score_graphs,
    set_sizes,
    unpacked,
)
from ngdag_jax.mcmc.kernel.move import systematic_sample
from ngdag_jax.mcmc.kernel.moves.mode_jump import JUMP_NODES, ModeJump
from ngdag_jax.mcmc.kernel.randomness import Random, mixed
from ngdag_jax.scoring.family import ScoreTerms

JUMPS_PER_NODE = 64
MAX_JUMPS = 2048
PARTNERS = 6
NEW_PER_NODE = 0.5  # and replica: a sample of so many new jumps competes for an island's table
SHARE_OF_OLD = 0.3  # the weight of the known jumps against the new
LASTING = 0.5  # the least gap between two chains' frequencies of an edge over a stage
CELLS_AT_ONCE = 2**24


def no_jumps(size: int, words: int) -> ModeJump:
    sites = 2 * min(MAX_JUMPS, JUMPS_PER_NODE * size)
    sets = np.zeros((sites, JUMP_NODES, words), np.uint64)
    return ModeJump(np.zeros(sites, np.int32), np.zeros((sites, JUMP_NODES), np.int32), sets, sets)


def learn_jumps(
    place: Place,
    terms: ScoreTerms,
    modes: Modes,
    frequencies: Any,
    island: np.ndarray,
    known: ModeJump,
    random: Random,
) -> ModeJump:
    """A new table, by (replica, target, source) edge frequencies.

    A jump is a connected part of what two replicas differ in, if it hardly changes the score.
    """
    xp, (replicas, size, words) = namespace(frequencies), modes.graphs.shape
    own, (first, count) = np.repeat(np.arange(replicas), PARTNERS), island_spans(island)
    partner = first[own] + (random.uniform(0, 1, len(own)) * count[own]).astype(int)
    pieces = np.array_split(np.arange(len(own)), -(-len(own) * size**2 // CELLS_AT_ONCE))
    changes = [_lasting(modes.graphs, frequencies, own[some], partner[some]) for some in pieces]
    toggles, reverse = map(xp.concatenate, zip(*changes, strict=True))
    before, counts = modes.graphs[own], set_sizes(toggles)
    gains = (score_graphs(place, terms, before ^ toggles) - modes.scores[own]).clip(-1e9)
    # Edges may need to change together if they meet at all, or only if they turn each other.
    sets, total = components(xp.concatenate([toggles | reverse, toggles & reverse]))
    sets &= xp.tile(packed(counts > 0), (2, 1))[:, None]
    gains, counts, sizes = xp.tile(gains, (2, 1)), xp.tile(counts, (2, 1)), set_sizes(sets)
    is_first = set_sizes(sets & pack_rows(np.tri(size, dtype=bool))) == 1  # so each stands once
    useful = is_first & (counts > 0) & (sizes <= JUMP_NODES) & (total(counts) > 1)
    useful &= abs(total(gains)) <= decisive_gap(sizes)

    def of_island(number: int) -> ModeJump:
        weights = useful & (np.tile(island[own], 2) == number)[:, None]
        found = _sample(weights, min(int(NEW_PER_NODE * size * replicas), 2 * MAX_JUMPS), random)
        rank = unpacked(sets.reshape(-1, words)[found], size).cumsum(axis=1, dtype=np.int16)
        nodes = (rank[:, None] <= np.arange(JUMP_NODES)[:, None]).sum(axis=2, dtype=np.int32)
        used, pair = (nodes < size) & weights.any(), found[:, None] // size % len(own)
        nodes = xp.where(used, nodes, 0)
        changed = xp.where(used[..., None], toggles[pair, nodes], 0)
        new = ModeJump(used.sum(1, dtype=np.int32), nodes, changed, before[pair, nodes] & changed)
        return _choose(new, ModeJump(*(xp.split(array, 2)[number] for array in known)), random)

    return ModeJump(*map(xp.concatenate, zip(of_island(0), of_island(1), strict=True)))


def _lasting(graphs: Any, frequencies: Any, own: np.ndarray, partner: Any) -> tuple[Any, Any]:
    """The edges in which two replicas differ, and did for most of the stage; and those reversed."""
    xp, along = namespace(frequencies), frequencies[own] - frequencies[partner]
    gap = xp.maximum(xp.maximum(abs(along), abs(along.mT)), abs(along + along.mT))
    toggles = (graphs[own] ^ graphs[partner]) & packed(gap > LASTING)
    return toggles, packed(unpacked(toggles, graphs.shape[1]).mT)


def _choose(new: ModeJump, old: ModeJump, random: Random) -> ModeJump:
    """Distinct jumps, weighted by the root of how often they were found. Equal ones adjoin."""
    xp, words = namespace(new.size), new.toggles.shape[2]
    some = np.linspace(0, len(old.size) - 1, int(SHARE_OF_OLD * len(new.size))).astype(int)
    jumps = ModeJump(*(xp.concatenate([one, two[some]]) for one, two in zip(new, old, strict=True)))
    places = jumps.nodes[..., None] * words + np.arange(words)
    fingerprint = mixed(jumps.toggles ^ mixed(places.astype(np.uint64) + 1)).sum(axis=(1, 2))
    found = (fingerprint == fingerprint[:, None]).sum(axis=1)
    weights, order = (jumps.size > 0) / (found * jumps.size.clip(1)) ** 0.5, fingerprint.argsort()
    chosen = order[_sample(weights[order], len(old.size), random)]
    return ModeJump(*(array[chosen] for array in jumps))


def _sample(weights: Any, count: int, random: Random) -> Any:
    return systematic_sample(namespace(weights).where(weights.any(), weights, 1), count, random)
