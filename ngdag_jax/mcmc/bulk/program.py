"""A replicate's way through its stages, one chunk at a time, and the programs that run it."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ngdag_jax.backend.arrays import when
from ngdag_jax.backend.xla import in_one_kernel
from ngdag_jax.diagnostics.islands import island_marks
from ngdag_jax.mcmc.adaptation.graphs import score_graphs
from ngdag_jax.mcmc.adaptation.schedule import Stage
from ngdag_jax.mcmc.adaptation.stage import (
    FAMILIES_FOR_RATE,
    HOTTEST_FOR_RATE,
    StageEnd,
    end_stage,
    improved_rate,
)
from ngdag_jax.mcmc.bulk import sampling
from ngdag_jax.mcmc.bulk.state import COUNTS_PER_CHUNK, SAMPLING, Adapted, Peak, Replicate, Task
from ngdag_jax.mcmc.driver.job import NEVER
from ngdag_jax.mcmc.kernel import cycles
from ngdag_jax.mcmc.kernel.chunk import Batch, ChunkResult, ChunkSchedule, advance_batch
from ngdag_jax.mcmc.kernel.moves import MOVES
from ngdag_jax.mcmc.kernel.moves.mode_jump import JumpTable
from ngdag_jax.mcmc.kernel.randomness import DeviceRandom, mixed
from ngdag_jax.mcmc.kernel.state import Chains, Target
from ngdag_jax.scoring.empirical_bayes import LOG_STEP
from ngdag_jax.scoring.rescaling import rescaled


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


def start_chunks(stack: Replicate) -> tuple[Batch, ChunkSchedule, cycles.CycleState]:
    """On a GPU: the arguments of `advance_cycle`, for replicates stacked on the first axis."""
    batches, schedules = jax.vmap(next_chunk)(stack)
    return batches, schedules, cycles.first_state(batches, schedules)


def end_chunks(stack: Replicate, results: ChunkResult) -> Replicate:
    return jax.vmap(partial(after_chunk, "gpu"))(stack, results)


def next_chunk(replicate: Replicate) -> tuple[Batch, ChunkSchedule]:
    """A replicate that is leaving takes no step."""
    task, means, adapted = replicate.task, replicate.means, replicate.adapted
    stage, first = _stage(task, replicate.stage), task.starts.at[replicate.stage].get(mode="clip")
    is_sampling, is_climbing = replicate.stage == SAMPLING, replicate.stage > SAMPLING
    start = first + is_sampling * means.counted * task.thin
    draw_every = means.keep_every * task.thin
    schedule = ChunkSchedule(
        start=start,
        stop=start + ~replicate.is_leaving * stage.steps,
        next_count=jnp.where(is_climbing, NEVER, start + task.thin),
        count_every=task.thin,
        next_draw=start + draw_every - (start - first) % draw_every,
        draw_every=draw_every,
        shares=task.shares,
    )
    each, proposals = jnp.ones(len(task.keys.chains)), adapted.proposals
    jumps = JumpTable(proposals.tables["jump"], jnp.asarray(island_marks(len(each))))
    target = Target(
        adapted.terms, proposals.nodes, stage.inverse_temperature * each, stage.edge_penalty * each
    )
    chains = jax.tree.map(partial(jnp.where, is_climbing), replicate.searching, replicate.chains)
    return Batch(target, proposals.tables | {"jump": jumps}, chains, task.keys), schedule


def _stage(task: Task, number: jax.Array) -> Stage:
    return jax.tree.map(lambda array: array.at[number].get(mode="clip"), task.stages)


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
        lambda before: _end_stage(device, replicate.task, replicate.stage, before[0], result),
        (replicate.adapted, result.chains),
    )
    return replicate._replace(stage=replicate.stage + 1, adapted=adapted, chains=chains)


def _end_stage(
    device: str, task: Task, number: jax.Array, adapted: Adapted, result: ChunkResult
) -> tuple[Adapted, Chains]:
    stage, graphs = _stage(task, number), result.chains.parents.transpose(2, 0, 1)
    scores = result.chains.scores.T
    if adapted.rate is not None:
        adapted, scores = when(
            stage.inverse_temperature >= HOTTEST_FOR_RATE,
            lambda before: _with_better_rate(device, before[0], result),
            (adapted, scores),
        )
    seen = result.counts.transpose(2, 0, 1), COUNTS_PER_CHUNK, island_marks(len(graphs))
    end = StageEnd(number, stage, _stage(task, number + 1), graphs, scores, *seen)
    random = DeviceRandom(mixed(task.keys.batch ^ number.astype(jnp.uint64)))
    proposals, modes = end_stage(device, adapted.terms, adapted.proposals, end, random)
    chains = Chains(modes.graphs.transpose(1, 2, 0), modes.scores.T)
    return adapted._replace(proposals=proposals), chains


def _with_better_rate(
    device: str, adapted: Adapted, result: ChunkResult
) -> tuple[Adapted, jax.Array]:
    """From some of the stage's draws. Also returns the chains' scores at the new rate."""
    (terms, rate, _), (size, words, chains) = adapted, result.chains.parents.shape
    assert rate is not None
    count = min(COUNTS_PER_CHUNK, 1 + FAMILIES_FOR_RATE // (size * chains))
    some = COUNTS_PER_CHUNK - 1 - np.arange(count) * COUNTS_PER_CHUNK // count
    graphs = result.draws[some].transpose(0, 3, 1, 2).reshape(-1, size, words)
    nudged = rescaled(terms, rate, rate.value * np.exp(LOG_STEP))
    value = improved_rate(device, rate, nudged, graphs, result.log_posterior[some].mean())
    terms = rescaled(terms, rate, value)
    scores = score_graphs(device, terms, result.chains.parents.transpose(2, 0, 1))
    return adapted._replace(terms=terms, rate=rate._replace(value=value)), scores


def _after_sampling(device: str, result: ChunkResult, replicate: Replicate) -> Replicate:
    means = sampling.with_chunk(replicate.means, result)
    check = when(
        (means.counted >= means.next_check) & (means.counted % means.batch_size == 0),
        lambda _: sampling.check(device, replicate.task, means),
        sampling.Check(jnp.array(False), jnp.array(False), means.next_check),
    )
    # The check stays due for a replicate that leaves, so that the host repeats it.
    next_check = jnp.where(check.passed | check.is_stuck, means.next_check, check.next_check)
    return replicate._replace(
        stage=replicate.stage + check.passed,
        needs_host=check.is_stuck | (means.batch_size >= sampling.LARGEST_BATCH),
        chains=result.chains,
        searching=result.chains,
        means=means._replace(next_check=next_check),
    )


def _after_climbing(result: ChunkResult, replicate: Replicate) -> Replicate:
    totals = result.chains.scores.sum(axis=0)
    best = Peak(result.chains.parents[..., totals.argmax()], totals.max())
    is_better = best.log_posterior > replicate.peak.log_posterior + 1e-9
    peak = jax.tree.map(partial(jnp.where, is_better), best, replicate.peak)
    return replicate._replace(stage=replicate.stage + 1, searching=result.chains, peak=peak)
