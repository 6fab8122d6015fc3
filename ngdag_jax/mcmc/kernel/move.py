"""What a move is: a step, the adaptation of its proposal table, and its share of the steps.

A proposal table lists sites, each as often as it should be visited. It is fixed while draws are
kept, so it affects the speed and never the target.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ngdag_jax.backend.arrays import namespace
from ngdag_jax.backend.indexing import row
from ngdag_jax.core.packing import padded_nodes
from ngdag_jax.mcmc.kernel.primitives import Primitives
from ngdag_jax.mcmc.kernel.randomness import Random, StepRandom
from ngdag_jax.mcmc.kernel.state import Chains, Target, Transition, Work

PAIRS_PER_NODE = 128

Tables = dict[str, Any]  # by the name of the move; arrays with sites on the first axis


@dataclass(frozen=True)
class EdgeStatistics:
    """What the warm-up has seen. The arrays are padded."""

    nodes: Any
    frequencies: Annotated[Any, "float", "target source"]
    inclusion: Annotated[Any, "float", "target source"]  # an absent edge's chance to join
    free: Annotated[Any, "bool", "target source"]  # neither forbidden nor required
    mode_jumps: Any

    @cached_property
    def variance(self) -> Any:
        """On which an edge's error depends. Sure edges get a little, in case they are not."""
        seen = self.frequencies
        return seen * (1 - seen) + 0.05 * seen + self.inclusion + 0.01 / self.nodes

    @cached_property
    def floor(self) -> Any:
        """A weight for every pair of distinct nodes, so that no table is empty."""
        node = namespace(self.free).arange(len(self.free))
        is_real = node < self.nodes
        return 1e-9 * (is_real & is_real[:, None] & (node != node[:, None]))


def draw_row(table: Any, nodes: jax.Array, random: StepRandom, visit: jax.Array) -> Any:
    """The site of a move's step number `visit`. Even gaps mix faster than random ones."""
    if table is None:
        return None
    position = random.scanned(visit, len(jax.tree.leaves(table)[0]))
    return jax.tree.map(lambda array: row(array, position), table)


class Move(NamedTuple):
    name: str  # its key in `Run.acceptance`
    step: Callable[[Primitives, Target, Any, StepRandom, Chains, Work], Transition]  # at a site
    share: int  # steps in each cycle of the moves
    adapt: Callable[[EdgeStatistics, Random], Any] = lambda *_: None
    draw_site: Callable[[Any, jax.Array, StepRandom, jax.Array], Any] = draw_row


def visit_number(shares: Any, index: int, step: jax.Array) -> jax.Array:
    """How many steps the move at `index` has taken before this one of its own."""
    cycle, within = jnp.divmod(step, jnp.sum(shares))
    return cycle * shares[index] + within - jnp.sum(shares[:index])


def pair_table(weights: Any, random: Random) -> Any:
    """(sites, 2) pairs of nodes, in proportion to a matrix of weights. Equal pairs adjoin."""
    xp, sites = namespace(weights), PAIRS_PER_NODE * padded_nodes(len(weights))
    chosen = systematic_sample(xp.triu(weights + weights.T), sites, random)
    return xp.column_stack(xp.divmod(chosen, len(weights))).astype(np.int32)


def systematic_sample(weights: Any, count: int, random: Random) -> Any:
    """Flat indices in proportion to their weights, of which one at least is positive."""
    xp, weights = namespace(weights), weights.ravel().astype(float)
    # A device sums in any order. With integers, it still never picks a weight of zero.
    cumulative = xp.cumsum((weights * (2.0**52 / weights.sum())).astype(int))
    points = (xp.arange(count) + random.uniform(0.01, 0.99)) * (cumulative[-1] / count)
    return xp.searchsorted(cumulative, points.astype(int))
