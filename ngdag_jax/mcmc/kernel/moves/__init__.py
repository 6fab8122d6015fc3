"""One module for each move. Each leaves the target invariant."""

from ngdag_jax.mcmc.kernel.move import Move
from ngdag_jax.mcmc.kernel.moves import (
    block,
    edge,
    exchange,
    mode_jump,
    paper,
    relabel,
    reshare,
    swap,
)

# The moves of each sampler, in the order of their turns.
MOVES: dict[str, tuple[Move, ...]] = {
    "fast": (
        edge.MOVE,
        swap.MOVE,
        reshare.MOVE,
        mode_jump.MOVE,
        exchange.MOVE,
        block.MOVE,
        relabel.MOVE,
    ),
    "paper": (paper.MOVE,),
}
