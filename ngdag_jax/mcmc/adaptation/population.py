"""All the chains of one data set as the host holds them between chunks. It is never changed."""

from dataclasses import dataclass, replace
from typing import Annotated, Self

import numpy as np

from ngdag_jax.core.packing import pack, pad, padded_nodes, parent_counts
from ngdag_jax.core.problem import Problem
from ngdag_jax.diagnostics.islands import islands
from ngdag_jax.mcmc.adaptation import tempering
from ngdag_jax.mcmc.adaptation.schedule import Stage
from ngdag_jax.mcmc.adaptation.starts import random_graph
from ngdag_jax.mcmc.driver.plan import Plan
from ngdag_jax.mcmc.kernel.chunk import Batch, ChunkResult
from ngdag_jax.mcmc.kernel.move import Tables
from ngdag_jax.mcmc.kernel.moves.exchange import partners
from ngdag_jax.mcmc.kernel.moves.mode_jump import JumpTable, ModeJump
from ngdag_jax.mcmc.kernel.moves.relabel import near_copies
from ngdag_jax.mcmc.kernel.state import Chains, Target
from ngdag_jax.mcmc.kernel.stepping import Keys
from ngdag_jax.mcmc.sweeps.sweep import Sweep, unknowns_of
from ngdag_jax.models.node_model import node_model
from ngdag_jax.scoring.family import ScoreTerms, score_graphs, score_terms


