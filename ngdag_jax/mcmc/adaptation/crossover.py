"""During the warm-up, free chains from local optima with the better parts of other chains.

The chains form two islands that never borrow from each other. If the islands then agree, two
separate searches have found the same answer; if they do not, the diagnostics say so.
"""

import numpy as np

from ngdag_jax.mcmc.adaptation.components import edge_list, label_components
from ngdag_jax.mcmc.adaptation.population import Population
from ngdag_jax.model.scores.family import score_graphs

MARGIN = 8.0
SPREADS = 2.0


def decisive_gap(families: np.ndarray) -> np.ndarray:
    """The gap in log posterior beyond which the worse of two arrangements has no weight.

    Two draws from one mode differ too, the more so the more families they differ in.
    """
    return MARGIN + SPREADS * np.sqrt(families)


def islands(chains: int) -> list[np.ndarray]:
    return [island for island in np.array_split(np.arange(chains), 2) if len(island)]


def borrow(
    graphs: np.ndarray, scores: np.ndarray, donors: np.ndarray, donor_scores: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give each (Q, words) graph the parts in which its donor is far better.

    A part is a strongly connected component of the two graphs' union. Any cycle would lie within
    one, so the result is a DAG.
    """
    part = label_components(scores.shape, edge_list(graphs | donors), "strong")
    gain = np.bincount(part.ravel(), (donor_scores - scores).ravel())
    differing = np.bincount(part.ravel(), (graphs != donors).any(axis=-1).ravel())
    taken = (gain > decisive_gap(differing))[part]
    return np.where(taken[..., None], donors, graphs), np.where(taken, donor_scores, scores)


def best_of_islands(population: Population, chains: int) -> list[int]:
    totals = population.scores.sum(axis=1)
    return [island[totals[island].argmax()] for island in islands(chains)]


def islands_differ(population: Population, chains: int) -> bool:
    """Whether one island has found a far better part than the other."""
    best = best_of_islands(population, chains)
    graphs, scores = population.graphs[best], population.scores[best]
    return bool((borrow(graphs, scores, graphs[::-1], scores[::-1])[0] != graphs).any())


def cross_over(
    population: Population, chains: int, elites: np.ndarray, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Rounds of borrowing, enough for a good part to reach every chain of its island.

    `elites` has a graph for each island from an earlier warm-up, or is empty.
    """
    graphs, scores = population.graphs.copy(), population.scores.copy()
    groups = islands(chains)
    if len(elites):
        firsts = [island[0] for island in groups]
        inherited = score_graphs(population.terms, elites)
        graphs[firsts], scores[firsts] = borrow(graphs[firsts], scores[firsts], elites, inherited)
    donor = np.arange(len(graphs))
    for left in reversed(range(len(groups[0]).bit_length() + 1)):
        for island in groups:
            best = island[scores[island].sum(axis=1).argmax()]
            donor[island] = random.permutation(island) if left else best
        graphs, scores = borrow(graphs, scores, graphs[donor], scores[donor])
    return graphs, scores
