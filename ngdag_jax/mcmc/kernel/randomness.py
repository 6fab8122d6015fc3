"""Counter-based random numbers: a step's draws depend only on its key and its number.

A run therefore does not depend on how it is cut into chunks, on the capacity, or on a resume.
The generator is SplitMix64 (Steele, Lea and Flood 2014), a few vector instructions a draw.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ngdag_jax.backend.indexing import Index
from ngdag_jax.backend.vector_math import fraction

GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)
DRAWS_PER_STEP = 4096  # above the largest number of variables, as a move may draw for each


class StepRandom(NamedTuple):
    """The random numbers of one step. The same `draw` gives the same number."""

    chain_keys: jax.Array  # (chains,) uint64
    batch_key: jax.Array  # () uint64
    step: jax.Array  # () int64

    def uniform(self, draw: Index) -> jax.Array:
        """A number in [0, 1) for each chain."""
        return self._uniform(self.chain_keys, draw)

    def shared_below(self, draw: Index, limit: Index) -> jax.Array:
        """One integer in [0, limit) for the whole batch."""
        return (self._uniform(self.batch_key, draw) * jnp.asarray(limit, float)).astype(jnp.int32)

    def scanned(self, visit: jax.Array, limit: int) -> jax.Array:
        """An integer in [0, limit) for the whole batch. Successive visits spread evenly over them.

        They advance by the golden ratio, so any run of integers recurs at nearly equal gaps.
        """
        bits = mixed(self.batch_key) + visit.astype(jnp.uint64) * GOLDEN_GAMMA
        return (fraction(bits) * limit).astype(jnp.int32)

    def _uniform(self, key: jax.Array, draw: Index) -> jax.Array:
        counter = (self.step * DRAWS_PER_STEP + jnp.asarray(draw, jnp.int64)).astype(jnp.uint64)
        return fraction(mixed(key + counter * GOLDEN_GAMMA))


class Stream(NamedTuple):
    """A tree of random numbers. The same path always gives the same ones."""

    key: jax.Array  # () uint64

    def at(self, branch: Index) -> "Stream":
        return Stream(
            mixed(~self.key + (jnp.asarray(branch).astype(jnp.uint64) + 1) * GOLDEN_GAMMA)
        )

    def uniform(self, shape: tuple[int, ...]) -> jax.Array:
        counter = jnp.arange(1, np.prod(shape, dtype=int) + 1, dtype=jnp.uint64).reshape(shape)
        return fraction(mixed(self.key + counter * GOLDEN_GAMMA))


class DeviceRandom:
    """Stands in for NumPy's generator within a compiled program."""

    def __init__(self, key: jax.Array) -> None:
        self._key = key

    def spawn(self, count: int) -> list["DeviceRandom"]:
        """Streams of their own, for use within a loop, where this one's key must not change."""
        self._key = mixed(self._key + GOLDEN_GAMMA)
        return [DeviceRandom(mixed(~self._key + np.uint64(number))) for number in range(count)]

    def uniform(self, low: float = 0.0, high: float = 1.0, size: int | None = None) -> jax.Array:
        self._key = mixed(self._key + GOLDEN_GAMMA)
        counter = jnp.uint64(1) if size is None else jnp.arange(1, size + 1, dtype=jnp.uint64)
        return low + (high - low) * fraction(mixed(mixed(self._key) + counter * GOLDEN_GAMMA))


Random = np.random.Generator | DeviceRandom


def mixed(bits: Any) -> Any:
    """SplitMix64's hash of uint64 numbers, in NumPy or JAX."""
    bits = (bits ^ (bits >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> 27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> 31)
