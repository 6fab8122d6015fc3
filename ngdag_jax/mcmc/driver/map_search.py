"""The search for the best graph: copies of the chains climb to the nearest peaks."""

from dataclasses import replace

import numpy as np

from ngdag_jax.core.packing import unpack_rows
from ngdag_jax.mcmc.adaptation.schedule import map_search_stages
from ngdag_jax.mcmc.driver.job import NEVER, Job, shares
from ngdag_jax.mcmc.kernel.chunk import Batch, ChunkResult, ChunkSchedule
from ngdag_jax.models.node_model import node_model

# Steps and their random numbers start at a fixed point, which lets replicates keep time.
FIRST_STEP = NEVER // 2**16


class MapSearch:
    """Among millions of plausible graphs the chains alone rarely visit the best one.

    Graphs that were drawn with different unknowns are ranked anew: with the unknowns summed out
    where the model can do that, or else on statistics that are averaged over them.
    """

    def __init__(self, job: Job) -> None:
        sample, sweep = job.best_sample, job.population.sweep
        assert sample is not None
        self.job, self.problem, self._stage_start = job, sample.problem, FIRST_STEP
        population = replace(job.population, ladder=None, step=FIRST_STEP)
        draws, self.log_posterior = sample.means.kept()
        self._ranked = self.problem
        if sweep is not None:
            self.problem = sweep.unknowns.averaged(
                self.problem, sample.totals, sample.means.counted
            )
            self._ranked = replace(self.problem, dataset=None)
            population = replace(population, sweep=sweep.without_cells(self._ranked))
        if population.problem is not self._ranked:
            population = population.with_problem(self._ranked)
        self._population, self._stages = population, map_search_stages(self.problem, job.plan)
        self._is_summed = sweep is not None and not node_model(self._ranked).no_closed_form
        flat = draws.reshape(-1, *draws.shape[2:])
        if self._is_summed:
            self.log_posterior = self._summed(flat).reshape(draws.shape[:2])
        self.best_graph = flat[self.log_posterior.argmax()]
        self.best_log_posterior = float(self.log_posterior.max())
        if self.problem.has_latent_cells and not self._is_summed:
            self.best_log_posterior = -np.inf  # the draws' scores are of different completions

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
            graphs = population.graphs
            totals = self._summed(graphs) if self._is_summed else population.scores.sum(axis=1)
            self.offer(graphs[totals.argmax()], float(totals.max()))

    def offer(self, graph: np.ndarray, log_posterior: float) -> None:
        if log_posterior > self.best_log_posterior + 1e-9:
            self.best_graph, self.best_log_posterior = graph[: self.problem.nodes], log_posterior

    def _summed(self, graphs: np.ndarray) -> np.ndarray:
        problem, model, totals = self.problem, node_model(self._ranked), np.zeros(len(graphs))
        for node in range(problem.nodes):
            distinct, which = np.unique(graphs[:, node], axis=0, return_inverse=True)
            parents = unpack_rows(distinct, problem.nodes)
            odds = np.where(parents, problem.edge_log_odds[:, node], 0).sum(axis=1)
            totals += (model.log_marginals(node, parents) + odds)[which.ravel()]
        return totals
