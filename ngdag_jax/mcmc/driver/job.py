"""One data set's way from warm-up to a verdict. It asks for chunks and takes in their results."""

from dataclasses import dataclass, field

import numpy as np

from ngdag_jax.core.problem import Problem
from ngdag_jax.diagnostics.batch_means import MAX_BATCHES, BatchMeans
from ngdag_jax.diagnostics.convergence import ConvergenceStatistics, faults, screen
from ngdag_jax.mcmc.adaptation.population import Population, by_chain
from ngdag_jax.mcmc.adaptation.schedule import Stage
from ngdag_jax.mcmc.adaptation.warmup import Warmup
from ngdag_jax.mcmc.driver.plan import Plan
from ngdag_jax.mcmc.kernel.chunk import Batch, ChunkResult, ChunkSchedule, draw_capacity
from ngdag_jax.mcmc.kernel.moves import MOVES

FIRST_BATCH_SIZE = 16
MAX_COUNTS_PER_CHUNK = 2**15  # the device counts in 16 bits
NEVER = 2**60
LEAST_STEPS_PER_NODE = 200
PATIENCE = 3  # chains that look stuck after sampling for so many warm-ups start again


@dataclass
class Sample:
    """The draws that followed one warm-up."""

    problem: Problem
    warmup_steps: int
    means: BatchMeans
    next_check: int  # counted graphs
    last_error: float = 0.0  # the largest MCSE at the last check


