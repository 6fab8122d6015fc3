"""Parallel tempering, for small graphs whose chains have been seen to stick.

A dense graph on many rows has a long tail of minor modes. Jumps reach only those that a chain has
visited, and the rest can hold several per cent of the posterior. So each chain gets flatter
copies of itself that roam, and trades graphs with them. On larger graphs the flatter copies fill
with noise edges and no exchange is accepted.
"""

from typing import NamedTuple

import numpy as np

MAX_NODES = 24
NODES_PER_RUNG = 3
LOWEST_POWER = 0.3
EXCHANGE_STEPS_PER_NODE = 32


class Rungs(NamedTuple):
    """The chains at each inverse_temperature, from the posterior itself downwards."""

    graphs: np.ndarray  # (rung, chain, Q, words)
    scores: np.ndarray  # (rung, chain, Q)


def flatter_rungs(nodes: int) -> int:
    return -(-nodes // NODES_PER_RUNG) if nodes <= MAX_NODES else 0


def inverse_temperatures(rungs: int) -> np.ndarray:
    return LOWEST_POWER ** (np.arange(rungs) / max(1, rungs - 1))


def exchange(rungs: Rungs, parity: int, random: np.random.Generator) -> Rungs:
    """Offer every other pair of neighbouring rungs an exchange, chain by chain."""
    count, chains, _ = rungs.scores.shape
    totals, inverse_temperature = rungs.scores.sum(axis=-1), inverse_temperatures(count)
    source = np.repeat(np.arange(count)[:, None], chains, axis=1)
    for upper in range(parity, count - 1, 2):
        gain = (inverse_temperature[upper] - inverse_temperature[upper + 1]) * (
            totals[upper + 1] - totals[upper]
        )
        accepted = gain > -random.exponential(size=chains)
        source[upper, accepted], source[upper + 1, accepted] = upper + 1, upper
    return Rungs(*(array[source, np.arange(chains)] for array in rungs))
