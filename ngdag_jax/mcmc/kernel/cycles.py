"""A chunk for a GPU: one program runs one cycle of the moves, and the host queues the cycles.

Every loop has a fixed length, since XLA would read any other loop's condition back at each turn.
The steps of a cycle that lie outside the chunk change nothing. So the host waits only at the end
of a chunk, and the result is that of `chunk.advance`.
"""

from functools import partial, reduce
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ngdag_jax.backend import bitsets
from ngdag_jax.backend.arrays import namespace
from ngdag_jax.backend.indexing import row, with_row
from ngdag_jax.mcmc.kernel.chunk import Batch, ChunkResult, ChunkSchedule, draw_capacity
from ngdag_jax.mcmc.kernel.move import Move, visit_number
from ngdag_jax.mcmc.kernel.moves import MOVES
from ngdag_jax.mcmc.kernel.primitives import unrolled
from ngdag_jax.mcmc.kernel.randomness import StepRandom, Stream
from ngdag_jax.mcmc.kernel.state import Chains
from ngdag_jax.mcmc.ladder.rounds import advance_ladder

Shares = tuple[int, ...]


class CycleState(NamedTuple):
    """Stacked on the first axis, by device and by batch."""

    step: Annotated[Any, "int64", ""]  # the first of the next cycle
    result: ChunkResult


