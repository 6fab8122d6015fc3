"""The warm-up: find the posterior's modes, and learn the proposals, the ladder and the rate."""

from dataclasses import dataclass, replace
from typing import Annotated, Any, Self

import numpy as np

from ngdag_jax.core.packing import pack, pad, unpack_rows
from ngdag_jax.mcmc.adaptation import crossover
from ngdag_jax.mcmc.adaptation.order_search import OrderSearch
from ngdag_jax.mcmc.adaptation.population import Population, by_replica
from ngdag_jax.mcmc.adaptation.schedule import Stage, warmup_stages
from ngdag_jax.mcmc.adaptation.stage import (
    FAMILIES_FOR_RATE,
    HOTTEST_FOR_RATE,
    MEMORY,
    Proposals,
    StageEnd,
    end_stage,
    improved_rate,
    inclusion_probabilities,
)
from ngdag_jax.mcmc.driver.plan import COUNT_STEPS_PER_NODE, Plan
from ngdag_jax.mcmc.kernel.chunk import ChunkResult
from ngdag_jax.mcmc.kernel.move import Tables
from ngdag_jax.models.node_model import node_model
from ngdag_jax.scoring.empirical_bayes import LOG_STEP, reportable, with_rate
from ngdag_jax.scoring.family import score_graphs
from ngdag_jax.scoring.rescaling import Rate

RATE_STEPS_AFTER_SEARCH = 8
FEWEST_SEARCHES = 4
MOST_SEARCHES = 12


@dataclass(frozen=True)
class StageCounts:
    """What the present stage has seen so far."""

    counted: int  # graphs of each replica
    edges: Annotated[np.ndarray, "uint32", "replica target source"]
    draws: Annotated[np.ndarray, "uint64", "replica draw Q words"]  # for the rate

    @classmethod
    def empty(cls, population: Population) -> Self:
        graphs, size = population.graphs, population.graphs.shape[1]
        edges = np.zeros((len(graphs), size, size), np.uint32)
        return cls(0, edges, graphs[:, None][:, :0])

    def plus(self, counted: int, draws: np.ndarray, results: list[ChunkResult]) -> Self:
        return type(self)(
            self.counted + counted,
            self.edges + by_replica([result.counts for result in results]),
            np.concatenate([self.draws, draws], axis=1),
        )


