"""The paper's step: a uniform choice among the valid insertions, deletions and reversals.

Each chain picks its own nodes. Constraints act through the scores, not through the operators.
It has only the looped form, and so runs on the CPU.
"""

import jax
import jax.numpy as jnp
from jax import lax

from ngdag_jax.backend import bitsets
from ngdag_jax.backend.indexing import row
from ngdag_jax.core.packing import WORD_BITS
from ngdag_jax.mcmc.kernel.move import Move
from ngdag_jax.mcmc.kernel.primitives import Primitives
from ngdag_jax.mcmc.kernel.primitives.looped import ancestors
from ngdag_jax.mcmc.kernel.randomness import StepRandom
from ngdag_jax.mcmc.kernel.state import Chains, Target, Transition, Work
from ngdag_jax.scoring.family import score_family


def step(
    ops: Primitives, target: Target, site: jax.Array, random: StepRandom, chains: Chains, work: Work
) -> Transition:
    """Propose one valid operator, uniformly.

    Its inverse is valid in the new graph, so the Metropolis-Hastings ratio is that of the two
    graphs' numbers of operators.
    """
    size, words, _ = chains.parents.shape
    operators = valid_operators(chains.parents, target.nodes)
    total = _count(operators)
    which, source = _nth_member(operators, (random.uniform(0) * total).astype(jnp.int32))
    reverses, head = which >= size, which % size

    index = jnp.arange(size, dtype=jnp.int32)[:, None]
    at_head, at_source = index == head[None], index == source[None]
    proposed = chains.parents ^ jnp.where(
        at_head[:, None], bitsets.singleton(source, words)[None], 0
    )
    turned = at_source & reverses[None]
    proposed ^= jnp.where(turned[:, None], bitsets.singleton(head, words)[None], 0)
    head_score, work = score_family(target.terms, head, _pick(proposed, at_head), work)
    source_score, work = score_family(target.terms, source, _pick(proposed, at_source), work)
    scores = jnp.where(
        at_head, head_score[None], jnp.where(turned, source_score[None], chains.scores)
    )

    ratio = proposal_ratio(total, _count(valid_operators(proposed, target.nodes)))
    log_ratio = target.inverse_temperature * jnp.sum(scores - chains.scores, axis=0)
    accepted = random.uniform(1) < jnp.exp(log_ratio) * ratio
    chains = Chains(
        jnp.where(accepted[None, None], proposed, chains.parents),
        jnp.where(accepted[None], scores, chains.scores),
    )
    return Transition(chains, work, jnp.ones_like(accepted), accepted)


def proposal_ratio(operators_before: jax.Array, operators_after: jax.Array) -> jax.Array:
    return operators_before / operators_after


@jax.jit
def valid_operators(parents: jax.Array, nodes: jax.Array) -> jax.Array:
    """(2Q, words, chains): row j has the i whose i → j can be toggled, row Q + j reversed."""
    size, words, _ = parents.shape
    index = jnp.arange(size, dtype=jnp.int32)
    itself = bitsets.singleton(index, words).T[:, :, None]
    real = (index < nodes)[:, None, None]

    closure = ancestors(parents, nodes)

    def collect(node: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        distant, toggles = carry
        above = row(closure, node)[None]
        can_point = ~bitsets.is_nonempty(above & itself)[:, None] & real
        return (
            distant | jnp.where(bitsets.contains(parents, node), above, 0),
            toggles | jnp.where(can_point, row(itself, node)[None], 0),
        )

    empty = jnp.zeros_like(parents)
    distant, toggles = lax.fori_loop(jnp.int32(0), nodes, collect, (empty, empty))
    return jnp.concatenate([toggles & ~itself, parents & ~distant])


def _count(operators: jax.Array) -> jax.Array:
    return jnp.sum(bitsets.size(operators), axis=0).astype(float)


def _pick(rows: jax.Array, chosen: jax.Array) -> jax.Array:
    return jnp.max(jnp.where(chosen[:, None], rows, 0), axis=0)


def _nth_member(sets: jax.Array, rank: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The row and the node of each chain's set bit number `rank`, counting along the rows."""
    flat = sets.reshape(-1, sets.shape[-1])

    def skip_word(position: jax.Array, carry: tuple) -> tuple:
        rank, found, word, left = carry
        candidate = row(flat, position)
        here = rank >= 0  # the last word reached with bits still to skip holds the answer
        return (
            rank - lax.population_count(candidate).astype(jnp.int32),
            jnp.where(here, position, found),
            jnp.where(here, candidate, word),
            jnp.where(here, rank, left),
        )

    start = (rank, jnp.zeros_like(rank), flat[0], rank)
    _, found, word, left = lax.fori_loop(jnp.int32(0), jnp.int32(len(flat)), skip_word, start)
    word = lax.fori_loop(
        0, WORD_BITS - 1, lambda k, word: jnp.where(k < left, word & (word - 1), word), word
    )
    bit, _ = bitsets.pop_lowest(word[None], WORD_BITS)
    words = sets.shape[1]
    return found // words, found % words * WORD_BITS + bit


MOVE = Move("paper", step, share=32)
