"""All the chains of one data set as the host holds them between chunks."""

from dataclasses import dataclass, field

import numpy as np

from ngdag_jax.core.packing import pack, padded_nodes, parent_counts
from ngdag_jax.core.problem import Problem
from ngdag_jax.mcmc.adaptation import tempering
from ngdag_jax.mcmc.adaptation.schedule import Stage
from ngdag_jax.mcmc.driver.plan import Plan
from ngdag_jax.mcmc.kernel.chunk import Batch, ChunkResult
from ngdag_jax.mcmc.kernel.move import Tables
from ngdag_jax.mcmc.kernel.state import Chains, Target
from ngdag_jax.mcmc.kernel.stepping import Keys
from ngdag_jax.model.scores.family import ScoreTerms, score_graphs, score_terms

FIRST_CAPACITY = 24
RUNG_KEY_OFFSET = 0x2545F4914F6CDD1  # odd and arbitrary: each rung gets streams of its own


@dataclass
class Population:
    problem: Problem
    capacity: int
    step: int
    keys: np.ndarray  # (batches, chains_per_batch + 1) uint64: one for each chain, then the batch's
    rung_graphs: np.ndarray  # (rung, chain, Q, words); one rung unless there is a ladder
    rung_scores: np.ndarray  # (rung, chain, Q)
    terms: ScoreTerms = field(init=False, repr=False)

    def __post_init__(self) -> None:
        self.terms = score_terms(self.problem, self.capacity)

    @classmethod
    def start(cls, problem: Problem, plan: Plan) -> "Population":
        """Every chain at the graph of the required edges."""
        size = padded_nodes(problem.nodes)
        graph = pack(np.pad(problem.required, (0, size - problem.nodes)))
        capacity = min(FIRST_CAPACITY, size)
        while capacity < parent_counts(graph).max():
            capacity *= 2
        keys = np.random.SeedSequence(plan.seed).generate_state(
            plan.batches * (plan.chains_per_batch + 1), np.uint64
        )
        graphs = np.tile(graph, (1, plan.batches * plan.chains_per_batch, 1, 1))
        return cls.holding(problem, capacity, keys.reshape(plan.batches, -1), graphs)

    @classmethod
    def holding(
        cls, problem: Problem, capacity: int, keys: np.ndarray, rung_graphs: np.ndarray
    ) -> "Population":
        population = cls(problem, capacity, 0, keys, rung_graphs, np.zeros(0))
        population._rescore()
        return population

    @property
    def graphs(self) -> np.ndarray:
        return self.rung_graphs[0]

    @property
    def scores(self) -> np.ndarray:
        return self.rung_scores[0]

    @property
    def exchange_every(self) -> int | None:
        has_ladder = len(self.rung_graphs) > 1
        return tempering.EXCHANGE_STEPS_PER_NODE * self.problem.nodes if has_ladder else None

    def replace_chains(self, graphs: np.ndarray, scores: np.ndarray) -> None:
        self.rung_graphs = np.concatenate([graphs[None], self.rung_graphs[1:]])
        self.rung_scores = np.concatenate([scores[None], self.rung_scores[1:]])

    def resize_ladder(self, flatter_rungs: int) -> None:
        """Drop flatter rungs, or add copies of the flattest."""
        rungs = np.minimum(np.arange(flatter_rungs + 1), len(self.rung_graphs) - 1)
        self.rung_graphs, self.rung_scores = self.rung_graphs[rungs], self.rung_scores[rungs]

    def change_problem(self, problem: Problem) -> None:
        self.problem, self.terms = problem, score_terms(problem, self.capacity)
        self._rescore()

    def batches(self, stage: Stage, tables: Tables) -> list[Batch]:
        """The batches of each rung in turn."""
        batches, chains_per_batch = [], self.keys.shape[1] - 1
        nodes, edge_penalty = np.int32(self.problem.nodes), np.float64(stage.edge_penalty)
        for rung, inverse_temperature in enumerate(
            stage.inverse_temperature * tempering.inverse_temperatures(len(self.rung_graphs))
        ):
            target = Target(self.terms, nodes, inverse_temperature, edge_penalty)
            for batch, keys in enumerate(self.keys + np.uint64(rung * RUNG_KEY_OFFSET)):
                own = (rung, slice(batch * chains_per_batch, (batch + 1) * chains_per_batch))
                chains = Chains(self.rung_graphs[own].transpose(1, 2, 0), self.rung_scores[own].T)
                batches.append(Batch(target, tables, chains, Keys(keys[:-1], keys[-1])))
        return batches

    def accept(self, results: list[ChunkResult], step: int) -> bool:
        """Move on to the end of a chunk, or refuse it and double the capacity.

        The chunk then runs again on the same random numbers, so the capacity leaves no trace.
        """
        if any(result.overflowed for result in results):
            self.capacity *= 2
            self.terms = score_terms(self.problem, self.capacity)
            return False
        graphs = by_chain([result.chains.parents for result in results])
        scores = by_chain([result.chains.scores for result in results])
        rungs = tempering.Rungs(
            graphs.reshape(self.rung_graphs.shape), scores.reshape(self.rung_scores.shape)
        )
        if self.exchange_every and step % self.exchange_every == 0:
            random = np.random.default_rng([int(self.keys[0, -1]), step])
            rungs = tempering.exchange(rungs, step // self.exchange_every % 2, random)
        (self.rung_graphs, self.rung_scores), self.step = rungs, step
        return True

    def _rescore(self) -> None:
        self.rung_scores = np.array([score_graphs(self.terms, rung) for rung in self.rung_graphs])


def by_chain(arrays: list[np.ndarray]) -> np.ndarray:
    """Join the batches' (..., chains_per_batch) arrays into one (chain, ...) array."""
    axes = (-1, *range(arrays[0].ndim - 1))
    return np.ascontiguousarray(np.concatenate([array.transpose(axes) for array in arrays]))
