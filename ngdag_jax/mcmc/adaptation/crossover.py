"""During the warm-up, free chains from local optima with the better parts of other chains.

Chains borrow only within their island, so the islands stay independent, and the verdict compares
them.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import entr

from ngdag_jax.core.packing import pad
from ngdag_jax.diagnostics.islands import islands
from ngdag_jax.mcmc.adaptation.components import edge_list, label_components
from ngdag_jax.mcmc.driver.plan import Plan

MARGIN = 8.0
SPREADS = 2.0


class Modes(NamedTuple):
    """Graphs, with each family's score and the entropy of its parents in the mode around it."""

    graphs: np.ndarray  # (graph, Q, words)
    scores: np.ndarray  # (graph, Q)
    entropies: np.ndarray  # (graph, Q)

    def take(self, which: np.ndarray | list[int]) -> "Modes":
        return Modes(*(array[which] for array in self))


def family_entropies(frequencies: np.ndarray, size: int) -> np.ndarray:
    """From (graph, target, source) edge frequencies, as if the edges were independent."""
    graph, target, _ = unsure = np.nonzero((frequencies > 0) & (frequencies < 1))
    entropies = np.zeros(frequencies.shape[:2])
    np.add.at(entropies, (graph, target), entr(frequencies[unsure]) + entr(1 - frequencies[unsure]))
    return pad(entropies, len(frequencies), size)


def decisive_gap(families: np.ndarray) -> np.ndarray:
    """The gap in log posterior beyond which the worse of two arrangements has no weight.

    Two draws from one mode differ too, the more so the more families they differ in.
    """
    return MARGIN + SPREADS * np.sqrt(families)


def borrow(own: Modes, donors: Modes) -> Modes:
    """Give each graph the parts in which its donor's mode has far more mass.

    A part is a strongly connected component of the two graphs' union. Any cycle would lie within
    one, so the result is a DAG. A mode's log mass is its typical score plus its entropy, so a
    broad mode is not given up for a narrow one that is only higher.
    """
    part = label_components(own.scores.shape, edge_list(own.graphs | donors.graphs), "strong")

    def total(by_family: np.ndarray) -> np.ndarray:
        return np.bincount(part.ravel(), by_family.ravel())

    lead = total(donors.scores - own.scores) - np.maximum(
        total(own.entropies - donors.entropies), 0
    )
    taken = (lead > decisive_gap(total((own.graphs != donors.graphs).any(axis=-1))))[part]
    return Modes(
        np.where(taken[..., None], donors.graphs, own.graphs),
        np.where(taken, donors.scores, own.scores),
        np.where(taken, donors.entropies, own.entropies),
    )


def island_replicas(plan: Plan) -> list[np.ndarray]:
    rungs = np.arange(plan.rungs)
    return [(island[:, None] * plan.rungs + rungs).ravel() for island in islands(plan.chains)]


def trailing_islands(graphs: np.ndarray, scores: np.ndarray, plan: Plan) -> np.ndarray:
    """The islands that lack a far better part which another has found."""
    totals = scores.sum(axis=1)
    best = [island[totals[island].argmax()] for island in island_replicas(plan)]
    modes = Modes(graphs, scores, np.zeros_like(scores))
    improved = borrow(modes.take(best), modes.take(best[::-1]))
    return np.flatnonzero((improved.graphs != graphs[best]).any(axis=(1, 2)))


def cross_over(modes: Modes, plan: Plan, random: np.random.Generator) -> Modes:
    """Rounds of borrowing, enough for a good part to reach every replica of its island."""
    groups, donor = island_replicas(plan), np.arange(len(modes.graphs))
    for left in reversed(range(len(groups[0]).bit_length() + 1)):
        for island in groups:
            best = island[modes.scores[island].sum(axis=1).argmax()]
            donor[island] = random.permutation(island) if left else best
        modes = borrow(modes, modes.take(donor))
    return modes
