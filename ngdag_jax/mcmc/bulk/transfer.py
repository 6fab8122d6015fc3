"""From a new `Job` to the device's arrays, and back to the `Job` that it has become."""

from dataclasses import replace

import numpy as np

from ngdag_jax.core.problem import Problem
from ngdag_jax.diagnostics.batch_means import MAX_BATCHES, BatchMeans
from ngdag_jax.mcmc.adaptation.population import by_replica
from ngdag_jax.mcmc.adaptation.schedule import Stage, map_search_stages
from ngdag_jax.mcmc.bulk.state import (
    COUNTS_PER_CHUNK,
    SAMPLING,
    Adapted,
    DenseMeans,
    Peak,
    Replicate,
    Task,
)
from ngdag_jax.mcmc.driver import map_search
from ngdag_jax.mcmc.driver.job import FIRST_BATCH_SIZE, Job, Sample, least_patience, shares
from ngdag_jax.mcmc.driver.plan import BULK_CHAINS, COUNT_STEPS_PER_NODE, Plan
from ngdag_jax.mcmc.kernel.moves import MOVES
from ngdag_jax.mcmc.kernel.moves.mode_jump import ModeJump
from ngdag_jax.models.linear_gaussian.model import LinearGaussian
from ngdag_jax.models.node_model import node_model
from ngdag_jax.scoring.empirical_bayes import reportable, with_rate
from ngdag_jax.scoring.family import score_terms
from ngdag_jax.scoring.rescaling import Rate, can_rescale

MOST_NODES = 128  # the counts are dense. Beyond this, the host's share of the work is small


def suits_device(problem: Problem, plan: Plan) -> bool:
    """Whether the usual warm-up and stopping rule apply, with no further unknowns."""
    return (
        plan.may_restart
        and plan.thin == COUNT_STEPS_PER_NODE * problem.nodes
        and 4 <= plan.chains == plan.batch_size <= 2 * BULK_CHAINS
        and problem.nodes <= MOST_NODES
        and type(node_model(problem)) is LinearGaussian
        and not problem.has_latent_cells
        and (problem.rate_bounds is None or can_rescale(problem))
    )


def as_replicate(job: Job) -> Replicate:
    population, plan, problem = job.population, job.plan, job.population.problem
    (batch,) = population.batches(Stage(0), job.warmup.tables)
    size, words, chains = batch.chains.parents.shape
    warmup = [*job.warmup.stages(population, plan), Stage(COUNTS_PER_CHUNK * plan.thin)]
    search = map_search_stages(problem, plan)
    task = Task(
        keys=batch.keys,
        stages=Stage._make(map(np.array, zip(*warmup, *search, strict=True))),
        starts=np.concatenate([_starts(0, warmup), _starts(map_search.FIRST_STEP, search)]),
        shares=shares(population, plan),
        thin=np.int64(plan.thin),
        tolerance=np.float64(plan.tolerance),
        patience=np.int64(least_patience(problem.nodes, plan, restarts=0)),
    )
    rate = Rate.of(problem) if problem.rate_bounds else None
    room, moves = plan.most_kept + COUNTS_PER_CHUNK, np.zeros(len(MOVES["fast"]), int)
    means = DenseMeans(
        counted=np.int64(0),
        batch_size=np.int64(FIRST_BATCH_SIZE),
        keep_every=np.int64(1),
        next_check=np.int64(FIRST_BATCH_SIZE * MAX_BATCHES // 2),
        batches=np.zeros((MAX_BATCHES, size**2, chains), np.uint16),
        draws=np.zeros((room, size, words, chains), np.uint64),
        log_posterior=np.zeros((room, chains)),
        tried=moves,
        accepted=moves,
    )
    adapted = Adapted(
        population.terms, rate, job.warmup.with_tables(jump=batch.tables["jump"].jumps).proposals
    )
    peak = Peak(population.graphs[0], np.float64(-np.inf))
    return Replicate(task, np.int64(0), np.False_, batch.chains, adapted, means, batch.chains, peak)


def _starts(first: int, stages: list[Stage]) -> np.ndarray:
    return first + np.cumsum([0] + [stage.steps for stage in stages[:-1]])


def update_job(job: Job, replicate: Replicate) -> None:
    """Bring a new job to where its replicate, in NumPy arrays, has got."""
    task, adapted, means = replicate.task, replicate.adapted, replicate.means
    problem, stage = job.population.problem, min(int(replicate.stage), SAMPLING)
    start = int(task.starts[stage])
    if adapted.rate is not None and problem.rate_bounds is not None:
        problem = with_rate(problem, reportable(float(adapted.rate.value), problem.rate_bounds))
    job.population = replace(
        job.population,
        problem=problem,
        terms=score_terms(problem, adapted.terms.capacity),
        step=start + int(means.counted) * job.plan.thin,
        graphs=by_replica([replicate.chains.parents]),
        scores=by_replica([replicate.chains.scores]),
    )
    # A batch of both islands gets every other jump of the warm-up's table.
    jumps = ModeJump(*(array.repeat(2, axis=0) for array in adapted.proposals.tables["jump"]))
    warmup = replace(job.warmup, stage=stage, stage_start=start, proposals=adapted.proposals)
    job.warmup = warmup.with_tables(jump=jumps)
    if stage == SAMPLING:
        sparse = _batch_means(problem.nodes, means)
        job.sample = Sample(problem, start, sparse, int(means.next_check))


def _batch_means(nodes: int, means: DenseMeans) -> BatchMeans:
    seen = np.flatnonzero(means.batches.max(axis=0).any(axis=1))
    target, source = np.divmod(seen, means.draws.shape[1])
    kept, batch_size = int(means.counted // means.keep_every), int(means.batch_size)
    return BatchMeans(
        nodes=nodes,
        counted=int(means.counted),
        batch_size=batch_size,
        keep_every=int(means.keep_every),
        edges=target * nodes + source,
        batches=means.batches[:, seen].mT.astype(np.min_scalar_type(batch_size), order="C"),
        draws=[by_replica([means.draws[:kept, :nodes]])],
        log_posterior=[by_replica([means.log_posterior[:kept]])],
        tried=means.tried.copy(),
        accepted=means.accepted.copy(),
    )
