"""What a step reads and changes.

Chains advance in batches. A batch shares a data set and, at each step, the move and its site: the
nodes that it touches. That choice never depends on any chain's state, so given the sequence of
choices each chain has its target as its stationary distribution.
"""

from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp

from ngdag_jax.backend import bitsets
from ngdag_jax.scoring.family import ScoreTerms

# What the primitives pass along. Its `overflowed` says that a family outgrew the capacity.
Work = Any


class Chains(NamedTuple):
    parents: Annotated[Any, "uint64", "Q words chains"]
    scores: Annotated[Any, "float64", "Q chains"]  # each family's, with its edges' log odds


class Target(NamedTuple):
    """posterior^β × exp(-edge_penalty × edges). Draws are kept only at β = 1 with no penalty."""

    terms: ScoreTerms
    nodes: Annotated[Any, "int32", ""]  # how many of the Q padded nodes are real
    inverse_temperature: Annotated[Any, "float64", "chains"]
    edge_penalty: Annotated[Any, "float64", "chains"]

    def log_ratio(
        self, old: jax.Array, old_score: jax.Array, new: jax.Array, new_score: jax.Array
    ) -> jax.Array:
        """Of a node's new parents over its old ones."""
        added = (bitsets.size(new) - bitsets.size(old)).astype(float)
        log_ratio = self.inverse_temperature * (new_score - old_score) - self.edge_penalty * added
        # A jump's spare slots change nothing, and must not count.
        return jnp.where(bitsets.is_nonempty(old ^ new), log_ratio, 0.0)


class Transition(NamedTuple):
    chains: Chains
    work: Work
    tried: Annotated[jax.Array, "bool", "chains"]  # the move applied to the chain's graph
    accepted: Annotated[jax.Array, "bool", "chains"]


class Proposal(NamedTuple):
    """New families for m nodes, in every chain."""

    nodes: Annotated[jax.Array, "int32", "m"]
    parents: Annotated[jax.Array, "uint64", "m words chains"]
    scores: Annotated[jax.Array, "float64", "m chains"]
    log_ratios: Annotated[jax.Array, "float64", "m chains"]  # of the target, new over old
    total_log_ratio: Annotated[jax.Array, "float64", "chains"]