@dataclass
class Job:
    plan: Plan
    population: Population
    warmup: Warmup
    sample: Sample | None = None  # None during a warm-up
    earlier: Sample | None = None  # from before the last restart, in case time runs out
    warmup_truncated: bool = False  # the time limit cut the warm-up short
    seconds: dict[str, float] = field(default_factory=dict)
    statistics: ConvergenceStatistics | None = None
    converged: bool = False  # the last check met the tolerance

    @classmethod
    def start(cls, problem: Problem, plan: Plan) -> "Job":
        population = Population.start(problem, plan)
        job = cls(plan, population, Warmup.start(population, plan))
        job._sample_if_warm()
        return job

    @property
    def done(self) -> bool:
        if self.plan.draws is None:
            return self.converged
        return self.sample is not None and self.sample.means.counted >= self.plan.draws

    @property
    def best_sample(self) -> Sample | None:
        """The longest sample, or the one that met the tolerance."""
        if self.converged:
            return self.sample
        samples = [s for s in (self.sample, self.earlier) if s and s.means.counted]
        return max(samples, key=lambda sample: sample.means.counted, default=None)

    def revise(self, plan: Plan) -> None:
        """Take on a resumed run's stopping settings. Unchanged ones leave its course unchanged."""
        new_goal = (plan.tolerance, plan.draws) != (self.plan.tolerance, self.plan.draws)
        self.plan = plan
        if new_goal:
            self.converged = False
            if self.sample is not None and self.sample.last_error:
                self.sample.next_check = min(self.sample.next_check, self.sample.means.counted)
        if self.warmup_truncated and plan.may_restart and not self.converged:
            self.warmup_truncated = False
            self._restart(anneal=True)

    @property
    def has_explored(self) -> bool:
        """Chains that have had no time to move agree, but prove nothing."""
        return self.population.step >= LEAST_STEPS_PER_NODE * self.population.problem.nodes

    @property
    def shares(self) -> np.ndarray:
        return np.array([move.share for move in MOVES[self.plan.sampler]])

    def spend(self, kind: str, seconds: float) -> None:
        self.seconds[kind] = self.seconds.get(kind, 0.0) + seconds

    def next_chunk(self, most_steps: int) -> tuple[list[Batch], ChunkSchedule]:
        """The next chunk. It ends no later than the stage or the batch."""
        step, origin, thin = self.population.step, self.warmup.stage_start, self.plan.thin
        stage = self.warmup.current(self.population, self.plan)
        if stage is not None:
            thin, draw_every = self.warmup.intervals(self.population, stage)
            end = origin + stage.steps
        else:
            assert self.sample is not None
            means = self.sample.means
            last = min((means.full_batches + 1) * means.batch_size, self.plan.draws or NEVER)
            draw_every, end = means.keep_every * thin, origin + last * thin
        next_draw = _next_multiple(step, origin, draw_every)
        capacity = draw_capacity(self.population.graphs[: self.plan.chains_per_batch].size)
        end = min(end, next_draw + (capacity - 1) * draw_every)
        if exchange_every := self.population.exchange_every:
            end = min(end, _next_multiple(step, 0, exchange_every))
        stop = min(end, step + most_steps, step + MAX_COUNTS_PER_CHUNK * thin)
        numbers = (step, stop, _next_multiple(step, origin, thin), thin, next_draw, draw_every)
        schedule = ChunkSchedule._make([*map(np.int64, numbers), self.shares])
        return self.population.batches(stage or Stage(0), self.warmup.tables), schedule

    def receive(self, schedule: ChunkSchedule, results: list[ChunkResult]) -> None:
        stop, nodes = int(schedule.stop), self.population.problem.nodes
        if not self.population.accept(results, stop):
            return
        results = results[: self.plan.batches]  # the flatter rungs give no draws
        counted = _due_by(stop, schedule.next_count, schedule.count_every)
        counts = by_chain([result.counts[:nodes, :nodes] for result in results])
        kept = _due_by(stop, schedule.next_draw, schedule.draw_every)
        draws = by_chain([result.draws[:kept] for result in results])
        stage = self.warmup.current(self.population, self.plan)
        if stage is not None:
            self.warmup.add(counted, counts, draws)
            if stop == self.warmup.stage_start + stage.steps:
                self.end_stage()
            return
        assert self.sample is not None
        means, chains = self.sample.means, self.plan.chains
        log_posterior = by_chain([result.log_posterior[:kept] for result in results])
        means.add(counted, counts[:chains], draws[:chains, :, :nodes], log_posterior[:chains])
        means.tried += by_chain([result.tried for result in results])[:chains].sum(axis=0)
        means.accepted += by_chain([result.accepted for result in results])[:chains].sum(axis=0)
        self.statistics = None
        if self.plan.draws is None:
            means.thin(self.plan.most_kept)

    def end_stage(self) -> None:
        self.warmup.end_stage(self.population, self.plan)
        self._sample_if_warm()

    @property
    def check_is_due(self) -> bool:
        if self.plan.draws is not None or self.sample is None or self.converged:
            return False
        means = self.sample.means
        return means.counted >= self.sample.next_check and means.counted % means.batch_size == 0

    def check(self) -> None:
        """Stop, go on, or start again. The step counts decide when, never the clock."""
        assert self.sample is not None
        means, plan = self.sample.means, self.plan
        self.statistics = statistics = screen(means, plan.tolerance)
        self.converged = not faults(statistics, plan.tolerance, self.has_explored)
        self.sample.last_error = statistics.max_mcse
        # The error falls with the root of the length; aim a little past where it should pass.
        growth = 1.05 * (statistics.max_mcse / plan.tolerance) ** 2
        least = 1.1 if statistics.chains_agree else 1.4
        self.sample.next_check = int(means.counted * np.clip(growth, least, 2)) + 1
        patience = PATIENCE * plan.warmup * 2**self.warmup.restarts
        stuck = statistics.looks_stuck and means.counted * plan.thin >= patience
        if plan.may_restart and stuck and not self.converged:
            self.warmup.remember(self.population, plan, means)
            self._restart()

    def _restart(self, anneal: bool = False) -> None:
        self.earlier, self.sample = self.best_sample, None
        self.warmup.restart(self.population, self.plan, anneal)

    def _sample_if_warm(self) -> None:
        if self.warmup.current(self.population, self.plan) is not None:
            return
        plan, problem = self.plan, self.population.problem
        batch_size = FIRST_BATCH_SIZE * 2**self.warmup.restarts
        if plan.draws is not None:
            batch_size = 2 ** (plan.draws // MAX_BATCHES).bit_length()
        elif self.warmup_truncated or plan.thin > 4 * problem.nodes:
            batch_size = 1
        means = BatchMeans.empty(problem.nodes, plan.chains, len(MOVES[plan.sampler]), batch_size)
        first_check = max(FIRST_BATCH_SIZE, batch_size) * MAX_BATCHES // 2
        self.sample = Sample(problem, self.population.step, means, first_check)


def _next_multiple(step: int, origin: int, period: int) -> int:
    return step + period - (step - origin) % period


def _due_by(stop: int, first: int, period: int) -> int:
    return max(0, int((stop - first) // period) + 1)
