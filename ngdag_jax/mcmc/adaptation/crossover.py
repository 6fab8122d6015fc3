"""During the warm-up, free chains from local optima with the better parts of other chains.

Chains borrow only within their island, so the islands stay independent, and the verdict compares
them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import entr

from ngdag_jax.backend.arrays import namespace
from ngdag_jax.core.packing import pad
from ngdag_jax.diagnostics.islands import islands
from ngdag_jax.mcmc.adaptation.components import edge_list, label_components
from ngdag_jax.mcmc.driver.plan import Plan

MARGIN = 8.0
SPREADS = 2.0

# From a (graph, Q) number for each family, to its sum over the part that the family is in.
PartSums = Callable[[Any], Any]


class Modes(NamedTuple):
    """Graphs, with each family's score and the entropy of its parents in the mode around it."""

    graphs: Any  # (graph, Q, words)
    scores: Any  # (graph, Q)
    entropies: Any  # (graph, Q)

    def take(self, which: Any) -> "Modes":
        return Modes(*(array[which] for array in self))


def family_entropies(frequencies: np.ndarray, size: int) -> np.ndarray:
    """From (graph, target, source) edge frequencies, as if the edges were independent."""
    graph, target, _ = unsure = np.nonzero((frequencies > 0) & (frequencies < 1))
    entropies = np.zeros(frequencies.shape[:2])
    np.add.at(entropies, (graph, target), entr(frequencies[unsure]) + entr(1 - frequencies[unsure]))
    return pad(entropies, len(frequencies), size)


def decisive_gap(families: Any) -> Any:
    """The gap in log posterior beyond which the worse of two arrangements has no weight.

    Two draws from one mode differ too, the more so the more families they differ in.
    """
    return MARGIN + SPREADS * families**0.5


def _sums_by_part(graphs: np.ndarray) -> PartSums:
    part = label_components(graphs.shape[:2], edge_list(graphs), "strong")
    return lambda by_family: np.bincount(part.ravel(), by_family.ravel())[part]


def borrow(
    own: Modes, donors: Modes, sums_by_part: Callable[[Any], PartSums] = _sums_by_part
) -> Modes:
    """Give each graph the parts in which its donor's mode has far more mass.

    A part is a strongly connected component of the two graphs' union. Any cycle would lie within
    one, so the result is a DAG. A mode's log mass is its typical score plus its entropy, so a
    broad mode is not given up for a narrow one that is only higher.
    """
    xp, total = namespace(own.scores), sums_by_part(own.graphs | donors.graphs)
    lead = total(donors.scores - own.scores) - total(own.entropies - donors.entropies).clip(0)
    taken = lead > decisive_gap(total((own.graphs != donors.graphs).any(axis=-1)))
    return Modes(
        xp.where(taken[..., None], donors.graphs, own.graphs),
        xp.where(taken, donors.scores, own.scores),
        xp.where(taken, donors.entropies, own.entropies),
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
