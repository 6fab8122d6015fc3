"""During the warm-up, free chains from local optima with the better parts of other chains.

Chains borrow only within their island, so the islands stay independent, and the verdict compares
them.
"""

from typing import Any, NamedTuple

import numpy as np

from ngdag_jax.backend.arrays import namespace, repeated
from ngdag_jax.mcmc.adaptation.graphs import components

MARGIN = 8.0
SPREADS = 2.0


class Modes(NamedTuple):
    """Graphs, with each family's score and the entropy of its parents in the mode around it."""

    graphs: Any  # (graph, Q, words)
    scores: Any  # (graph, Q)
    entropies: Any  # (graph, Q)

    def take(self, which: Any) -> "Modes":
        return Modes(*(array[which] for array in self))


def decisive_gap(families: Any) -> Any:
    """The gap in log posterior beyond which the worse of two arrangements has no weight.

    Two draws from one mode differ too, the more so the more families they differ in.
    """
    return MARGIN + SPREADS * families**0.5


def borrow(own: Modes, donors: Modes) -> Modes:
    """Give each graph the parts in which its donor's mode has far more mass.

    A part is a strongly connected component of the two graphs' union. Any cycle would lie within
    one, so the result is a DAG. A mode's log mass is its typical score plus its entropy, so a
    broad mode is not given up for a narrow one that is only higher.
    """
    xp, total = namespace(own.scores), components(own.graphs | donors.graphs).total
    lead = total(donors.scores - own.scores) - total(own.entropies - donors.entropies).clip(0)
    taken = lead > decisive_gap(total((own.graphs != donors.graphs).any(axis=-1)))
    return Modes(
        xp.where(taken[..., None], donors.graphs, own.graphs),
        xp.where(taken, donors.scores, own.scores),
        xp.where(taken, donors.entropies, own.entropies),
    )


def island_spans(island: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each replica, the first of its island and their number."""
    return np.searchsorted(island, island), np.bincount(island)[island]


def best_of_island(scores: Any, island: np.ndarray) -> Any:
    """For each replica, its island's best one."""
    totals = scores.sum(axis=1)
    return (
        namespace(scores).where(island == np.arange(2)[:, None], totals, -np.inf).argmax(1)[island]
    )


def trailing_islands(graphs: np.ndarray, scores: np.ndarray, island: np.ndarray) -> np.ndarray:
    """The islands that lack a far better part which the other has found."""
    best, modes = np.unique(best_of_island(scores, island)), Modes(graphs, scores, 0 * scores)
    improved = borrow(modes.take(best), modes.take(best[::-1]))
    return np.flatnonzero((improved.graphs != graphs[best]).any(axis=(1, 2)))


def cross_over(modes: Modes, frequencies: Any, island: np.ndarray) -> Modes:
    """Rounds of borrowing at doubling distances within each island, and last from its best.

    The entropies come from (replica, target, source) frequencies, as if edges were independent.
    """
    xp, (first, count) = namespace(frequencies), island_spans(island)
    position, rounds = np.arange(len(island)) - first, int(count.max()).bit_length()

    def borrow_once(number: Any, modes: Modes) -> Modes:
        neighbour = first + (position + (1 << number)) % count
        donor = xp.where(number < rounds - 1, neighbour, best_of_island(modes.scores, island))
        return borrow(modes, modes.take(donor))

    held, lacked = frequencies.clip(1e-30), (1 - frequencies).clip(1e-30)
    terms = held * xp.log(held) + lacked * xp.log(lacked)
    return repeated(rounds, borrow_once, modes._replace(entropies=-terms.sum(axis=2, dtype=float)))
