"""The compiled program: advance batches of chains by a number of steps, counting their edges."""

from functools import partial
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ngdag_jax.backend import bitsets
from ngdag_jax.backend.arrays import when
from ngdag_jax.backend.indexing import with_row
from ngdag_jax.mcmc.kernel.move import Move, Tables
from ngdag_jax.mcmc.kernel.moves import MOVES
from ngdag_jax.mcmc.kernel.primitives import looped
from ngdag_jax.mcmc.kernel.randomness import Stream
from ngdag_jax.mcmc.kernel.state import Chains, Target
from ngdag_jax.mcmc.kernel.stepping import Keys, MoveCycle, State
from ngdag_jax.mcmc.ladder.rounds import Design, Rungs, advance_ladder

DRAW_BUFFER_WORDS = 2**17
WIDE_BATCH = 128  # chains. Wider batches are a GPU's, which should seldom wait for the host


class Batch(NamedTuple):
    target: Target
    tables: Tables
    chains: Chains
    keys: Keys
    design: Design | None = None  # of the chains' ladders, if they have them
    rungs: Rungs | None = None


class ChunkSchedule(NamedTuple):
    """Step numbers, as int64, that all the batches of one call share."""

    start: Any
    stop: Any
    next_count: Any  # edges are counted after this step, and then every `count_every`
    count_every: Any
    next_draw: Any  # likewise for whole graphs; these steps are among the counted ones
    draw_every: Any
    shares: Annotated[Any, "int64", "moves"]


class ChunkResult(NamedTuple):
    chains: Chains
    counts: Annotated[Any, "uint16", "target source chains"]
    draws: Annotated[Any, "uint64", "draws Q words chains"]  # filled as far as they fell due
    log_posterior: Annotated[Any, "float64", "draws chains"]
    tried: Annotated[Any, "int32", "moves chains"]
    accepted: Annotated[Any, "int32", "moves chains"]
    overflowed: Annotated[Any, "bool", ""]  # the capacity was too small: run the chunk again
    rungs: Rungs | None = None


def draw_capacity(parents_size: int, chains: int) -> int:
    """How many draws one chunk can return, from the number of words in a batch's graphs."""
    words = DRAW_BUFFER_WORDS * min(16, max(1, chains // WIDE_BATCH))
    return min(max(words // parents_size, 1), 1024)


def advance(sampler: str, batches: Batch, schedule: ChunkSchedule) -> ChunkResult:
    """Advance batches that are stacked on the first axis, by a stack of one schedule."""
    schedule = jax.tree.map(lambda array: array[0], schedule)
    advance_one = partial(advance_batch, MOVES[sampler])
    if len(batches.keys.batch) > 1:
        return jax.vmap(advance_one, (0, None))(batches, schedule)
    # XLA does not simplify a `vmap` over one member to the faster code that it equals.
    alone = advance_one(jax.tree.map(lambda array: array[0], batches), schedule)
    return jax.tree.map(lambda array: array[None], alone)


def advance_batch(moves: tuple[Move, ...], batch: Batch, schedule: ChunkSchedule) -> ChunkResult:
    kernel = MoveCycle(moves, schedule.shares, batch.target, batch.tables)
    size, _, chains = batch.chains.parents.shape
    capacity = draw_capacity(batch.chains.parents.size, chains)
    if batch.target.terms.by_chain is None:
        start = kernel.restart(schedule.start, batch.chains)
    else:  # their statistics change between chunks
        start = kernel.init(batch.chains.parents)._replace(step=schedule.start)

    def to_next_count(carry: tuple) -> tuple:
        state, rungs, due, counts, draws, log_posterior = carry
        state, rungs = _until(kernel, batch, state, rungs, jnp.minimum(due, schedule.stop))
        present = bitsets.expand(state.chains.parents, size).astype(jnp.uint16)
        counts += jnp.where(state.step == due, present, 0)
        # Each graph overwrites the slot of the next draw, so the one that is due stays.
        slot = -((schedule.next_draw - state.step) // schedule.draw_every)
        slot = jnp.clip(slot, 0, capacity - 1)
        draws = with_row(draws, slot, state.chains.parents)
        log_posterior = with_row(log_posterior, slot, jnp.sum(state.chains.scores, axis=0))
        return state, rungs, due + schedule.count_every, counts, draws, log_posterior

    state, rungs, _, counts, draws, log_posterior = lax.while_loop(
        lambda carry: carry[0].step < schedule.stop,
        to_next_count,
        (
            start,
            batch.rungs,
            schedule.next_count,
            jnp.zeros((size, size, chains), jnp.uint16),
            jnp.zeros((capacity, *batch.chains.parents.shape), jnp.uint64),
            jnp.zeros((capacity, chains)),
        ),
    )
    tried, accepted = jnp.stack(state.tried), jnp.stack(state.accepted)
    overflowed = state.work.overflowed
    return ChunkResult(
        state.chains, counts, draws, log_posterior, tried, accepted, overflowed, rungs
    )


def _until(
    kernel: MoveCycle, batch: Batch, state: State, rungs: Any, stop: jax.Array
) -> tuple[State, Any]:
    """With a ladder, each cycle of the moves begins with one of its rounds."""
    if (design := batch.design) is None:
        return kernel.step_until(batch.keys, state, stop), None
    length = jnp.sum(kernel.shares)

    def one_round(carry: tuple[State, Rungs]) -> tuple[State, Rungs]:
        state, random = carry[0], Stream(batch.keys.batch).at(carry[0].step)
        given = batch.target.terms, design, carry[1], state.chains
        rungs, chains, overflowed = advance_ladder(looped, *given, random)
        work = state.work._replace(overflowed=state.work.overflowed | overflowed)
        return state._replace(chains=chains, work=work), rungs

    def cycle(carry: tuple[State, Rungs]) -> tuple[State, Rungs]:
        state, rungs = when(carry[0].step % length == 0, one_round, carry)
        end = jnp.minimum(state.step - state.step % length + length, stop)
        return kernel.step_until(batch.keys, state, end), rungs

    return lax.while_loop(lambda carry: carry[0].step < stop, cycle, (state, rungs))
