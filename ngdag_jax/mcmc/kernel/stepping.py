"""The Markov kernel: the moves take turns in a fixed cycle. Everything here is pure."""

from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ngdag_jax.mcmc.kernel.move import Move, Tables, visit_number
from ngdag_jax.mcmc.kernel.primitives import looped
from ngdag_jax.mcmc.kernel.randomness import StepRandom
from ngdag_jax.mcmc.kernel.state import Chains, Target
from ngdag_jax.scoring.cholesky import Workspace, new_workspace
from ngdag_jax.scoring.family import score_family


class Keys(NamedTuple):
    chains: Annotated[Any, "uint64", "chains"]
    batch: Annotated[Any, "uint64", ""]  # for the sites


class State(NamedTuple):
    step: Annotated[jax.Array, "int64", ""]
    chains: Chains
    work: Workspace
    tried: tuple[jax.Array, ...]  # for each move, each chain's count so far
    accepted: tuple[jax.Array, ...]


class MoveCycle(NamedTuple):
    moves: tuple[Move, ...]
    shares: Annotated[Any, "int64", "moves"]  # how many steps each takes in its turn
    target: Target
    tables: Tables

    def init(self, parents: jax.Array) -> State:
        """Chains at step 0, from (Q, words, chains) DAGs."""

        def score(work: Workspace, family: tuple) -> tuple[Workspace, jax.Array]:
            return score_family(self.target.terms, *family, work)[::-1]

        nodes = jnp.arange(len(parents), dtype=jnp.int32)
        work = new_workspace(self.target.terms.capacity, parents.shape[-1])
        work, scores = lax.scan(score, work, (nodes, parents))
        return self.restart(jnp.int64(0), Chains(parents, scores))._replace(work=work)

    def restart(self, step: jax.Array, chains: Chains) -> State:
        """Chains whose scores are known, with their counts at zero."""
        size = chains.scores.shape[-1]
        zeros = tuple(jnp.zeros(size, jnp.int32) for _ in self.moves)
        return State(step, chains, new_workspace(self.target.terms.capacity, size), zeros, zeros)

    def step(self, keys: Keys, state: State) -> State:
        return self.step_until(keys, state, state.step + 1)

    def step_until(self, keys: Keys, state: State, stop: jax.Array) -> State:
        """A loop for each move's turn spares the copies that a `switch` would make."""

        def cycle(state: State) -> State:
            end = state.step - state.step % jnp.sum(self.shares)
            for index in range(len(self.moves)):
                end += self.shares[index]
                state = _take_turn(self, index, keys, state, jnp.minimum(end, stop))
            return state

        return lax.while_loop(lambda state: state.step < stop, cycle, state)


def _take_turn(kernel: MoveCycle, index: int, keys: Keys, state: State, end: jax.Array) -> State:
    move = kernel.moves[index]

    behind = state.step - visit_number(kernel.shares, index, state.step)

    def site_at(step: jax.Array) -> Any:
        table, random = kernel.tables[move.name], StepRandom(*keys, step)
        return move.draw_site(table, kernel.target.nodes, random, step - behind)

    # The site is drawn a step ahead, or XLA would draw it again wherever it is used.
    def one_step(carry: tuple) -> tuple:
        step, site, chains, work, tried, accepted = carry
        result = move.step(looped, kernel.target, site, StepRandom(*keys, step), chains, work)
        tried += result.tried.astype(jnp.int32)
        accepted += result.accepted.astype(jnp.int32)
        return step + 1, site_at(step + 1), result.chains, result.work, tried, accepted

    counts = state.tried[index], state.accepted[index]
    start = (state.step, site_at(state.step), state.chains, state.work, *counts)
    step, _, chains, work, tried, accepted = lax.while_loop(
        lambda carry: carry[0] < end, one_step, start
    )
    return State(
        step,
        chains,
        work,
        (*state.tried[:index], tried, *state.tried[index + 1 :]),
        (*state.accepted[:index], accepted, *state.accepted[index + 1 :]),
    )
