"""Share out the parents of an edge's two ends again, usually reversing the edge.

A strong edge can turn only if its ends exchange parents in the same step.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ngdag_jax.backend import bitsets
from ngdag_jax.backend.indexing import row, take
from ngdag_jax.mcmc.kernel.move import EdgeStatistics, Move, pair_table
from ngdag_jax.mcmc.kernel.primitives import Primitives
from ngdag_jax.mcmc.kernel.randomness import Random, StepRandom
from ngdag_jax.mcmc.kernel.state import Chains, Target, Transition, Work

FLIP_CHANCE = 0.8
LEAST_WEIGHT = 1e-3  # of a placement against the best one, in case the rough numbers mislead


class End(NamedTuple):
    """One end's regression on the pool, and on the other end if that points to it."""

    node: jax.Array
    residual: jax.Array
    steepness: jax.Array  # minus the score's slope in the log residual
    per_parent: jax.Array  # the score's change with the parent count


def step(
    ops: Primitives, target: Target, site: jax.Array, random: StepRandom, chains: Chains, work: Work
) -> Transition:
    """Propose a direction for the edge, and give each parent of either end to one end or both.

    A parent's chances follow what each end would lose without it. The pooled parents are the same
    before and after, so the reverse proposal comes from the same numbers, and the ratio of the two
    enters the Metropolis-Hastings test. The numbers only shape the proposal, so they may be rough.
    """
    i, j = site
    of_i, of_j = row(chains.parents, i), row(chains.parents, j)
    just_i, just_j = bitsets.singleton(i, len(of_i)), bitsets.singleton(j, len(of_j))
    pair = just_i | just_j
    linked = bitsets.is_nonempty((of_i | of_j) & pair)
    was_forward = bitsets.is_nonempty(of_j & just_i)
    is_forward = was_forward ^ (random.uniform(0) < FLIP_CHANCE)
    pool = jnp.where(linked[None], (of_i | of_j) & ~pair, 0)

    to_i, to_j, ratio, work = _share_out(
        ops, target, random, work, pool, (i, j), (of_i, of_j), was_forward, is_forward
    )
    new_i = jnp.where(is_forward[None], to_i, to_i | just_j)
    new_j = jnp.where(is_forward[None], to_j | just_i, to_j)
    toggles = jnp.stack([new_i ^ of_i, new_j ^ of_j])
    proposal, work = ops.score_proposal(target, chains, site, toggles, work)
    differs = bitsets.is_nonempty(toggles[0] | toggles[1])
    passed = linked & differs & (random.uniform(1) < jnp.exp(proposal.total_log_ratio) * ratio)
    # With no other path between the ends, no sharing makes a cycle or such a path.
    accepted = passed & ~bitsets.is_nonempty(ops.reached(chains.parents, pool, pair, passed))
    chains = ops.commit(chains, proposal, accepted[None])
    # This equals `linked`, whose use after the commit would make XLA copy all the graphs.
    tried = bitsets.is_nonempty((row(chains.parents, i) | row(chains.parents, j)) & pair)
    return Transition(chains, work, tried, accepted)


