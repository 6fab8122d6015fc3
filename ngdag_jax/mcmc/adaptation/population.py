"""All the chains of one data set as the host holds them between chunks. It is never changed."""

from dataclasses import dataclass, replace
from typing import Annotated, Self

import numpy as np

from ngdag_jax.core.packing import pack, pad, padded_nodes, parent_counts
from ngdag_jax.core.problem import Problem
from ngdag_jax.diagnostics.islands import islands
from ngdag_jax.mcmc.adaptation.candidates import Merits
from ngdag_jax.mcmc.adaptation.schedule import Stage
from ngdag_jax.mcmc.adaptation.starts import random_graph
from ngdag_jax.mcmc.adaptation.tempering import Ladder
from ngdag_jax.mcmc.driver.plan import Plan
from ngdag_jax.mcmc.kernel.chunk import Batch, ChunkResult
from ngdag_jax.mcmc.kernel.move import Tables
from ngdag_jax.mcmc.kernel.moves.mode_jump import JumpTable, ModeJump
from ngdag_jax.mcmc.kernel.state import Chains, Target
from ngdag_jax.mcmc.kernel.stepping import Keys
from ngdag_jax.mcmc.sweeps.sweep import Sweep, unknowns_of
from ngdag_jax.models.node_model import node_model
from ngdag_jax.scoring.family import ScoreTerms, score_graphs, score_terms


@dataclass(frozen=True)
class Population:
    """The replicas are the chains, and any that only fill a batch."""

    problem: Problem
    terms: ScoreTerms
    step: int
    keys: Annotated[np.ndarray, "uint64", "batch replicas_per_batch+1"]  # the batch's is last
    graphs: Annotated[np.ndarray, "uint64", "replica Q words"]
    scores: Annotated[np.ndarray, "float64", "replica Q"]
    island: Annotated[np.ndarray, "int32", "replica"]  # 0 or 1
    sweep: Sweep | None = None  # with each replica's unknowns beside its graph
    ladder: Ladder | None = None

    @classmethod
    def start(cls, problem: Problem, plan: Plan) -> Self:
        """The first chain starts from the required edges, as the paper's does; others at random."""
        random, size = np.random.default_rng([plan.seed, 3]), padded_nodes(problem.nodes)
        starts = [problem.required]
        starts += [random_graph(problem, random) for _ in range(plan.replicas - 1)]
        graphs = np.array([pack(pad(graph, size, size)) for graph in starts])
        terms = node_model(problem).score_terms(min(plan.first_capacity, size))
        unscored = cls(problem, terms, 0, _keys(plan), graphs, np.zeros(0), islands_of(plan))
        if (unknowns := unknowns_of(problem)) is not None:
            state = unknowns.start(plan.replicas, _sweep_random(plan, 0))
            unscored = replace(unscored, sweep=Sweep.at(problem, unknowns, state))
        return unscored.with_graphs(graphs)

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

    def with_ladder(self, plan: Plan, chains: int) -> Self:
        """Evenly spaced ones of the first `chains` replicas go on, island by island."""
        island, source = islands_of(plan), np.zeros(plan.replicas, int)
        for number, own in enumerate(islands(chains)):
            places = np.flatnonzero(island == number)
            source[places] = own[np.arange(len(places)) * len(own) // len(places)]
        merits = Merits.of(self.problem, self.terms, self.graphs[:chains])
        graphs, scores = self.graphs[source], self.scores[source]
        fewer = replace(self, keys=_keys(plan), graphs=graphs, scores=scores, island=island)
        width = merits.first_width(plan.table_bytes)
        return replace(fewer, ladder=Ladder.start(self.problem, graphs, merits, width))

    def batches(self, stage: Stage, tables: Tables) -> list[Batch]:
        each = np.ones(size := self.keys.shape[1] - 1)
        tempering = stage.inverse_temperature * each, stage.edge_penalty * each
        graphs = self.graphs.reshape(-1, size, *self.graphs.shape[1:]).transpose(0, 2, 3, 1)
        scores = self.scores.reshape(len(graphs), size, -1).mT
        batches, ladder = [], self.ladder
        for number, keys in enumerate(self.keys):
            own = slice(number * size, (number + 1) * size)
            terms = self.sweep.terms(self.problem, self.terms, own) if self.sweep else self.terms
            batch = Batch(
                Target(terms, np.int32(self.problem.nodes), *tempering),
                _for_islands(tables, self.island[own]),
                Chains(graphs[number], scores[number]),
                Keys(keys[:-1], keys[-1]),
            )
            if ladder is not None:
                batch = batch._replace(design=ladder.design, rungs=ladder.of_replicas(own))
            batches.append(batch)
        return batches

    def advanced(self, results: list[ChunkResult], step: int) -> Self:
        """At the end of a chunk, or still at its start with twice the capacity.

        The chunk then runs again on the same random numbers, so the capacity leaves no trace.
        """
        if any(result.overflowed for result in results):
            return self.with_room_for(self.terms.capacity + 1)
        graphs = by_replica([result.chains.parents for result in results])
        scores = by_replica([result.chains.scores for result in results])
        rungs = [result.rungs for result in results if result.rungs is not None]
        ladder = self.ladder and self.ladder.advanced(rungs)
        return replace(self, step=step, graphs=graphs, scores=scores, ladder=ladder)


def _sweep_random(plan: Plan, step: int) -> np.random.Generator:
    return np.random.default_rng([plan.seed, 4, step])


def islands_of(plan: Plan) -> np.ndarray:
    """Each replica's island. Replicas that only fill a batch are on the second."""
    return (np.arange(plan.replicas) >= len(islands(plan.chains)[0])).astype(np.int32)


def _for_islands(tables: Tables, island: np.ndarray) -> Tables:
    """A batch gets the half of the jumps that its island learned, or some of each for both."""
    if "jump" in tables:
        start = island[0] * len(tables["jump"].size) // 2
        own = slice(start, start + len(tables["jump"].size) // 2)
        own = own if island[0] == island[-1] else slice(None, None, 2)
        jumps = ModeJump(*(array[own] for array in tables["jump"]))
        tables = tables | {"jump": JumpTable(jumps, island)}
    return tables


def _keys(plan: Plan) -> np.ndarray:
    count = plan.batches * (plan.batch_size + 1)
    return (
        np.random.SeedSequence(plan.seed).generate_state(count, np.uint64).reshape(plan.batches, -1)
    )


def by_replica(arrays: list[np.ndarray]) -> np.ndarray:
    """Join the batches' (..., replica) arrays into (replica, ...)."""
    return np.ascontiguousarray(np.concatenate([np.moveaxis(array, -1, 0) for array in arrays]))
