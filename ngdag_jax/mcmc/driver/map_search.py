"""The search for the best graph: copies of the chains climb to the nearest peaks."""

from dataclasses import replace

import numpy as np

from ngdag_jax.mcmc.adaptation.schedule import map_search_stages
from ngdag_jax.mcmc.driver.job import NEVER, Job, shares
from ngdag_jax.mcmc.kernel.chunk import Batch, ChunkResult, ChunkSchedule

# Steps and their random numbers start at a fixed point, which lets replicates keep time.
FIRST_STEP = NEVER // 2**16


class MapSearch:
    """Among millions of plausible graphs the chains alone rarely visit the best one."""

    def __init__(self, job: Job) -> None:
        sample = job.best_sample
        assert sample is not None
        draws, log_posterior = sample.means.kept()
        best = np.unravel_index(np.argmax(log_posterior), log_posterior.shape)
        self.best_graph, self.best_log_posterior = draws[best], float(log_posterior[best])
        self.job = job
        self._stage_start = FIRST_STEP
        self._population = replace(job.population, ladder=np.ones(1), step=self._stage_start)
        if self._population.problem is not sample.problem:
            self._population = self._population.with_problem(sample.problem)
        self._stages = map_search_stages(sample.problem, job.plan)

    @property
    def done(self) -> bool:
        return not self._stages

    def next_chunk(self, most_steps: int) -> tuple[list[Batch], ChunkSchedule]:
        stage, step = self._stages[0], self._population.step
        stop = min(self._stage_start + stage.steps, step + most_steps)
        numbers = map(np.int64, (step, stop, NEVER, NEVER, NEVER, NEVER))
        schedule = ChunkSchedule._make([*numbers, shares(self._population, self.job.plan)])
        return self._population.batches(stage, self.job.warmup.tables), schedule

    def receive(self, schedule: ChunkSchedule, results: list[ChunkResult]) -> None:
        self._population = population = self._population.advanced(results, int(schedule.stop))
        if population.step == self._stage_start + self._stages[0].steps:
            self._stages, self._stage_start = self._stages[1:], population.step
            totals = population.scores.sum(axis=1)
            self.offer(population.graphs[totals.argmax()], float(totals.max()))

    def offer(self, graph: np.ndarray, log_posterior: float) -> None:
        if log_posterior > self.best_log_posterior + 1e-9:
            self.best_graph = graph[: self._population.problem.nodes]
            self.best_log_posterior = log_posterior
