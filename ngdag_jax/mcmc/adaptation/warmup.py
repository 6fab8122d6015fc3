"""The warm-up: anneal the chains, and learn the tables and the rate on the way."""

from dataclasses import dataclass

import numpy as np

from ngdag_jax.core.packing import unpack_rows
from ngdag_jax.diagnostics.batch_means import BatchMeans
from ngdag_jax.mcmc.adaptation.crossover import best_of_islands, cross_over, islands_differ
from ngdag_jax.mcmc.adaptation.mode_jumps import learn_jumps, no_jumps
from ngdag_jax.mcmc.adaptation.population import Population
from ngdag_jax.mcmc.adaptation.proposal_weights import adapt_tables, inclusion_probabilities
from ngdag_jax.mcmc.adaptation.schedule import ANNEALED_STAGES, Stage, warmup_stages
from ngdag_jax.mcmc.adaptation.tempering import flatter_rungs
from ngdag_jax.mcmc.driver.plan import COUNT_STEPS_PER_NODE, Plan
from ngdag_jax.mcmc.kernel.move import Tables
from ngdag_jax.model.empirical_bayes import improved_rate, with_rate

MEMORY = 0.5  # the weight of all earlier stages against the last
LONG_MEMORY = 0.85  # the same after a restart, when they include a whole sample
# After a restart, half of the jumps are for the modes that held up a sample. Were they forgotten
# when their last chain leaves, none would return, and the chains would agree on a wrong answer.
ALL_JUMPS, SLOW_JUMPS, OTHER_JUMPS = slice(None), slice(0, None, 2), slice(1, None, 2)
HOTTEST_FOR_RATE = 0.4
FAMILIES_FOR_RATE = 4096  # about so many give the rate to 1%


@dataclass
class Warmup:
    """Everything that adapts. Once `stage` is past the last, none of it changes."""

    restarts: int
    stage: int
    stage_start: int  # the step at which the stage, or the sampling, began
    counted: int  # graphs of each chain in `counts`
    counts: np.ndarray  # (chain, target, source), in this stage
    draws: np.ndarray  # (chain, draw, Q, words): graphs of this stage, for learning the rate
    edge_frequencies: np.ndarray  # (target, source) edge frequencies in recent stages
    inclusion: np.ndarray  # (target, source) recent entry chances
    tables: Tables
    elites: np.ndarray  # (island, Q, words): the best graphs of the last warm-up, if any

    @classmethod
    def start(cls, population: Population, plan: Plan) -> "Warmup":
        problem = population.problem
        zeros = np.zeros((problem.nodes, problem.nodes), np.float32)
        jumps = no_jumps(*population.graphs.shape[1:])
        tables = adapt_tables(
            problem, plan.sampler, zeros, zeros, jumps, np.random.default_rng([plan.seed, 0])
        )
        counts = np.zeros((len(population.graphs), *zeros.shape), np.uint32)
        draws = population.graphs[:, None][:, :0]
        return cls(0, 0, 0, 0, counts, draws, zeros, zeros, tables, population.graphs[:0])

    def current(self, population: Population, plan: Plan) -> Stage | None:
        stages = warmup_stages(population.problem, plan, self.restarts)
        return stages[self.stage] if self.stage < len(stages) else None

    @staticmethod
    def intervals(population: Population, stage: Stage) -> tuple[int, int]:
        """The steps between counted graphs, and between the graphs kept for the rate."""
        problem = population.problem
        count_every = COUNT_STEPS_PER_NODE * problem.nodes
        counts = stage.steps // count_every
        wanted = FAMILIES_FOR_RATE // (problem.nodes * len(population.graphs))
        if problem.rate_bounds is None or stage.inverse_temperature < 1 or not wanted:
            return count_every, count_every * (counts + 1)
        return count_every, count_every * max(1, counts // wanted)

    def add(self, counted: int, counts: np.ndarray, draws: np.ndarray) -> None:
        self.counted += counted
        self.counts += counts
        self.draws = np.concatenate([self.draws, draws], axis=1)

    def remember(self, population: Population, plan: Plan, means: BatchMeans) -> None:
        """Aim the proposals at what the chains of a discarded sample were slow to agree on."""
        nodes = population.problem.nodes
        frequencies = unpack_rows(population.graphs[:, :nodes], nodes).astype(np.float32)
        frequencies[: plan.chains] = 0
        frequencies[: plan.chains, *np.divmod(means.edges, nodes)] = means.chain_means()
        random = np.random.default_rng([plan.seed, 2, self.restarts])
        jumps = learn_jumps(population, frequencies, self.tables["jump"], SLOW_JUMPS, random)
        self.tables = self.tables | {"jump": jumps}
        self.edge_frequencies = MEMORY * self.edge_frequencies + (1 - MEMORY) * frequencies.mean(
            axis=0
        )

    def restart(self, population: Population, plan: Plan, anneal: bool = False) -> None:
        """Search again if the islands found different optima; else only learn better proposals."""
        self.restarts, self.stage_start = self.restarts + 1, population.step
        self.stage = 0 if anneal or islands_differ(population, plan.chains) else ANNEALED_STAGES
        self.elites = population.graphs[best_of_islands(population, plan.chains)]
        population.resize_ladder(flatter_rungs(population.problem.nodes))

    def end_stage(self, population: Population, plan: Plan) -> None:
        finished = self.current(population, plan)
        assert finished is not None
        self.stage, self.stage_start = self.stage + 1, population.step
        coming = self.current(population, plan)
        problem = population.problem
        if problem.rate_bounds and coming and finished.inverse_temperature >= HOTTEST_FOR_RATE:
            graphs = np.concatenate([population.graphs, *self.draws])
            rate = improved_rate(problem, population.terms, graphs)
            population.change_problem(with_rate(problem, rate))
        if plan.sampler == "fast":
            random = np.random.default_rng([plan.seed, 1, self.restarts, self.stage])
            self._adapt(population, finished, coming or Stage(0), random)
            if finished.crosses_over:
                population.replace_chains(*cross_over(population, plan.chains, self.elites, random))
        self.counted, self.counts, self.draws = 0, np.zeros_like(self.counts), self.draws[:, :0]

    def _adapt(
        self, population: Population, finished: Stage, coming: Stage, random: np.random.Generator
    ) -> None:
        problem, graphs, jumps = population.problem, population.graphs, self.tables["jump"]
        present = unpack_rows(graphs[:, : problem.nodes], problem.nodes)
        frequencies = (self.counts + present).astype(np.float32) / (self.counted + 1)
        if finished.inverse_temperature == 1:
            places = OTHER_JUMPS if self.restarts else ALL_JUMPS
            jumps = learn_jumps(population, frequencies, jumps, places, random)
        inclusion = inclusion_probabilities(
            problem, random.choice(graphs), coming.inverse_temperature, coming.edge_penalty
        )
        memory = MEMORY if self.stage > 2 else 0.0  # the first stage's graphs are random
        if self.restarts and finished.inverse_temperature == 1:
            memory = LONG_MEMORY
        self.edge_frequencies = memory * self.edge_frequencies + (1 - memory) * frequencies.mean(
            axis=0
        )
        self.inclusion = (memory * self.inclusion + (1 - memory) * inclusion).astype(np.float32)
        self.tables = adapt_tables(
            problem, "fast", self.edge_frequencies, self.inclusion, jumps, random
        )
