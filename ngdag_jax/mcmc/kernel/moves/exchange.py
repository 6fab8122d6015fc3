"""Exchange parts of their graphs between chains at neighbouring temperatures."""

import jax
import jax.numpy as jnp
import numpy as np

from ngdag_jax.backend import bitsets
from ngdag_jax.backend.indexing import row, take
from ngdag_jax.mcmc.kernel.move import Move
from ngdag_jax.mcmc.kernel.primitives import Primitives
from ngdag_jax.mcmc.kernel.randomness import StepRandom
from ngdag_jax.mcmc.kernel.state import Chains, Target, Transition, Work


def step(
    ops: Primitives,
    target: Target,
    partner: jax.Array,
    random: StepRandom,
    chains: Chains,
    work: Work,
) -> Transition:
    """Propose to exchange the families in each strongly connected component of two graphs' union.

    Any cycle would lie within one component, where each result equals one of the two DAGs. An
    exchange leaves the union as it was, so it undoes itself, and the product of the two targets
    factorises over the components. Each therefore gets a Metropolis test of its own.
    """
    size, words, count = chains.parents.shape
    lane = jnp.arange(count, dtype=jnp.int32)

    def from_lane(which: jax.Array, array: jax.Array) -> jax.Array:
        rows = jnp.arange(array.size // count, dtype=jnp.int32)[:, None] * count
        return take(array, rows + which[None]).reshape(array.shape)

    theirs = Chains(*(from_lane(partner, array) for array in chains))
    index = jnp.arange(size, dtype=jnp.int32)
    itself = bitsets.singleton(index, words).T[:, :, None]
    # Two nodes share a component exactly when they have the same ancestors, themselves included.
    above = ops.ancestors(chains.parents | theirs.parents | itself, target.nodes)
    own = target.log_density(*theirs) - target.log_density(*chains)
    by_family = own + from_lane(partner, own)

    def of_node(node: jax.Array) -> tuple:
        together = ~bitsets.is_nonempty(above ^ row(above, node)[None])
        log_ratio = jnp.where(together, row(by_family, node)[None], 0.0)
        return log_ratio, together.astype(jnp.int32), jnp.where(together, node, 0)

    def join(one: tuple, other: tuple) -> tuple:
        return one[0] + other[0], one[1] + other[1], jnp.maximum(one[2], other[2])

    log_ratio, members, last_member = ops.fold(of_node, join, (0.0, 0, 0), target.nodes, size)
    uniform = random.uniform(last_member)
    accepted = from_lane(jnp.minimum(lane, partner), uniform < jnp.exp(log_ratio))
    chains = Chains(
        jnp.where(accepted[:, None], theirs.parents, chains.parents),
        jnp.where(accepted, theirs.scores, chains.scores),
    )
    # The ladder is tuned for the largest component, which is the hardest to exchange.
    largest_passed = jnp.max(2 * members + (~accepted).astype(jnp.int32), axis=0) % 2 == 0
    return Transition(chains, work, lane < partner, (lane < partner) & largest_passed)


def partners(chains: int, rungs: int) -> np.ndarray:
    """(2, chains): the neighbours in even and in odd turns. A ladder's rungs lie side by side."""
    rung = np.arange(chains) % rungs
    other = np.clip(rung + np.where((rung + np.arange(2)[:, None]) % 2, -1, 1), 0, rungs - 1)
    return (np.arange(chains) - rung + other).astype(np.int32)


def draw_site(
    table: jax.Array, nodes: jax.Array, random: StepRandom, visit: jax.Array
) -> jax.Array:
    """A cycle with an exchange has an odd length, so even and odd pairs alternate.

    That keeps a graph travelling one way along the ladder (Syed et al. 2022).
    """
    return row(table, (random.step % 2).astype(jnp.int32))


MOVE = Move("exchange", step, share=0, draw_site=draw_site)
