"""Learning the table of the block move: groups of entangled nodes, and their best arrangements.

Each island lists what its own replicas have seen, so neither leads the other to a mode.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.special import softmax

from ngdag_jax.core.packing import pad, unpack_rows
from ngdag_jax.mcmc.kernel.moves.block import (
    BLOCK_NODES,
    Arrangements,
    BlockTable,
    NodeBlock,
    bucket,
    digest,
)
from ngdag_jax.scoring.family import ScoreTerms, score_packed

LISTED_WORDS = 2**13  # arrangements, times the words of a family
BUCKETS_PER_ARRANGEMENT = 16
SITES = 64
FREQUENCIES = (0.02, 0.1, 0.3)  # the edges that are more frequent than each tie nodes into blocks
FEWEST_NODES = 3
LEAST_COVERAGE = 0.005
LEAST_WEIGHT = 1e-7
GRAPHS_FOR_BLOCKS = 512


class _Listing(NamedTuple):
    island: int
    nodes: np.ndarray
    families: np.ndarray  # (arrangement, BLOCK_NODES, words), the likeliest first
    chances: np.ndarray  # about each one's posterior probability


def no_blocks(words: int) -> BlockTable:
    return _table([], words)


def learn_blocks(terms: ScoreTerms, draws_by_island: list[np.ndarray]) -> BlockTable:
    """From each island's (replica, draw, Q, words) graphs."""
    listings = [
        listing
        for island, draws in enumerate(draws_by_island)
        for nodes in _blocks(draws)
        if (listing := _listing(terms, island, nodes, draws)) is not None
    ]
    return _table(listings, draws_by_island[0].shape[-1])


def _blocks(draws: np.ndarray) -> Iterator[np.ndarray]:
    """Nodes whose order is in doubt lie on common cycles of the frequent edges."""
    graphs = draws.reshape(-1, *draws.shape[2:])
    if not len(graphs) or draws.shape[1] < 2:
        return
    some = graphs[:: -(-len(graphs) // GRAPHS_FOR_BLOCKS)]
    frequencies, found = unpack_rows(some, graphs.shape[1]).mean(axis=0), set()
    for least in FREQUENCIES:
        labels = connected_components(frequencies > least, connection="strong")[1]
        found |= {tuple(np.flatnonzero(labels == label)) for label in np.unique(labels)}
    yield from (np.array(own) for own in sorted(found) if FEWEST_NODES <= len(own) <= BLOCK_NODES)


def _listing(
    terms: ScoreTerms, island: int, nodes: np.ndarray, draws: np.ndarray
) -> _Listing | None:
    """None if the arrangements are so many that the chains seldom hold one again."""
    words = draws.shape[-1]
    seen = draws[..., nodes, :].reshape(-1, len(nodes), words)
    hashes = digest(seen.transpose(1, 2, 0)).reshape(draws.shape[:2])
    half = hashes.shape[1] // 2
    coverage = np.isin(hashes[:, half:], hashes[:, :half]).mean()
    if coverage < LEAST_COVERAGE:
        return None
    families = seen[np.unique(hashes, return_index=True)[1]]
    scores = score_packed(terms, np.tile(nodes, len(families)), families.reshape(-1, words))
    chances = coverage * softmax(scores.reshape(len(families), -1).sum(axis=1))
    best = np.argsort(-chances, kind="stable")[:LISTED_WORDS]
    families = pad(families[best], len(best), BLOCK_NODES, words)
    return _Listing(island, nodes, families, chances[best])


def _table(listings: list[_Listing], words: int) -> BlockTable:
    room = LISTED_WORDS >> (words - 1).bit_length()
    chances = np.sort(np.concatenate([np.zeros(room + 1), *(own.chances for own in listings)]))
    least = max(chances[-room - 1], LEAST_WEIGHT)
    families, weights = np.zeros((room, BLOCK_NODES, words), np.uint64), np.zeros(room)
    buckets, first = np.zeros(room, np.int32), np.int32(0)
    blocks: list[tuple] = []
    by_hash = np.zeros(BUCKETS_PER_ARRANGEMENT * room, np.int16)
    for island, nodes, own, chances in listings:
        if (count := np.int32(np.count_nonzero(chances > least))) > 1:
            place = slice(first, first + count)
            families[place], weights[place] = own[:count], chances[:count]
            buckets[place] = bucket(own[:count].transpose(1, 2, 0), first, len(by_hash))
            blocks.append((len(nodes), pad(nodes, BLOCK_NODES), first, first + count - 1, island))
            first += count
    # Of those with one hash only the likeliest can be found, so no other may be proposed.
    by_weight = np.argsort(-weights[:first], kind="stable")
    taken, winner = np.unique(buckets[by_weight], return_index=True)
    by_hash[taken] = by_weight[winner]
    weights[by_hash[buckets] != np.arange(room)] = 0
    blocks = sorted(blocks, key=lambda block: -block[0])[:SITES] or [
        (0, [0] * BLOCK_NODES, 0, 0, 0)
    ]
    sites = (blocks[site % len(blocks)] for site in range(SITES))
    return BlockTable(
        NodeBlock(*(np.array(column, np.int32) for column in zip(*sites, strict=True))),
        Arrangements(families, np.append(0, np.cumsum(weights)), by_hash),
    )