def _share_out(
    ops: Primitives,
    target: Target,
    random: StepRandom,
    work: Work,
    pool: jax.Array,
    ends: tuple[jax.Array, jax.Array],
    old_parents: tuple[jax.Array, jax.Array],
    was_forward: jax.Array,
    is_forward: jax.Array,
) -> tuple[jax.Array, jax.Array, jax.Array, Work]:
    """The share of the pool for each end, and the reverse over the forward proposal chance."""
    terms, (i, j) = target.terms, ends
    (left_i, left_j, shared, j_given_i, over_members), work = ops.regress_on_pool(
        terms, pool, ends, work
    )
    count = bitsets.size(pool).astype(float)
    tail_i, head_j = _end(target, i, left_i, count), _end(target, j, j_given_i, count + 1)
    tail_j = _end(target, j, left_j, count)
    head_i = _end(target, i, left_i * j_given_i / left_j, count + 1)

    def place(
        slot: jax.Array, parent: jax.Array, spread: jax.Array, on_i: jax.Array, on_j: jax.Array
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        forward = _placement_chances(
            _worth(target, tail_i, parent, on_i, spread),
            _worth(
                target, head_j, parent, on_j - shared / left_i * on_i, spread + on_i**2 / left_i
            ),
        )
        backward = _placement_chances(
            _worth(
                target, head_i, parent, on_i - shared / left_j * on_j, spread + on_j**2 / left_j
            ),
            _worth(target, tail_j, parent, on_j, spread),
        )
        old = jax.tree.map(partial(jnp.where, was_forward), forward, backward)
        new = jax.tree.map(partial(jnp.where, is_forward), forward, backward)
        uniform = random.uniform(2 + slot)
        in_i, in_j = (uniform < new[0]) | (uniform >= new[0] + new[1]), uniform >= new[0]
        bit = bitsets.singleton(parent, len(pool)) & pool
        was_in_i, was_in_j = (bitsets.is_nonempty(bit & parents) for parents in old_parents)
        odds = _chance_of(old, was_in_i, was_in_j) / _chance_of(new, in_i, in_j)
        return (
            jnp.where(in_i[None], bit, 0),
            jnp.where(in_j[None], bit, 0),
            jnp.where(parent < terms.blank, odds, 1.0),
        )

    return *over_members(place), work


def _rough_log(value: jax.Array) -> jax.Array:
    # XLA vectorises the single-precision logarithm and not the double-precision one.
    return jnp.log(jnp.clip(value, 1e-37, 1e37).astype(jnp.float32)).astype(float)


def _end(target: Target, node: jax.Array, residual: jax.Array, count: jax.Array) -> End:
    """How the node's score changes near this fit."""
    local = target.terms.local
    steepness, odds = local.slopes(node, count, residual)
    half_shape = local.statistics.half_shape(count)
    return End(
        node, residual, steepness, _rough_log(odds / jnp.maximum(half_shape - 0.75, 0.1)) / 2
    )


def _worth(
    target: Target, end: End, parent: jax.Array, coefficient: jax.Array, spread: jax.Array
) -> jax.Array:
    """About how much the log target falls if this end alone gives up the parent."""
    terms = target.terms
    fit = end.steepness * _rough_log(1 + coefficient**2 / (spread * end.residual))
    fit += _rough_log(spread) / 2 + end.per_parent
    prior = take(terms.by_edge, end.node * (terms.blank + 1) + parent)
    observed = take(terms.local.statistics.half_rows, end.node) > 0
    # A forbidden edge's -inf is bounded so that differences stay defined.
    return (
        target.inverse_temperature * jnp.maximum(jnp.where(observed, fit, 0.0) + prior, -1e9)
        - target.edge_penalty
    )


def _placement_chances(worth_to_i: jax.Array, worth_to_j: jax.Array) -> list[jax.Array]:
    """Of i alone, j alone, both."""
    top = jnp.maximum(-jnp.minimum(worth_to_i, worth_to_j), 0.0)
    weights = [jnp.exp(own) + LEAST_WEIGHT for own in (-worth_to_j - top, -worth_to_i - top, -top)]
    return [weight / (weights[0] + weights[1] + weights[2]) for weight in weights]


def _chance_of(chances: list[jax.Array], in_i: jax.Array, in_j: jax.Array) -> jax.Array:
    return jnp.where(in_i & in_j, chances[2], jnp.where(in_i, chances[0], chances[1]))


def adapt(seen: EdgeStatistics, random: Random) -> Any:
    """Pairs that are often adjacent, and above all those seen in both directions."""
    return pair_table((seen.frequencies + seen.floor) * (0.2 + seen.frequencies.T**0.5), random)


MOVE = Move("reshare", step, share=6, adapt=adapt)
