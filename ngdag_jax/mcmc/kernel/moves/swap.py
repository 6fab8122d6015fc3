"""Swap one of a node's parents for another node, where either side may be nobody.

Each chain picks among its own parents. So an unlikely edge that has come in goes again soon, long
before the edge move would return to its pair.
"""

import jax
import jax.numpy as jnp
from jax import lax

from ngdag_jax.backend import bitsets
from ngdag_jax.backend.indexing import largest, row, take
from ngdag_jax.mcmc.kernel.acyclicity import reached
from ngdag_jax.mcmc.kernel.proposals import SwapCard
from ngdag_jax.mcmc.kernel.randomness import Dice
from ngdag_jax.mcmc.kernel.state import Chains, Outcome, Target, apply, consider
from ngdag_jax.model.cholesky import Workspace

NOBODY_CHANCE = 0.3
BLIND_CHANCE = 0.1  # of a uniform node in place of a listed one


def step(target: Target, card: SwapCard, dice: Dice, chains: Chains, work: Workspace) -> Outcome:
    node = card.node
    old = row(chains.parents, node)
    words, nobody = len(old), target.terms.blank
    count = bitsets.size(old)
    rank = (dice.uniform(1) * (count + 1).astype(float)).astype(jnp.int32)
    leaver, comer = _nth_or_nobody(old, rank, nobody), _draw(target, card, dice)

    goes, comes = (
        jnp.where((who < nobody)[None], bitsets.singleton(who, words), 0) for who in (leaver, comer)
    )
    just_node = bitsets.singleton(node, words)
    applies = ~bitsets.is_nonempty(comes & (old | just_node)) & (leaver != comer)
    toggles = jnp.where(applies[None], goes | comes, 0)
    change, work = consider(target, chains, node[None], toggles[None], work)

    forward = _chance(target, card, comer) / (count + 1).astype(float)
    backward = _chance(target, card, leaver) / (bitsets.size(old ^ toggles) + 1).astype(float)
    passed = applies & (
        dice.uniform(0) < jnp.exp(change.total_gain) * proposal_ratio(forward, backward)
    )
    moved = passed & ~bitsets.is_nonempty(reached(chains.parents, comes, just_node, passed))
    return Outcome(apply(chains, change, moved[None]), work, applies, moved)


def proposal_ratio(forward: jax.Array, backward: jax.Array) -> jax.Array:
    return backward / forward


def _draw(target: Target, card: SwapCard, dice: Dice) -> jax.Array:
    kind, place = dice.uniform(2), dice.uniform(3)
    listed = take(card.candidates, (place * len(card.candidates)).astype(jnp.int32)).astype(
        jnp.int32
    )
    blind = (place * target.nodes.astype(float)).astype(jnp.int32)
    somebody = jnp.where(kind < NOBODY_CHANCE + BLIND_CHANCE, blind, listed)
    return jnp.where(kind < NOBODY_CHANCE, target.terms.blank, somebody)


def _chance(target: Target, card: SwapCard, who: jax.Array) -> jax.Array:
    """The chance that `_draw` gives `who`."""
    size, length = len(card.times), len(card.candidates)
    times = take(card.times, jnp.minimum(who, size - 1)).astype(float)
    listed = (1 - NOBODY_CHANCE - BLIND_CHANCE) * times / length
    return jnp.where(who < size, listed + BLIND_CHANCE / target.nodes.astype(float), NOBODY_CHANCE)


def _nth_or_nobody(sets: jax.Array, rank: jax.Array, nobody: int) -> jax.Array:
    def pop(position: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        member, rest = bitsets.pop_lowest(carry[0], nobody)
        return rest, jnp.where(position == rank, member, carry[1])

    start = (sets, jnp.full_like(rank, nobody))
    return lax.fori_loop(jnp.int32(0), largest(bitsets.size(sets)), pop, start)[1]
