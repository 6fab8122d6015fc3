"""Let two variables trade places in the graph.

Near copies of one variable can stand in for each other, which gives a mode for each choice among
them. Other moves would have to hand over their children one at a time.
"""

import jax
import jax.numpy as jnp
import numpy as np

from ngdag_jax.backend import bitsets
from ngdag_jax.backend.indexing import row
from ngdag_jax.core.problem import Problem
from ngdag_jax.mcmc.kernel.move import Move
from ngdag_jax.mcmc.kernel.primitives import Primitives
from ngdag_jax.mcmc.kernel.randomness import StepRandom
from ngdag_jax.mcmc.kernel.state import Chains, Target, Transition, Work

SITES = 4096
# Likeness is the correlation, if the variances are equal. Less alike real columns never traded.
COPY_LIKENESS, LISTED_LIKENESS = 0.9999, 0.99
FEWEST_COPIES = 3  # pairs. One pair makes two modes, which a jump links for less


def step(
    ops: Primitives, target: Target, site: jax.Array, random: StepRandom, chains: Chains, work: Work
) -> Transition:
    """The proposal undoes itself, so it is symmetric, and it cannot make a cycle."""
    (i, j), (size, words, _) = site, chains.parents.shape
    index = jnp.arange(size, dtype=jnp.int32)
    new = jnp.where((index == i)[:, None, None], row(chains.parents, j)[None], chains.parents)
    new = jnp.where((index == j)[:, None, None], row(chains.parents, i)[None], new)
    pair = (bitsets.singleton(i, words) | bitsets.singleton(j, words))[None]
    new ^= jnp.where((bitsets.size(new & pair) == 1)[:, None], pair, 0)
    toggles = new ^ chains.parents
    applies = bitsets.is_nonempty(toggles).any(axis=0)
    proposal, work = ops.score_for_some(target, chains, index, toggles, target.nodes, applies, work)
    accepted = applies & (random.uniform(0) < jnp.exp(proposal.total_log_ratio))
    chains = Chains(
        jnp.where(accepted[None, None], new, chains.parents),
        jnp.where(accepted[None] & bitsets.is_nonempty(toggles), proposal.scores, chains.scores),
    )
    return Transition(chains, work, applies, accepted)


def near_copies(problem: Problem) -> np.ndarray | None:
    """(sites, 2) pairs of variables that are much alike, or None if too few are near copies."""
    gram = problem.gram[problem.rows.argmax()]
    overlap, squares = np.triu(np.abs(gram), 1), (np.diag(gram) + np.diag(gram)[:, None]) / 2
    if np.count_nonzero(overlap > COPY_LIKENESS * squares) < FEWEST_COPIES:
        return None
    pairs = np.argwhere(overlap > LISTED_LIKENESS * squares)
    return pairs[np.arange(SITES) * len(pairs) // SITES].astype(np.int32)


MOVE = Move("relabel", step, share=0)
