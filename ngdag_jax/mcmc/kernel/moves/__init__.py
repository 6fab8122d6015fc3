"""One module for each move. Each leaves the target invariant."""

from ngdag_jax.mcmc.kernel.move import Move
from ngdag_jax.mcmc.kernel.moves import edge, mode_jump, paper, reshare, swap

# The moves of each sampler, in the order of their turns.
MOVES: dict[str, tuple[Move, ...]] = {
    "fast": (edge.MOVE, swap.MOVE, reshare.MOVE, mode_jump.MOVE),
    "paper": (paper.MOVE,),
}
