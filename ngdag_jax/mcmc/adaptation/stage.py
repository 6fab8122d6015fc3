"""What is learned at the end of a warm-up's stage. It runs in NumPy, and within `bulk`'s programs.

So its arrays are padded, no shape depends on a value, and a choice is made by `when`.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np

from ngdag_jax.backend.arrays import namespace, when
from ngdag_jax.core.packing import pack_rows, pad, padded_nodes
from ngdag_jax.core.problem import Problem
from ngdag_jax.mcmc.adaptation.crossover import Modes, cross_over
from ngdag_jax.mcmc.adaptation.graphs import Place, ancestors, score_graphs, set_sizes, unpacked
from ngdag_jax.mcmc.adaptation.mode_jumps import learn_jumps, no_jumps
from ngdag_jax.mcmc.adaptation.schedule import Stage
from ngdag_jax.mcmc.kernel.move import EdgeStatistics, Tables
from ngdag_jax.mcmc.kernel.moves import MOVES
from ngdag_jax.mcmc.kernel.randomness import Random
from ngdag_jax.scoring.empirical_bayes import em_step
from ngdag_jax.scoring.family import ScoreTerms
from ngdag_jax.scoring.rescaling import Rate

MEMORY = 0.5  # the weight of all earlier stages against the last
HOTTEST_FOR_RATE = 0.4
FAMILIES_FOR_RATE = 4096  # about so many give the rate to 1%
INCLUSIONS_PER_NODE = 2.0
TOGGLES_AT_ONCE = 256


class Proposals(NamedTuple):
    """The moves' tables, and what recent stages have seen."""

    nodes: Annotated[Any, "int32", ""]
    free: Annotated[Any, "bool", "target source"]  # neither forbidden nor required
    frequencies: Annotated[Any, "float32", "target source"]
    inclusion: Annotated[Any, "float32", "target source"]  # an absent edge's chance to join
    tables: Tables

    @classmethod
    def start(cls, problem: Problem, sampler: str, random: Random) -> "Proposals":
        size = padded_nodes(problem.nodes)
        free = pad(np.isfinite(problem.edge_log_odds.T) & ~problem.required.T, size, size)
        zeros, jumps = np.zeros((size, size), np.float32), no_jumps(*pack_rows(free).shape)
        unseen = cls(np.int32(problem.nodes), free, zeros, zeros, {"jump": jumps})
        return unseen._replace(tables=unseen._tables(sampler, random))

    def adapted(self, frequencies: Any, inclusion: Any, memory: Any, random: Random) -> "Proposals":
        """To (target, source) frequencies of edges, and chances that they join."""
        inclusion = inclusion * self.free
        inclusion /= (inclusion.sum(axis=1, keepdims=True) / INCLUSIONS_PER_NODE).clip(1)
        recent = self._replace(
            frequencies=(memory * self.frequencies + (1 - memory) * frequencies).astype(np.float32),
            inclusion=(memory * self.inclusion + (1 - memory) * inclusion).astype(np.float32),
        )
        return recent._replace(tables=self.tables | recent._tables("fast", random))

    def _tables(self, sampler: str, random: Random) -> Tables:
        jumps = self.tables["jump"]
        seen = EdgeStatistics(self.nodes, self.frequencies, self.inclusion, self.free, jumps)
        return {move.name: move.adapt(seen, random) for move in MOVES[sampler]}


class StageEnd(NamedTuple):
    """Where a stage has left the replicas."""

    number: Any
    finished: Stage
    coming: Stage
    graphs: Annotated[Any, "uint64", "replica Q words"]
    scores: Annotated[Any, "float64", "replica Q"]
    counts: Annotated[Any, "int", "replica target source"]
    counted: int
    island: Annotated[np.ndarray, "int32", "replica"]


def end_stage(
    place: Place, terms: ScoreTerms, proposals: Proposals, end: StageEnd, random: Random
) -> tuple[Proposals, Modes]:
    """New jumps and proposal tables, and the replicas after any crossover."""
    finished, size = end.finished, end.graphs.shape[1]
    frequencies = (end.counts + unpacked(end.graphs, size)).astype(np.float32) / (end.counted + 1)
    modes, for_jumps = Modes(end.graphs, end.scores, 0 * end.scores), random.spawn(1)[0]
    jumps = when(
        finished.learns_jumps,
        lambda known: learn_jumps(place, terms, modes, frequencies, end.island, known, for_jumps),
        proposals.tables["jump"],
    )
    graph = end.graphs[end.number % len(end.graphs)]
    inclusion = inclusion_probabilities(place, terms, graph, end.coming)
    # The graphs of the first hot stages are next to random, and are forgotten.
    memory = MEMORY * ((end.number >= 2) | (finished.inverse_temperature >= HOTTEST_FOR_RATE))
    proposals = proposals._replace(tables=proposals.tables | {"jump": jumps})
    proposals = proposals.adapted(frequencies.mean(axis=0), inclusion, memory, random)
    modes = when(finished.crosses_over, lambda own: cross_over(own, frequencies, end.island), modes)
    return proposals, modes


def inclusion_probabilities(place: Place, terms: ScoreTerms, graph: Any, stage: Stage) -> Any:
    """(target, source): how likely each absent edge is to join one packed graph.

    This lets the tables hold an edge that no chain has tried, which uniform pairs find too slowly
    among hundreds of variables.
    """
    xp, (gains, is_below) = namespace(graph), edge_gains(place, terms, graph)
    log_odds = stage.inverse_temperature * gains - stage.edge_penalty
    chances = 1 / (1 + xp.exp(-log_odds.clip(-700)))
    return xp.where(unpacked(graph, len(graph)) | is_below, 0.0, chances)


def edge_gains(place: Place, terms: ScoreTerms, graph: Any) -> tuple[Any, Any]:
    """(target, source): the score with each edge less that without, and if it closes a cycle."""
    xp, size = namespace(graph), len(graph)
    toggles = pack_rows(np.eye(size + 1, size, dtype=bool))  # the last changes nothing
    pieces = np.array_split(toggles, -(-size // TOGGLES_AT_ONCE))
    scores = xp.concatenate([score_graphs(place, terms, graph ^ some[:, None]) for some in pieces])
    changes = (scores[:-1] - scores[-1]).T
    is_below = unpacked(ancestors(graph[None])[0], size).T
    return xp.where(unpacked(graph, size), -changes, changes), is_below


def improved_rate(place: Place, rate: Rate, nudged: ScoreTerms, graphs: Any, scores: Any) -> Any:
    """One EM step from draws at `rate`, their mean log posterior, and the terms `LOG_STEP` above.

    Given a graph and its parameters, the log prior is a log u - b u plus a constant. Here a
    follows from the graph, and the mean of b from the slope of the score.
    """
    edges = (set_sizes(graphs) * (nudged.local.statistics.half_rows > 0)).sum() / len(graphs)
    rise = score_graphs(place, nudged, graphs).sum(axis=1).mean() - scores
    value = em_step(rate.value, rate.exponents[0] + rate.exponents[1] * edges, rise)
    xp, value = namespace(graphs), value.clip(*rate.bounds)
    # Three digits let a user repeat the fit by passing the rate that was reported.
    unit = 10 ** (xp.floor(xp.log10(value)) - 2)
    return (xp.round(value / unit) * unit).clip(*rate.bounds)
