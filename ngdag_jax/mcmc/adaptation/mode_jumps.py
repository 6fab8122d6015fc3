"""Learning the mode jumps from the lasting differences between replicas.

A jump carries a part of a graph, so a shared one would lead an island to the other's mode, and
their agreement would prove nothing. Each island has its own half of the table.
"""

import numpy as np

from ngdag_jax.core.packing import WORD_BITS, parent_counts
from ngdag_jax.mcmc.adaptation.components import edge_list, label_components
from ngdag_jax.mcmc.adaptation.crossover import decisive_gap
from ngdag_jax.mcmc.adaptation.population import Population
from ngdag_jax.mcmc.kernel.moves.mode_jump import JUMP_NODES, ModeJump
from ngdag_jax.scoring.family import score_packed

JUMPS_PER_NODE = 64
MAX_JUMPS = 2048
PARTNERS = 6
SHARE_OF_OLD = 0.3  # the weight of the known jumps against the new
LASTING = 0.5  # the least gap between two chains' frequencies of an edge over a stage


def no_jumps(size: int, words: int) -> ModeJump:
    sites = 2 * min(MAX_JUMPS, JUMPS_PER_NODE * size)
    sets = np.zeros((sites, JUMP_NODES, words), np.uint64)
    return ModeJump(np.zeros(sites, np.int32), np.zeros((sites, JUMP_NODES), np.int32), sets, sets)


def learn_jumps(
    population: Population,
    frequencies: np.ndarray,
    known: ModeJump,
    random: np.random.Generator,
) -> ModeJump:
    """A new table of jumps, by (replica, target, source) edge frequencies."""
    islands = [np.flatnonzero(population.island == island) for island in range(2)]
    tables = [ModeJump(*(np.split(array, 2)[half] for array in known)) for half in range(2)]
    tables = [
        _learn_within(population, replicas, frequencies, table, random) if len(replicas) else table
        for replicas, table in zip(islands, tables, strict=True)
    ]
    return ModeJump(*map(np.concatenate, zip(*tables, strict=True)))


def _learn_within(
    population: Population,
    replicas: np.ndarray,
    frequencies: np.ndarray,
    known: ModeJump,
    random: np.random.Generator,
) -> ModeJump:
    graphs, own = population.graphs, np.tile(replicas, PARTNERS)
    partner = random.choice(replicas, len(own))
    pair, target, source = edge_list(graphs[own] ^ graphs[partner])
    along, against = (
        frequencies[own[pair], *ends] - frequencies[partner[pair], *ends]
        for ends in ((target, source), (source, target))
    )
    lasting = np.abs([along, against, along + against]).max(axis=0) > LASTING
    edges = pair[lasting], target[lasting], source[lasting]

    # Edges may need to change together if they meet at all, or only if they turn each other.
    shape = (len(own), graphs.shape[1])
    turned = np.isin(
        np.ravel_multi_index(edges, (*shape, shape[1])),
        np.ravel_multi_index((edges[0], edges[2], edges[1]), (*shape, shape[1])),
    )
    components = [
        label_components(shape, (edges[0][links], edges[1][links], edges[2][links]), "weak")
        for links in (slice(None), turned)
    ]
    found = [_jumps(population, own, edges, component) for component in components]
    new = ModeJump(*map(np.concatenate, zip(*found, strict=True)))
    old = ModeJump(*(array[known.size > 0] for array in known))
    return _choose(new, old, known, random)


def _jumps(
    population: Population,
    own: np.ndarray,
    edges: tuple[np.ndarray, np.ndarray, np.ndarray],
    component: np.ndarray,
) -> ModeJump:
    """One jump for each component, if it fits and hardly changes the score of its chain."""
    pair, target, source = edges
    size, words = population.graphs.shape[1:]
    family, first, in_family = np.unique(
        component[pair, target].astype(np.int64) * size + target,
        return_index=True,
        return_inverse=True,
    )
    toggles = np.zeros((len(family), words), np.uint64)
    bits = np.uint64(1) << (source % WORD_BITS).astype(np.uint64)
    np.bitwise_or.at(toggles, (in_family, source // WORD_BITS), bits)
    chain, node = own[pair[first]], target[first]
    before = population.graphs[chain, node]
    fits = parent_counts(before ^ toggles) <= population.terms.capacity
    after = score_packed(population.terms, node, np.where(fits[:, None], before ^ toggles, 0))
    gain = np.where(fits, after - population.scores[chain, node], -np.inf)

    _, starts, jump, sizes = np.unique(family // size, True, True, True)
    # Across a larger gap a jump would hardly ever be accepted.
    useful = (np.abs(np.bincount(jump, gain)) <= decisive_gap(sizes)) & (sizes <= JUMP_NODES)
    useful &= np.bincount(jump, parent_counts(toggles)) > 1
    rows = useful[jump]
    place = (np.cumsum(useful)[jump[rows]] - 1, (np.arange(len(jump)) - starts[jump])[rows])
    sets = np.zeros((useful.sum(), JUMP_NODES, words), np.uint64)
    nodes = np.zeros(sets.shape[:2], np.int32)
    result = ModeJump(sizes[useful].astype(np.int32), nodes, sets, sets.copy())
    result.nodes[place], result.toggles[place] = node[rows], toggles[rows]
    result.pattern[place] = (before & toggles)[rows]
    return result


def _choose(
    new: ModeJump, old: ModeJump, previous: ModeJump, random: np.random.Generator
) -> ModeJump:
    """Distinct jumps, weighted by the root of how often they were found."""
    jumps = ModeJump(*map(np.concatenate, zip(new, old, strict=True)))
    if not len(jumps.size):
        return previous
    mixing = random.integers(2**63, size=jumps.toggles.shape[1:], dtype=np.uint64)
    salted = (jumps.toggles ^ (jumps.toggles >> np.uint64(32))) * (2 * mixing + np.uint64(1))
    fingerprint = (salted.sum(axis=2) * (2 * jumps.nodes.astype(np.uint64) + 1)).sum(axis=1)
    _, first, which = np.unique(fingerprint, return_index=True, return_inverse=True)
    share_of_old = SHARE_OF_OLD * max(1, len(new.size)) / max(1, len(old.size))
    found = np.bincount(which, np.where(np.arange(len(which)) < len(new.size), 1.0, share_of_old))
    weights = np.cumsum(np.sqrt(found / jumps.size[first]))
    sites = len(previous.size)
    chosen = first[np.searchsorted(weights, (np.arange(sites) + 0.5) * weights[-1] / sites)]
    return ModeJump(*(array[chosen] for array in jumps))
