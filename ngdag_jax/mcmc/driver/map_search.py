"""The search for the best graph: copies of the chains climb to the nearest peaks."""

import copy

import numpy as np

from ngdag_jax.mcmc.adaptation.schedule import MIXES, quench_stages
from ngdag_jax.mcmc.driver.job import NEVER, Job
from ngdag_jax.mcmc.kernel.chunk import Team, Timing, Yield


class Quench:
    """Among millions of plausible graphs the chains alone rarely visit the best one."""

    def __init__(self, job: Job) -> None:
        sample = job.best_sample
        assert sample is not None
        draws, log_posterior = sample.tally.kept()
        best = np.unravel_index(np.argmax(log_posterior), log_posterior.shape)
        self.best_graph, self.best_log_posterior = draws[best], float(log_posterior[best])
        self.job = job
        self._population = copy.copy(job.population)
        self._population.resize_ladder(0)
        if self._population.problem is not sample.problem:
            self._population.change_problem(sample.problem)
        # Steps and their random numbers start at a fixed point, which lets replicates keep time.
        self._population.step = self._stage_start = NEVER // 2**16
        self._stages = quench_stages(sample.problem, job.plan)

    @property
    def done(self) -> bool:
        return not self._stages

    def order(self, most_steps: int) -> tuple[list[Team], Timing]:
        stage, step = self._stages[0], self._population.step
        stop = min(self._stage_start + stage.steps, step + most_steps)
        numbers = map(np.int64, (step, stop, NEVER, NEVER, NEVER, NEVER))
        timing = Timing._make([*numbers, np.array(MIXES["fast"])])
        return self._population.teams(stage, self.job.warmup.decks), timing

    def receive(self, timing: Timing, yields: list[Yield]) -> None:
        population = self._population
        if not population.accept(yields, int(timing.stop)):
            return
        if population.step == self._stage_start + self._stages[0].steps:
            self._stages, self._stage_start = self._stages[1:], population.step
            totals = population.scores.sum(axis=1)
            if totals.max() > self.best_log_posterior + 1e-9:
                self.best_graph = population.graphs[totals.argmax(), : population.problem.nodes]
                self.best_log_posterior = float(totals.max())