def cycle_count(schedules: ChunkSchedule) -> int:
    """How many cycles cover the longest of the chunks."""
    length = schedules.shares.sum(axis=-1)
    return int(np.max(-(-schedules.stop // length) - schedules.start // length))


def first_state(batches: Batch, schedule: ChunkSchedule) -> CycleState:
    stacked, size, words, chains = batches.chains.parents.shape
    draws, moves = draw_capacity(size * words * chains, chains), schedule.shares.shape[-1]
    xp = namespace(batches.chains.parents)
    result = ChunkResult(
        batches.chains,
        xp.zeros((stacked, size, size, chains), np.uint16),
        xp.zeros((stacked, draws, size, words, chains), np.uint64),
        xp.zeros((stacked, draws, chains)),
        xp.zeros((stacked, moves, chains), np.int32),
        xp.zeros((stacked, moves, chains), np.int32),
        xp.zeros(stacked, bool),
        batches.rungs,
    )
    return CycleState(schedule.start - schedule.start % schedule.shares.sum(axis=-1), result)


def advance_cycle(
    shares: Shares, batches: Batch, schedule: ChunkSchedule, progress: CycleState
) -> CycleState:
    """Advance batches that are stacked on the first axis, by one schedule or by one for each."""
    timing, axis = (schedule, progress.step), None if len(schedule.start) == 1 else 0
    if axis is None:
        timing = jax.tree.map(lambda array: array[0], timing)
    advance = jax.vmap(partial(_advance_batch, shares), (axis, axis, 0, 0))
    return CycleState(progress.step + sum(shares), advance(*timing, batches, progress.result))


def _advance_batch(
    shares: Shares, schedule: ChunkSchedule, first: jax.Array, batch: Batch, before: ChunkResult
) -> ChunkResult:
    steps = first + jnp.arange(sum(shares))
    is_active = (steps >= schedule.start) & (steps < schedule.stop)
    size = len(before.chains.parents)
    if batch.design is not None:
        given = batch.target.terms, batch.design, before.rungs, before.chains
        random = Stream(batch.keys.batch).at(first)
        after = advance_ladder(unrolled, *given, random)  # type: ignore[arg-type]
        held = before.rungs, before.chains, jnp.array(False)
        rungs, chains, overflowed = jax.tree.map(partial(jnp.where, is_active[0]), after, held)
        before = before._replace(
            rungs=rungs, chains=chains, overflowed=before.overflowed | overflowed
        )
    start = _packed(before.chains, jnp.zeros(len(batch.keys.chains), jnp.uint64))
    states, ends = (
        jnp.broadcast_to(start, (len(steps) + 1, *start.shape)),
        np.cumsum(shares).tolist(),
    )
    for index, (move, share) in enumerate(zip(MOVES["fast"], shares, strict=True)):
        if share:
            turn = slice(ends[index] - share, ends[index])
            visits = visit_number(np.array(shares), index, steps[turn])
            states = _take_turn(move, batch, states, turn, steps, visits, is_active)
    history, flags = _unpacked(states[1:]), states[1:, -1, 0].astype(jnp.uint8)

    since = steps + 1 - schedule.next_count
    is_counted = is_active & (since >= 0) & (since % schedule.count_every == 0)
    present = bitsets.expand(history.parents, size).astype(jnp.uint16)
    counts = jnp.sum(present, axis=0, dtype=jnp.uint16, where=is_counted[:, None, None, None])

    # Draws that never fall due are given a step so late that the product cannot overflow.
    every = jnp.minimum(schedule.draw_every, 2**50)
    drawn_at = schedule.next_draw + jnp.arange(len(before.draws)) * every - 1 - first
    is_drawn = (drawn_at >= 0) & (drawn_at < len(steps))
    drawn = jax.tree.map(lambda array: jnp.take(array, drawn_at, axis=0, mode="clip"), history)

    of_move = np.repeat(np.eye(len(shares), dtype=bool), shares, axis=1)[..., None]
    happened = (flags[None] >> np.arange(3, dtype=np.uint8)[:, None, None]) & 1 != 0
    happened &= is_active[:, None]
    tried, accepted = jnp.sum(happened[:2, None] & of_move, axis=2, dtype=jnp.int32)
    return ChunkResult(
        _unpacked(states[-1]),
        before.counts + counts,
        jnp.where(is_drawn[:, None, None, None], drawn.parents, before.draws),
        jnp.where(is_drawn[:, None], drawn.scores.sum(axis=1), before.log_posterior),
        before.tried + tried,
        before.accepted + accepted,
        before.overflowed | happened[2].any(),
        before.rungs,
    )


def _take_turn(
    move: Move,
    batch: Batch,
    states: jax.Array,
    turn: slice,
    steps: jax.Array,
    visits: jax.Array,
    is_active: jax.Array,
) -> jax.Array:
    """Fill in the state after each of the turn's steps."""
    target, work = batch.target, unrolled.new_work(batch.target.terms.capacity, states.shape[-1])

    def site_at(step: jax.Array, visit: jax.Array) -> Any:
        random = StepRandom(*batch.keys, step)
        return move.draw_site(batch.tables[move.name], target.nodes, random, visit)

    sites = jax.vmap(site_at)(steps[turn], visits)

    def one_step(following: jax.Array, states: jax.Array) -> jax.Array:
        place = following - 1
        # With a copy to read from, XLA writes the next state in place.
        chains = _unpacked(lax.optimization_barrier(row(states, place)))
        site = jax.tree.map(lambda array: row(array, place - turn.start), sites)
        random = StepRandom(*batch.keys, row(steps, place))
        result = move.step(unrolled, target, site, random, chains, work)
        chains = jax.tree.map(partial(jnp.where, row(is_active, place)), result.chains, chains)
        events = (result.tried, result.accepted, result.work.overflowed)
        flags = reduce(jnp.add, (event.astype(jnp.uint64) << k for k, event in enumerate(events)))
        return with_row(states, following, _packed(chains, flags))

    return lax.fori_loop(turn.start + 1, turn.stop + 1, one_step, states)


def _packed(chains: Chains, flags: jax.Array) -> jax.Array:
    """One array, which one kernel can write.

    Each score is a last word of its family. A last row has the step's bits for tried, accepted and
    overflowed.
    """
    size, words, _ = chains.parents.shape
    scores = lax.bitcast_convert_type(chains.scores, jnp.uint64)
    families = lax.pad(chains.parents, np.uint64(0), [(0, 1, 0), (0, 1, 0), (0, 0, 0)])
    scores = lax.pad(scores, np.uint64(0), [(0, 1, 0), (0, 0, 0)])[:, None]
    node, word = np.ogrid[: size + 1, : words + 1]
    return jnp.where(
        node[..., None] == size, flags, jnp.where(word[..., None] == words, scores, families)
    )


def _unpacked(state: jax.Array) -> Chains:
    scores = lax.bitcast_convert_type(state[..., :-1, -1, :], jnp.float64)
    return Chains(state[..., :-1, :-1, :], scores)
