"""The operations of a move whose best form depends on the device.

`looped` runs each loop as far as the graphs at hand need, which suits a CPU. `unrolled` does a
fixed amount of work in a few wide operations, which suits a GPU. They agree up to rounding.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax

from ngdag_jax.mcmc.kernel.state import Chains, Proposal, Target, Work
from ngdag_jax.scoring.family import ScoreTerms

# From a pool member's slot, node, diagonal entry of the pool's inverse and coefficient for each
# end, to the sets that it adds to each end and a factor.
Place = Callable[..., tuple[jax.Array, jax.Array, jax.Array]]


class PoolFit(NamedTuple):
    """What is left of two ends, i and j, once a pool of parents is regressed out."""

    left_i: jax.Array
    left_j: jax.Array
    shared: jax.Array
    j_given_i: jax.Array
    # The unions of the members' sets, and the product of their factors.
    over_members: Callable[[Place], tuple[jax.Array, jax.Array, jax.Array]]


class Primitives(Protocol):
    def new_work(self, capacity: int, chains: int) -> Work: ...

    def score_families(
        self, terms: ScoreTerms, nodes: jax.Array, parents: jax.Array, work: Work
    ) -> tuple[jax.Array, Work]:
        """Of a node for each chain, with its (words, chains) parents."""

    def score_proposal(
        self, target: Target, chains: Chains, nodes: jax.Array, toggles: jax.Array, work: Work
    ) -> tuple[Proposal, Work]:
        """Score the nodes with the (m, words, chains or 1) parents toggled."""

    def score_for_some(
        self,
        target: Target,
        chains: Chains,
        nodes: jax.Array,
        toggles: jax.Array,
        size: jax.Array,
        wanted: jax.Array,
        work: Work,
    ) -> tuple[Proposal, Work]:
        """Likewise, for toggles that are zero from slot `size` on.

        The result holds for the `wanted` chains only.
        """

    def commit(
        self, chains: Chains, proposal: Proposal, where: jax.Array, count: jax.Array | None = None
    ) -> Chains:
        """Write the new families in the chains that (m or 1, chains) `where` selects."""

    def regress_on_pool(
        self, terms: ScoreTerms, pool: jax.Array, ends: tuple[jax.Array, jax.Array], work: Work
    ) -> tuple[PoolFit, Work]: ...

    def reached(
        self, parents: jax.Array, start: jax.Array, goal: jax.Array, wanted: jax.Array
    ) -> jax.Array:
        """Nodes of `goal` among `start` and its ancestors: at least the first met, if `wanted`."""

    def stays_acyclic(
        self,
        parents: jax.Array,
        nodes: jax.Array,
        toggles: jax.Array,
        wanted: jax.Array,
        count: jax.Array,
    ) -> tuple[jax.Array, jax.Array]:
        """The `wanted` chains that such toggles leave acyclic, and the graphs.

        In those chains the toggles may have been made already.
        """

    def nth_member(self, sets: jax.Array, rank: jax.Array, default: int) -> jax.Array:
        """Counting from 0, or `default` if the set is too small."""

    def rows(self, term: Callable, count: int) -> Any:
        """`term(0)` to `term(count - 1)`, stacked."""

    def running(self, term: Callable, result: Callable, count: int) -> Any:
        """Stacks `result(k, before, through, further)`, where `term(k)` gives a summand and
        `further`, and the sums are of the summands before k and through k."""

    def fold(self, term: Callable, join: Callable, start: Any, count: jax.Array, most: int) -> Any:
        """Join `term(0)` to `term(count - 1)`, in any order. `start` is constant, and neutral."""
