"""Islands: the groups of chains that pass no graphs to each other, and so can be compared."""

from typing import Any

import numpy as np
from scipy.special import stdtrit

from ngdag_jax.backend.arrays import namespace

FALSE_ALARMS = 0.01  # the chance that islands which agree are said to differ on any edge


def islands(chains: int) -> list[np.ndarray]:
    return [island for island in np.array_split(np.arange(chains), 2) if len(island)]


def island_marks(chains: int) -> np.ndarray:
    """Each chain's island."""
    return (np.arange(chains) >= len(islands(chains)[0])).astype(np.int32)


def island_gaps(chain_means: Any, harmless: Any) -> Any:
    """The gap between the islands' means of each column, or 0 where chance explains it.

    Chains of one island may share an error, which then adds little to R-hat over all chains. This
    is the two-group case of nested R-hat (Margossian et al. 2024), as a t test.
    """
    xp, (chains, columns) = namespace(chain_means), chain_means.shape
    if chains < 4:
        return xp.zeros(columns)
    first, second = (chain_means[island] for island in islands(chains))
    gap = abs(first.mean(axis=0) - second.mean(axis=0))
    within = (len(first) * first.var(axis=0) + len(second) * second.var(axis=0)) / (chains - 2)
    error = xp.sqrt(within * (1 / len(first) + 1 / len(second)))
    tested = xp.maximum(1, xp.count_nonzero(xp.maximum(gap / 2, 2 * error) > harmless))
    if xp is np:
        limit = _t_limit(chains, tested)
    else:  # a device has no t quantile
        limit = xp.asarray(_t_limit(chains, np.arange(1, columns + 1)))[tested - 1]
    return xp.where((gap > limit * error) & (gap / 2 > harmless), gap, 0.0)


def _t_limit(chains: int, tested: Any) -> Any:
    return stdtrit(chains - 2, 1 - FALSE_ALARMS / (2 * tested))
