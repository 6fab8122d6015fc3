"""The compiled program: advance teams of chains by a number of steps, counting their edges."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ngdag_jax.backend import bitsets
from ngdag_jax.backend.indexing import with_row
from ngdag_jax.mcmc.kernel.moves import edge, mode_jump, paper, reversal, swap
from ngdag_jax.mcmc.kernel.proposals import Decks, draw_card
from ngdag_jax.mcmc.kernel.randomness import Dice
from ngdag_jax.mcmc.kernel.state import Chains, Outcome, Target
from ngdag_jax.model.cholesky import Workspace, new_workspace

Move = Callable[[Target, Any, Dice, Chains, Workspace], Outcome]

MOVES: dict[str, dict[str, Move]] = {
    "fast": {
        "edge": edge.step,
        "swap": swap.step,
        "reshare": reversal.step,
        "jump": mode_jump.step,
    },
    "paper": {"paper": paper.step},
}
DRAW_BUFFER_WORDS = 2**17


class Team(NamedTuple):
    target: Target
    decks: Decks
    chains: Chains
    chain_keys: Any  # (chains,) uint64
    team_key: Any  # () uint64


class Timing(NamedTuple):
    """Step numbers, as int64, that all the teams of one call share."""

    start: Any
    stop: Any
    next_count: Any  # edges are counted after this step, and then every `count_every`
    count_every: Any
    next_draw: Any  # likewise for whole graphs; these steps are among the counted ones
    draw_every: Any
    mix: Any  # (moves,) how many steps each move takes in its turn


class Yield(NamedTuple):
    chains: Chains
    counts: Any  # (Q, Q, chains) uint16, target by source
    draws: Any  # (capacity, Q, words, chains); only as many as fell due are filled
    log_posterior: Any  # (capacity, chains)
    tried: Any  # (moves, chains) int32
    moved: Any  # (moves, chains) int32
    overflowed: Any  # () bool: the padding was too small, and the chunk must be run again


class _Walk(NamedTuple):
    step: jax.Array
    chains: Chains
    work: Workspace
    tried: tuple[jax.Array, ...]
    moved: tuple[jax.Array, ...]


def draw_capacity(parents_size: int) -> int:
    """How many draws one chunk can return, from the number of words in a team's graphs."""
    return min(max(DRAW_BUFFER_WORDS // parents_size, 1), 1024)


def advance(sampler: str, teams: Team, timing: Timing) -> Yield:
    """Advance teams that are stacked on the first axis, by a stack of one timing."""
    timing = jax.tree.map(lambda array: array[0], timing)
    advance_team = partial(_advance_team, MOVES[sampler])
    if len(teams.team_key) > 1:
        return jax.vmap(advance_team, (0, None))(teams, timing)
    # XLA does not simplify a `vmap` over one member to the faster code that it equals.
    alone = advance_team(jax.tree.map(lambda array: array[0], teams), timing)
    return jax.tree.map(lambda array: array[None], alone)


def _advance_team(moves: dict[str, Move], team: Team, timing: Timing) -> Yield:
    size, _, width = team.chains.parents.shape
    capacity = draw_capacity(team.chains.parents.size)

    def to_next_count(carry: tuple) -> tuple:
        walk, due, counts, draws, log_posterior = carry
        walk = _walk_to(jnp.minimum(due, timing.stop), moves, team, timing.mix, walk)
        present = bitsets.expand(walk.chains.parents, size).astype(jnp.uint16)
        counts += jnp.where(walk.step == due, present, 0)
        # Each graph overwrites the slot of the next draw, so the one that is due stays.
        slot = -((timing.next_draw - walk.step) // timing.draw_every)
        slot = jnp.clip(slot, 0, capacity - 1)
        draws = with_row(draws, slot, walk.chains.parents)
        log_posterior = with_row(log_posterior, slot, jnp.sum(walk.chains.scores, axis=0))
        return walk, due + timing.count_every, counts, draws, log_posterior

    zeros = tuple(jnp.zeros(width, jnp.int32) for _ in moves)
    work = new_workspace(team.target.terms.padding, width)
    walk, _, counts, draws, log_posterior = lax.while_loop(
        lambda carry: carry[0].step < timing.stop,
        to_next_count,
        (
            _Walk(timing.start, team.chains, work, zeros, zeros),
            timing.next_count,
            jnp.zeros((size, size, width), jnp.uint16),
            jnp.zeros((capacity, *team.chains.parents.shape), jnp.uint64),
            jnp.zeros((capacity, width)),
        ),
    )
    tried, moved = jnp.stack(walk.tried), jnp.stack(walk.moved)
    return Yield(walk.chains, counts, draws, log_posterior, tried, moved, walk.work.overflowed)


def _walk_to(
    stop: jax.Array, moves: dict[str, Move], team: Team, mix: jax.Array, walk: _Walk
) -> _Walk:
    """The moves take turns in a fixed cycle. Loops do this without the copies of a `switch`."""
    cycle = jnp.sum(mix)

    def take_turn(index: int, name: str, end: jax.Array, walk: _Walk) -> _Walk:
        def dice(step: jax.Array) -> Dice:
            return Dice(team.chain_keys, team.team_key, step)

        def card_for(step: jax.Array) -> Any:
            return draw_card(team.decks, name, team.target.nodes, dice(step))

        # The card is drawn a step ahead, or XLA would draw it again wherever it is used.
        def one_step(carry: tuple) -> tuple:
            step, card, chains, work, tried, moved = carry
            outcome = moves[name](team.target, card, dice(step), chains, work)
            tried += outcome.tried.astype(jnp.int32)
            moved += outcome.moved.astype(jnp.int32)
            return step + 1, card_for(step + 1), outcome.chains, outcome.work, tried, moved

        step, _, chains, work, tried, moved = lax.while_loop(
            lambda carry: carry[0] < end,
            one_step,
            (
                walk.step,
                card_for(walk.step),
                walk.chains,
                walk.work,
                walk.tried[index],
                walk.moved[index],
            ),
        )
        return _Walk(
            step,
            chains,
            work,
            (*walk.tried[:index], tried, *walk.tried[index + 1 :]),
            (*walk.moved[:index], moved, *walk.moved[index + 1 :]),
        )

    def one_cycle(walk: _Walk) -> _Walk:
        end = walk.step - walk.step % cycle
        for index, name in enumerate(moves):
            end += mix[index]
            walk = take_turn(index, name, jnp.minimum(end, stop), walk)
        return walk

    return lax.while_loop(lambda walk: walk.step < stop, one_cycle, walk)