@dataclass(frozen=True)
class Population:
    """A replica is a chain at one rung of the ladder. Each chain's rungs lie side by side."""

    problem: Problem
    terms: ScoreTerms
    step: int
    keys: Annotated[np.ndarray, "uint64", "batch replicas_per_batch+1"]  # the batch's is last
    graphs: Annotated[np.ndarray, "uint64", "replica Q words"]
    scores: Annotated[np.ndarray, "float64", "replica Q"]
    ladder: Annotated[np.ndarray, "float64", "rung"]  # inverse temperatures, from 1 down
    island: Annotated[np.ndarray, "int32", "replica"]  # 0 or 1
    sweep: Sweep | None = None  # with each replica's unknowns beside its graph

    @classmethod
    def start(cls, problem: Problem, plan: Plan) -> Self:
        """The first chain starts from the required edges, as the paper's does; others at random."""
        random, size = np.random.default_rng([plan.seed, 3]), padded_nodes(problem.nodes)
        starts = [problem.required]
        starts += [random_graph(problem, random) for _ in range(plan.replicas - 1)]
        graphs = np.array([pack(pad(graph, size, size)) for graph in starts])
        terms = node_model(problem).score_terms(min(plan.first_capacity, size))
        ladder = tempering.first_ladder(plan.rungs)
        unscored = cls(
            problem, terms, 0, _keys(plan), graphs, np.zeros(0), ladder, islands_of(plan)
        )
        if (unknowns := unknowns_of(problem)) is not None:
            state = unknowns.start(plan.replicas, _sweep_random(plan, 0))
            unscored = replace(unscored, sweep=Sweep.at(problem, unknowns, state))
        return unscored.with_graphs(graphs)

    @property
    def cold(self) -> slice:
        """The replicas whose target is the posterior."""
        return slice(None, None, len(self.ladder))

    def with_room_for(self, parents: int) -> Self:
        capacity = self.terms.capacity
        if parents <= capacity:
            return self
        while capacity < parents:
            capacity *= 2
        terms = score_terms(self.problem, capacity)._replace(by_table=self.terms.by_table)
        return replace(self, terms=terms)

    def with_graphs(self, graphs: np.ndarray) -> Self:
        roomy = self.with_room_for(int(parent_counts(graphs).max()))
        return replace(roomy, graphs=graphs, scores=score_graphs(roomy.terms, graphs))

    def with_problem(self, problem: Problem) -> Self:
        terms = node_model(problem).score_terms(self.terms.capacity)
        sweep = self.sweep and self.sweep.at_rate(problem)
        return replace(self, problem=problem, terms=terms, sweep=sweep).with_graphs(self.graphs)

    def with_common_statistics(self) -> Self:
        """From the replicas' own, so that the warm-up can learn the rate and the proposals."""
        if self.sweep is None:
            return self
        gram = self.sweep.unknowns.common_gram(self.problem, self.sweep.sufficient)
        return self.with_problem(replace(self.problem, gram=gram))

    @property
    def next_sweep(self) -> int | None:
        """The step after which it is due."""
        if self.sweep is None:
            return None
        period = self.sweep.unknowns.steps_per_node * self.problem.nodes
        return self.step + period - self.step % period

    def swept(self, plan: Plan) -> Self:
        assert self.sweep is not None
        random = _sweep_random(plan, self.step)
        return replace(self, sweep=self.sweep.applied(self.problem, self.graphs, random))

    def rearranged(self, plan: Plan, chains: int) -> Self:
        """For a new ladder. The first `chains` cold replicas fill it in order, island by island."""
        island = islands_of(plan)
        source = np.zeros(plan.replicas, int)
        for number, own in enumerate(islands(chains)):
            places = np.flatnonzero(island == number)
            source[places] = own[np.arange(len(places)) * len(own) // len(places)] * len(
                self.ladder
            )
        ladder = self.ladder
        if plan.rungs != len(ladder):
            ladder = tempering.first_ladder(plan.rungs)
        graphs, scores = self.graphs[source], self.scores[source]
        rearranged = replace(self, graphs=graphs, scores=scores, ladder=ladder)
        return replace(rearranged, keys=_keys(plan), island=island)

    def batches(self, stage: Stage, tables: Tables) -> list[Batch]:
        size, rungs = self.keys.shape[1] - 1, 1 if stage.climbs else len(self.ladder)
        ladder = np.tile(self.ladder[:rungs], size // rungs)
        penalties = stage.edge_penalty + tempering.edge_penalties(self.problem, ladder)
        nodes = np.int32(self.problem.nodes)
        target = Target(self.terms, nodes, stage.inverse_temperature * ladder, penalties)
        if "block" in tables:  # a run without a ladder does not compile either move
            tables = tables | {"exchange": partners(size, rungs)}
        if "edge" in tables and (pairs := near_copies(self.problem)) is not None:
            tables = tables | {"relabel": pairs}
        graphs = self.graphs.reshape(-1, size, *self.graphs.shape[1:]).transpose(0, 2, 3, 1)
        scores = self.scores.reshape(len(graphs), size, -1).mT
        return [
            Batch(
                target._replace(terms=self._terms_of(slice(batch * size, (batch + 1) * size))),
                _for_islands(tables, self.island.reshape(-1, size)[batch]),
                Chains(graphs[batch], scores[batch]),
                Keys(keys[:-1], keys[-1]),
            )
            for batch, keys in enumerate(self.keys)
        ]

    def advanced(self, results: list[ChunkResult], step: int) -> Self:
        """At the end of a chunk, or still at its start with twice the capacity.

        The chunk then runs again on the same random numbers, so the capacity leaves no trace.
        """
        if any(result.overflowed for result in results):
            return self.with_room_for(self.terms.capacity + 1)
        graphs = by_replica([result.chains.parents for result in results])
        scores = by_replica([result.chains.scores for result in results])
        return replace(self, step=step, graphs=graphs, scores=scores)

    def _terms_of(self, replicas: slice) -> ScoreTerms:
        return self.sweep.terms(self.problem, self.terms, replicas) if self.sweep else self.terms


def _sweep_random(plan: Plan, step: int) -> np.random.Generator:
    return np.random.default_rng([plan.seed, 4, step])


def islands_of(plan: Plan) -> np.ndarray:
    """Each replica's island. Replicas that only fill a batch are on the second."""
    return (np.arange(plan.replicas) >= len(islands(plan.chains)[0]) * plan.rungs).astype(np.int32)


def _for_islands(tables: Tables, island: np.ndarray) -> Tables:
    """A batch gets the half of the jumps that its island learned, or some of each for both."""
    if "jump" in tables:
        start = island[0] * len(tables["jump"].size) // 2
        own = slice(start, start + len(tables["jump"].size) // 2)
        own = own if island[0] == island[-1] else slice(None, None, 2)
        jumps = ModeJump(*(array[own] for array in tables["jump"]))
        tables = tables | {"jump": JumpTable(jumps, island)}
    if "block" in tables:
        tables = tables | {"block": tables["block"]._replace(island=island)}
    return tables


def _keys(plan: Plan) -> np.ndarray:
    count = plan.batches * (plan.batch_size + 1)
    return (
        np.random.SeedSequence(plan.seed).generate_state(count, np.uint64).reshape(plan.batches, -1)
    )


def by_replica(arrays: list[np.ndarray], chosen: slice = slice(None)) -> np.ndarray:
    """Join the batches' (..., replica) arrays, or the chosen part of each, into (replica, ...)."""
    axes = (-1, *range(arrays[0].ndim - 1))
    return np.ascontiguousarray(np.concatenate([array.transpose(axes)[chosen] for array in arrays]))
