"""Score tables: the log weight of every subset of each node's candidate parents."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from ngdag_jax.backend import bitsets
from ngdag_jax.backend.indexing import take
from ngdag_jax.core.packing import padded_nodes


class ScoreTables(NamedTuple):
    """For Q padded nodes and up to K candidates each. A node's first candidate is bit 0."""

    candidates: Any  # (Q, K) int32, filled up with Q
    start: Any  # (Q,) int32: where each node's sets begin
    log_weights: Any  # every node's, end to end, with the graph prior

    @classmethod
    def of(cls, candidates: list[np.ndarray], log_weights: list[np.ndarray]) -> Self:
        size, spare = padded_nodes(len(candidates)), np.zeros(1)
        listed = np.full((size, max(1, *map(len, candidates))), size, np.int32)
        for row, own in zip(listed, candidates, strict=False):
            row[: len(own)] = own
        tables = log_weights + [spare] * (size - len(candidates))
        start = np.cumsum([0, *map(len, tables[:-1])], dtype=np.int32)
        return cls(listed, start, np.concatenate(tables))

    def score(self, node: jax.Array, parents: jax.Array) -> jax.Array:
        """Of (words, chains) parents; -inf if one is no candidate."""
        width, sets = self.candidates.shape[-1], jnp.zeros(parents.shape[-1], jnp.int32)
        for bit in range(width):
            candidate = bitsets.singleton(take(self.candidates, node * width + bit), len(parents))
            sets += bitsets.is_nonempty(parents & candidate).astype(jnp.int32) << bit
        is_listed = jax.lax.population_count(sets) == bitsets.size(parents)
        return jnp.where(is_listed, take(self.log_weights, take(self.start, node) + sets), -jnp.inf)
