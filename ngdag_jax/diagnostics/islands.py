"""Islands: the groups of chains that pass no graphs to each other, and so can be compared."""

import numpy as np
from scipy.special import stdtrit

FALSE_ALARMS = 0.01  # the chance that islands which agree are said to differ on any edge


def islands(chains: int) -> list[np.ndarray]:
    return [island for island in np.array_split(np.arange(chains), 2) if len(island)]


def island_gaps(chain_means: np.ndarray, harmless: float) -> np.ndarray:
    """The gap between the islands' means of each column, or 0 where chance explains it.

    Chains of one island may share an error, which then adds little to R-hat over all chains. This
    is the two-group case of nested R-hat (Margossian et al. 2024), as a t test.
    """
    chains = len(chain_means)
    if chains < 4:
        return np.zeros(chain_means.shape[1])
    first, second = (chain_means[island] for island in islands(chains))
    gap = np.abs(first.mean(axis=0) - second.mean(axis=0))
    within = (len(first) * first.var(axis=0) + len(second) * second.var(axis=0)) / (chains - 2)
    error = np.sqrt(within * (1 / len(first) + 1 / len(second)))
    tested = max(1, int(np.count_nonzero(np.maximum(gap / 2, 2 * error) > harmless)))
    limit = stdtrit(chains - 2, 1 - FALSE_ALARMS / (2 * tested))
    return np.where((gap > limit * error) & (gap / 2 > harmless), gap, 0.0)