@dataclass(frozen=True)
class Warmup:
    """Everything that adapts. Its methods give a new warm-up, and a new population."""

    restarts: int
    sweeps: int  # of each search over orders; 0 if there are none
    searches: int  # made so far; MOST_SEARCHES once no more are wanted
    stage: int
    stage_start: int  # the step at which the stage, or the sampling, began
    seen: StageCounts
    proposals: Proposals

    @classmethod
    def start(cls, population: Population, plan: Plan, sweeps: int) -> Self:
        problem, random = population.problem, np.random.default_rng([plan.seed, 0])
        proposals, seen = (
            Proposals.start(problem, plan.sampler, random),
            StageCounts.empty(population),
        )
        return cls(0, 0, 0, 0, 0, seen, proposals).again(population, sweeps, 0)

    @property
    def tables(self) -> Tables:
        return self.proposals.tables

    def with_tables(self, **tables: Any) -> Self:
        return replace(self, proposals=self.proposals._replace(tables=self.tables | tables))

    def again(self, population: Population, sweeps: int, restarts: int) -> Self:
        seen = StageCounts.empty(population)
        fresh = replace(self, searches=0, stage=0, stage_start=population.step, seen=seen)
        return replace(fresh, restarts=restarts, sweeps=sweeps)

    def stages(self, population: Population, plan: Plan) -> list[Stage]:
        return warmup_stages(population.problem, plan, self.restarts, self.sweeps > 0)

    def current(self, population: Population, plan: Plan) -> Stage | None:
        stages = self.stages(population, plan)
        return stages[self.stage] if self.stage < len(stages) else None

    @staticmethod
    def intervals(population: Population, stage: Stage) -> tuple[int, int]:
        """The steps between counted graphs, and between kept ones."""
        problem = population.problem
        count_every = COUNT_STEPS_PER_NODE * problem.nodes
        counts = stage.steps // count_every
        wanted = FAMILIES_FOR_RATE // (problem.nodes * len(population.graphs))
        if not (problem.rate_bounds and wanted) or stage.inverse_temperature < 1:
            return count_every, count_every * (counts + 1)
        return count_every, count_every * max(1, counts // wanted)

    @property
    def search_is_due(self) -> bool:
        return self.sweeps > 0 and self.stage == 0 and self.searches < MOST_SEARCHES

    def search(self, population: Population, plan: Plan) -> tuple[Self, Population]:
        """One search over orders, for half of an island. An island that trails gets more."""
        problem, marks = population.problem, population.island
        groups = [np.flatnonzero(marks == number) for number in np.unique(marks)]
        island = self.searches % len(groups)
        if self.searches >= FEWEST_SEARCHES:
            trailing = crossover.trailing_islands(population.graphs, population.scores, marks)
            island = trailing[self.searches % len(trailing)]
        halves = np.array_split(groups[island], min(2, len(groups[island])))
        served = halves[self.searches // len(groups) % len(halves)]
        random = np.random.default_rng([plan.seed, 2, self.restarts, self.searches])
        search, size = OrderSearch.of(problem), population.graphs.shape[1]
        assert search is not None
        offered = population.graphs.copy()
        offered[served] = pack(pad(search.run(self.sweeps, random), size, size))
        donors, flat = population.with_graphs(offered), np.zeros_like(population.scores)
        if self.searches == 0 and self.restarts == 0 and problem.rate_bounds:
            for _ in range(RATE_STEPS_AFTER_SEARCH):
                donors = _with_better_rate(donors, offered[served[:1]])
        population = donors.with_graphs(population.graphs)
        graphs, scores, _ = crossover.borrow(
            crossover.Modes(population.graphs, population.scores, flat),
            crossover.Modes(donors.graphs, donors.scores, flat),
        )
        population, searches = replace(population, graphs=graphs, scores=scores), self.searches + 1
        if searches >= FEWEST_SEARCHES and not len(
            crossover.trailing_islands(graphs, scores, marks)
        ):
            searches = MOST_SEARCHES
        inclusion = inclusion_probabilities("host", population.terms, graphs[served[0]], Stage(0))
        present = unpack_rows(graphs, size).mean(axis=0)
        proposals = self.proposals.adapted(present, inclusion, MEMORY, random)
        return replace(self, searches=searches, proposals=proposals), population

    def end_stage(
        self, population: Population, plan: Plan, is_cut_short: bool
    ) -> tuple[Self, Population]:
        finished = self.current(population, plan)
        assert finished is not None
        if is_cut_short:  # tables take seconds to build
            finished = finished._replace(renews_tables=False)
        warmup = replace(self, stage=self.stage + 1, stage_start=population.step)
        warmup = replace(warmup, seen=StageCounts.empty(population))
        ladder, seen = population.ladder, self.seen
        # Nothing adapts to the last stage, or the proposals would depend on the first draws.
        if (coming := warmup.current(population, plan)) is None:
            return warmup, replace(population, ladder=ladder and ladder.without_traffic())
        random = np.random.default_rng(
            [plan.seed, 1, self.restarts, warmup.stage, self.stage_start]
        )
        # A ladder's tables are those of one rate.
        may_learn = (
            finished.renews_tables if ladder else finished.inverse_temperature >= HOTTEST_FOR_RATE
        )
        draws = np.concatenate([population.graphs[:, None], seen.draws], axis=1)
        if population.problem.rate_bounds and may_learn:
            population = _with_better_rate(population, draws.reshape(-1, *draws.shape[2:]))
        if plan.sampler == "paper":
            return warmup, population

        replicas = population.graphs, population.scores, seen.edges, seen.counted, population.island
        end = StageEnd(self.stage, finished, coming, *replicas)
        proposals, modes = end_stage("host", population.terms, self.proposals, end, random)
        if ladder is not None:
            ladder = ladder.respaced().without_traffic()
            if finished.renews_tables:
                ladder = ladder.with_tables(population.problem, population.terms, draws)
        population = replace(population, graphs=modes.graphs, scores=modes.scores, ladder=ladder)
        return replace(warmup, proposals=proposals), population


def _with_better_rate(population: Population, graphs: np.ndarray) -> Population:
    problem, terms, rate = population.problem, population.terms, Rate.of(population.problem)
    nudged = node_model(with_rate(problem, rate.value * np.exp(LOG_STEP))).score_terms(
        terms.capacity
    )
    mean = score_graphs(terms, graphs).sum(axis=1).mean()
    value = improved_rate("host", rate, nudged, graphs, mean)
    return population.with_problem(with_rate(problem, reportable(value, rate.bounds)))
