"""Which nodes a step touches: a card from a deck that is fixed while draws are kept."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ngdag_jax.backend.indexing import row
from ngdag_jax.mcmc.kernel.randomness import Dice

BLIND_ODDS = 8  # one step in so many ignores the deck, so that every graph stays within reach
PATCH_NODES = 16


class Patch(NamedTuple):
    """Changes to the families of a few nodes. Slots from `size` on are zero."""

    size: Any  # () int32
    nodes: Any  # (PATCH_NODES,) int32
    toggles: Any  # (PATCH_NODES, words) uint64: the parents that come or go
    pattern: Any  # (PATCH_NODES, words): those of them that one side of the jump has


class SwapCard(NamedTuple):
    node: Any  # () int32
    candidates: Any  # (list length,) int16: possible parents, the likelier ones repeated
    times: Any  # (Q,) int16: how often each node is in that list


class Decks(NamedTuple):
    """A card appears in proportion to how often it should be played."""

    edge: Any  # (cards, 2) int32: two nodes
    swap: SwapCard  # with cards on a first axis
    reshare: Any  # (cards, 2) int32: two nodes that are often adjacent
    jump: Patch  # likewise


def draw_card(decks: Decks, move: str, nodes: jax.Array, dice: Dice) -> Any:
    if move not in Decks._fields:
        return jnp.zeros((), jnp.int32)
    deck = getattr(decks, move)
    position = dice.shared_below(0, len(jax.tree.leaves(deck)[0]))
    card = jax.tree.map(lambda array: row(array, position), deck)
    if move != "edge":
        return card
    blind = dice.shared_below(1, BLIND_ODDS) == 0
    first, second = dice.shared_below(2, nodes), dice.shared_below(3, nodes - 1)
    second = jnp.where(second >= first, second + 1, second)
    return jnp.where(blind, jnp.stack([first, second]), card)
