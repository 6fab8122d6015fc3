"""Learning the jump move's patches from the lasting differences between chains."""

import numpy as np

from ngdag_jax.core.packing import WORD_BITS
from ngdag_jax.mcmc.adaptation.components import edge_list, label_pieces
from ngdag_jax.mcmc.adaptation.crossover import hopeless_gap
from ngdag_jax.mcmc.adaptation.families import parent_counts
from ngdag_jax.mcmc.adaptation.population import Population
from ngdag_jax.mcmc.kernel.proposals import PATCH_NODES, Patch
from ngdag_jax.model.scores.family import score_packed

PATCHES_PER_NODE = 16
MAX_PATCHES = 2048
PARTNERS = 6
LASTING = 0.5  # the least gap between two chains' frequencies of an edge over a stage


def no_patches(size: int, words: int) -> Patch:
    cards = min(MAX_PATCHES, PATCHES_PER_NODE * size)
    sets = np.zeros((cards, PATCH_NODES, words), np.uint64)
    return Patch(np.zeros(cards, np.int32), np.zeros((cards, PATCH_NODES), np.int32), sets, sets)


def learn_patches(
    population: Population,
    frequencies: np.ndarray,
    deck: Patch,
    places: slice,
    random: np.random.Generator,
) -> Patch:
    """Deal these places of the deck again, by (chain, target, source) edge frequencies."""
    graphs, known = population.graphs, Patch(*(array[places] for array in deck))
    own = np.tile(np.arange(len(graphs)), PARTNERS)
    partner = random.integers(len(graphs), size=len(own))
    pair, target, source = edge_list(graphs[own] ^ graphs[partner])
    along = frequencies[own[pair], target, source] - frequencies[partner[pair], target, source]
    against = frequencies[own[pair], source, target] - frequencies[partner[pair], source, target]
    lasting = np.abs([along, against, along + against]).max(axis=0) > LASTING
    edges = pair[lasting], target[lasting], source[lasting]

    # Edges may need to change together if they meet at all, or only if they turn each other.
    shape = (len(own), graphs.shape[1])
    turned = np.isin(
        np.ravel_multi_index(edges, (*shape, shape[1])),
        np.ravel_multi_index((edges[0], edges[2], edges[1]), (*shape, shape[1])),
    )
    pieces = [
        label_pieces(shape, (edges[0][links], edges[1][links], edges[2][links]), "weak")
        for links in (slice(None), turned)
    ]
    found = [_patches(population, own, edges, piece) for piece in pieces]
    old = Patch(*(array[known.size > 0] for array in known))
    dealt = _deal(Patch(*map(np.concatenate, zip(*found, strict=True))), old, known, random)
    deck = Patch(*(array.copy() for array in deck))
    for array, cards in zip(deck, dealt, strict=True):
        array[places] = cards
    return deck


def _patches(
    population: Population,
    own: np.ndarray,
    edges: tuple[np.ndarray, np.ndarray, np.ndarray],
    piece: np.ndarray,
) -> Patch:
    """One patch for each piece, if it fits and hardly changes the score of the chain it is from."""
    pair, target, source = edges
    size, words = population.graphs.shape[1:]
    family, first, in_family = np.unique(
        piece[pair, target].astype(np.int64) * size + target, return_index=True, return_inverse=True
    )
    toggles = np.zeros((len(family), words), np.uint64)
    bits = np.uint64(1) << (source % WORD_BITS).astype(np.uint64)
    np.bitwise_or.at(toggles, (in_family, source // WORD_BITS), bits)
    chain, node = own[pair[first]], target[first]
    before = population.graphs[chain, node]
    fits = parent_counts(before ^ toggles) <= population.padding
    after = score_packed(population.terms, node, np.where(fits[:, None], before ^ toggles, 0))
    gain = np.where(fits, after - population.scores[chain, node], -np.inf)

    _, starts, patch, sizes = np.unique(family // size, True, True, True)
    # Across a larger gap a jump would only drain one island into the other, and hide the split.
    useful = (np.abs(np.bincount(patch, gain)) <= hopeless_gap(sizes)) & (sizes <= PATCH_NODES)
    useful &= np.bincount(patch, parent_counts(toggles)) > 1
    rows = useful[patch]
    place = (np.cumsum(useful)[patch[rows]] - 1, (np.arange(len(patch)) - starts[patch])[rows])
    sets = np.zeros((useful.sum(), PATCH_NODES, words), np.uint64)
    nodes = np.zeros(sets.shape[:2], np.int32)
    result = Patch(sizes[useful].astype(np.int32), nodes, sets, sets.copy())
    result.nodes[place], result.toggles[place] = node[rows], toggles[rows]
    result.pattern[place] = (before & toggles)[rows]
    return result


def _deal(new: Patch, old: Patch, previous: Patch, random: np.random.Generator) -> Patch:
    """Distinct patches, weighted by the root of how often they were found, and against size."""
    patches = Patch(*map(np.concatenate, zip(new, old, strict=True)))
    if not len(patches.size):
        return previous
    mixing = random.integers(2**63, size=patches.toggles.shape[1:], dtype=np.uint64)
    salted = (patches.toggles ^ (patches.toggles >> np.uint64(32))) * (2 * mixing + np.uint64(1))
    fingerprint = (salted.sum(axis=2) * (2 * patches.nodes.astype(np.uint64) + 1)).sum(axis=1)
    _, first, which = np.unique(fingerprint, return_index=True, return_inverse=True)
    share_of_old = 0.3 * max(1, len(new.size)) / max(1, len(old.size))
    found = np.bincount(which, np.where(np.arange(len(which)) < len(new.size), 1.0, share_of_old))
    weights = np.cumsum(np.sqrt(found / patches.size[first]))
    cards = len(previous.size)
    chosen = first[np.searchsorted(weights, (np.arange(cards) + 0.5) * weights[-1] / cards)]
    return Patch(*(array[chosen] for array in patches))
