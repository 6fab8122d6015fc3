"""A replicate's way through its stages, one chunk at a time, and the programs that run it."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from ngdag_jax.backend.xla import in_one_kernel
from ngdag_jax.mcmc.bulk import sampling, warmup
from ngdag_jax.mcmc.bulk.state import SAMPLING, Peak, Replicate, Stages, when
from ngdag_jax.mcmc.driver.job import NEVER
from ngdag_jax.mcmc.kernel import cycles
from ngdag_jax.mcmc.kernel.chunk import Batch, ChunkResult, ChunkSchedule, advance_batch
from ngdag_jax.mcmc.kernel.moves import MOVES
from ngdag_jax.mcmc.kernel.state import Target


def advance(replicate: Replicate, most_chunks: jax.Array) -> tuple[Replicate, jax.Array]:
    """On a CPU: run chunks until the replicate leaves. Also returns how many were run."""

    def run_chunk(carry: tuple[Replicate, jax.Array]) -> tuple[Replicate, jax.Array]:
        result = in_one_kernel(partial(advance_batch, MOVES["fast"]), *next_chunk(carry[0]))
        return after_chunk("cpu", carry[0], result), carry[1] + 1

    return lax.while_loop(
        lambda carry: ~carry[0].is_leaving & (carry[1] < most_chunks),
        run_chunk,
        (replicate, jnp.int64(0)),
    )


def start_chunks(stack: Replicate) -> tuple[Batch, ChunkSchedule, cycles.Progress]:
    """On a GPU: the arguments of `advance_cycle`, for replicates stacked on the first axis."""
    batches, schedules = jax.vmap(next_chunk)(stack)
    return batches, schedules, cycles.no_progress(batches, schedules)


def end_chunks(stack: Replicate, results: ChunkResult) -> Replicate:
    return jax.vmap(partial(after_chunk, "gpu"))(stack, results)


def next_chunk(replicate: Replicate) -> tuple[Batch, ChunkSchedule]:
    """A replicate that is leaving takes no step."""
    task, tally, adapted = replicate.task, replicate.tally, replicate.adapted
    stage = Stages(*(array.at[replicate.stage].get(mode="clip") for array in task.stages))
    is_sampling, is_climbing = replicate.stage == SAMPLING, replicate.stage > SAMPLING
    start = stage.start + is_sampling * tally.counted * task.thin
    draw_every = tally.keep_every * task.thin
    schedule = ChunkSchedule(
        start=start,
        stop=start + ~replicate.is_leaving * stage.steps,
        next_count=jnp.where(is_climbing, NEVER, start + task.thin),
        count_every=task.thin,
        next_draw=start + draw_every - (start - stage.start) % draw_every,
        draw_every=draw_every,
        shares=task.shares,
    )
    each = jnp.ones(len(task.keys.chains))
    target = Target(
        adapted.terms, task.nodes, stage.inverse_temperature * each, stage.edge_penalty * each
    )
    chains = jax.tree.map(partial(jnp.where, is_climbing), replicate.climbers, replicate.chains)
    return Batch(target, adapted.tables, chains, task.keys), schedule


def after_chunk(device: str, replicate: Replicate, result: ChunkResult) -> Replicate:
    """A chunk in which a family outgrew the capacity is left for the host to run again."""
    stage, is_valid = replicate.stage, ~replicate.is_leaving & ~result.overflowed
    replicate = replicate._replace(needs_host=replicate.needs_host | result.overflowed)
    for is_due, update in (
        (stage < SAMPLING, partial(_after_warming, device)),
        (stage == SAMPLING, partial(_after_sampling, device)),
        (stage > SAMPLING, _after_climbing),
    ):
        replicate = when(is_valid & is_due, partial(update, result), replicate)
    return replicate


def _after_warming(device: str, result: ChunkResult, replicate: Replicate) -> Replicate:
    # Nothing adapts to the last stage, or the proposals would depend on the first draws.
    adapted, chains = when(
        replicate.stage < SAMPLING - 1,
        lambda before: warmup.end_stage(device, replicate.task, replicate.stage, before[0], result),
        (replicate.adapted, result.chains),
    )
    return replicate._replace(stage=replicate.stage + 1, adapted=adapted, chains=chains)


def _after_sampling(device: str, result: ChunkResult, replicate: Replicate) -> Replicate:
    tally = sampling.with_chunk(replicate.tally, result)
    check = when(
        (tally.counted >= tally.next_check) & (tally.counted % tally.batch_size == 0),
        lambda _: sampling.check(device, replicate.task, tally),
        sampling.Check(jnp.array(False), jnp.array(False), tally.next_check),
    )
    # The check stays due for a replicate that leaves, so that the host repeats it.
    next_check = jnp.where(check.passed | check.is_stuck, tally.next_check, check.next_check)
    return replicate._replace(
        stage=replicate.stage + check.passed,
        needs_host=check.is_stuck | (tally.batch_size >= sampling.LARGEST_BATCH),
        chains=result.chains,
        climbers=result.chains,
        tally=tally._replace(next_check=next_check),
    )


def _after_climbing(result: ChunkResult, replicate: Replicate) -> Replicate:
    totals = result.chains.scores.sum(axis=0)
    best = Peak(result.chains.parents[..., totals.argmax()], totals.max())
    is_better = best.log_posterior > replicate.peak.log_posterior + 1e-9
    peak = jax.tree.map(partial(jnp.where, is_better), best, replicate.peak)
    return replicate._replace(stage=replicate.stage + 1, climbers=result.chains, peak=peak)
