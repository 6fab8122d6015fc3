"""One data set's way from warm-up to a verdict. It asks for chunks and takes in their results."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from ngdag_jax.core.problem import Problem
from ngdag_jax.diagnostics.batch_means import MAX_BATCHES, Tally
from ngdag_jax.mcmc.adaptation.population import Population, by_chain
from ngdag_jax.mcmc.adaptation.schedule import MIXES, Stage
from ngdag_jax.mcmc.adaptation.warmup import Warmup
from ngdag_jax.mcmc.driver.plan import Plan
from ngdag_jax.mcmc.kernel.chunk import MOVES, Team, Timing, Yield, draw_capacity

FIRST_BATCH_SIZE = 16
MAX_COUNTS_PER_CHUNK = 2**15  # the device counts in 16 bits
NEVER = 2**60
LEAST_STEPS_PER_NODE = 200
PATIENCE = 3  # chains that look stuck after sampling for so many warm-ups start again


class Reading(Protocol):
    """What the stopping rule needs from the diagnostics."""

    @property
    def max_mcse(self) -> float: ...

    @property
    def chains_agree(self) -> bool: ...

    @property
    def looks_stuck(self) -> bool: ...


Judge = Callable[[Tally, float], Reading]


@dataclass
class Sample:
    """The draws that followed one warm-up."""

    problem: Problem
    warmup_steps: int
    tally: Tally
    next_check: int  # counted graphs
    last_error: float = 0.0  # the largest MCSE at the last check


@dataclass
class Job:
    plan: Plan
    population: Population
    warmup: Warmup
    sample: Sample | None = None  # None during a warm-up
    earlier: Sample | None = None  # from before the last restart, in case time runs out
    hurried: bool = False  # the time limit cut the warm-up short
    seconds: dict[str, float] = field(default_factory=dict)
    reading: Reading | None = None
    settled: bool = False  # the last check met the tolerance

    @classmethod
    def start(cls, problem: Problem, plan: Plan) -> "Job":
        population = Population.start(problem, plan)
        job = cls(plan, population, Warmup.start(population, plan))
        job._sample_if_warm()
        return job

    @property
    def done(self) -> bool:
        if self.plan.draws is None:
            return self.settled
        return self.sample is not None and self.sample.tally.counted >= self.plan.draws

    @property
    def best_sample(self) -> Sample | None:
        """The longest sample, or the one that met the tolerance."""
        if self.settled:
            return self.sample
        samples = [s for s in (self.sample, self.earlier) if s and s.tally.counted]
        return max(samples, key=lambda sample: sample.tally.counted, default=None)

    def revise(self, plan: Plan) -> None:
        """Take on a resumed run's stopping settings. Unchanged ones leave its course unchanged."""
        new_goal = (plan.tolerance, plan.draws) != (self.plan.tolerance, self.plan.draws)
        self.plan = plan
        if new_goal:
            self.settled = False
            if self.sample is not None and self.sample.last_error:
                self.sample.next_check = min(self.sample.next_check, self.sample.tally.counted)
        if self.hurried and plan.may_restart and not self.settled:
            self.hurried = False
            self._restart(anneal=True)

    @property
    def has_explored(self) -> bool:
        """Chains that have had no time to move agree, but prove nothing."""
        return self.population.step >= LEAST_STEPS_PER_NODE * self.population.problem.nodes

    def spend(self, kind: str, seconds: float) -> None:
        self.seconds[kind] = self.seconds.get(kind, 0.0) + seconds

    def order(self, most_steps: int) -> tuple[list[Team], Timing]:
        """The next chunk. It ends no later than the stage or the batch."""
        step, origin, thin = self.population.step, self.warmup.stage_start, self.plan.thin
        stage = self.warmup.current(self.population, self.plan)
        if stage is not None:
            thin, draw_every = self.warmup.intervals(self.population, stage)
            end = origin + stage.steps
        else:
            assert self.sample is not None
            tally = self.sample.tally
            last = min((tally.full_batches + 1) * tally.batch_size, self.plan.draws or NEVER)
            draw_every, end = tally.keep_every * thin, origin + last * thin
        next_draw = _next_multiple(step, origin, draw_every)
        capacity = draw_capacity(self.population.graphs[: self.plan.width].size)
        end = min(end, next_draw + (capacity - 1) * draw_every)
        if trade_every := self.population.trade_every:
            end = min(end, _next_multiple(step, 0, trade_every))
        stop = min(end, step + most_steps, step + MAX_COUNTS_PER_CHUNK * thin)
        numbers = (step, stop, _next_multiple(step, origin, thin), thin, next_draw, draw_every)
        timing = Timing._make([*map(np.int64, numbers), np.array(MIXES[self.plan.sampler])])
        return self.population.teams(stage or Stage(0), self.warmup.decks), timing

    def receive(self, timing: Timing, yields: list[Yield]) -> None:
        stop, nodes = int(timing.stop), self.population.problem.nodes
        if not self.population.accept(yields, stop):
            return
        yields = yields[: self.plan.teams]  # the flatter rungs give no draws
        counted = _due_by(stop, timing.next_count, timing.count_every)
        counts = by_chain([result.counts[:nodes, :nodes] for result in yields])
        kept = _due_by(stop, timing.next_draw, timing.draw_every)
        draws = by_chain([result.draws[:kept] for result in yields])
        stage = self.warmup.current(self.population, self.plan)
        if stage is not None:
            self.warmup.add(counted, counts, draws)
            if stop == self.warmup.stage_start + stage.steps:
                self.end_stage()
            return
        assert self.sample is not None
        tally, chains = self.sample.tally, self.plan.chains
        log_posterior = by_chain([result.log_posterior[:kept] for result in yields])
        tally.add(counted, counts[:chains], draws[:chains, :, :nodes], log_posterior[:chains])
        tally.tried += by_chain([result.tried for result in yields])[:chains].sum(axis=0)
        tally.moved += by_chain([result.moved for result in yields])[:chains].sum(axis=0)
        self.reading = None
        if self.plan.draws is None:
            tally.thin(self.plan.most_kept)

    def end_stage(self) -> None:
        self.warmup.end_stage(self.population, self.plan)
        self._sample_if_warm()

    @property
    def check_is_due(self) -> bool:
        if self.plan.draws is not None or self.sample is None or self.settled:
            return False
        tally = self.sample.tally
        return tally.counted >= self.sample.next_check and tally.counted % tally.batch_size == 0

    def check(self, judge: Judge) -> None:
        """Stop, go on, or start again. The step counts decide when, never the clock."""
        assert self.sample is not None
        tally, plan = self.sample.tally, self.plan
        self.reading = reading = judge(tally, plan.tolerance)
        precise = reading.max_mcse <= plan.tolerance
        self.settled = precise and reading.chains_agree and self.has_explored
        self.sample.last_error = reading.max_mcse
        # The error falls with the root of the length; aim a little past where it should pass.
        growth = 1.05 * (reading.max_mcse / plan.tolerance) ** 2
        least = 1.1 if reading.chains_agree else 1.4
        self.sample.next_check = int(tally.counted * np.clip(growth, least, 2)) + 1
        patience = PATIENCE * plan.warmup * 2**self.warmup.restarts
        stuck = reading.looks_stuck and tally.counted * plan.thin >= patience
        if plan.may_restart and stuck and not self.settled:
            self.warmup.remember(self.population, plan, tally)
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
        elif self.hurried or plan.thin > 4 * problem.nodes:
            batch_size = 1
        tally = Tally.empty(problem.nodes, plan.chains, len(MOVES[plan.sampler]), batch_size)
        first_check = max(FIRST_BATCH_SIZE, batch_size) * MAX_BATCHES // 2
        self.sample = Sample(problem, self.population.step, tally, first_check)


def _next_multiple(step: int, origin: int, period: int) -> int:
    return step + period - (step - origin) % period


def _due_by(stop: int, first: int, period: int) -> int:
    return max(0, int((stop - first) // period) + 1)
