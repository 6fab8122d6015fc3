"""Central intervals of mixtures of normals."""

from numbers import Real

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from ngdag_jax.core.errors import InputError

_MOST_ITERATIONS = 200


def interval_tail(level: float) -> float:
    """The probability on each side of a central interval."""
    if not isinstance(level, Real) or not 0 < level < 1:
        raise InputError(f"level must be between 0 and 1, such as 0.9, not {level!r}.")
    return (1 - level) / 2


def log_normal_mass(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """log(Φ(high) - Φ(low)), from the lower tail, which stays exact far out."""
    top, bottom = log_ndtr(np.minimum(high, -low)), log_ndtr(np.minimum(low, -high))
    with np.errstate(divide="ignore"):
        return top + np.log(-np.expm1(bottom - top))


def lower_quantile(
    owner: np.ndarray, weight: np.ndarray, centre: np.ndarray, spread: np.ndarray, tail: float
) -> np.ndarray:
    """A quantile of each mixture, by Newton's method kept inside a bracket."""
    count = owner.max() + 1
    own = centre + ndtri(tail) * spread  # the mixture's quantile lies among these
    low, high = np.full(count, np.inf), np.full(count, -np.inf)
    np.minimum.at(low, owner, own)
    np.maximum.at(high, owner, own)
    # Geometric, because a node with few rows has components of enormous spread.
    scale = np.exp(np.bincount(owner, weight * np.log(spread)))
    middle = np.bincount(owner, weight * centre)
    guess = np.clip(middle + ndtri(tail) * scale, low, high)

    for _ in range(_MOST_ITERATIONS):
        z = (guess[owner] - centre) / spread
        excess = np.bincount(owner, weight * ndtr(z), count) - tail
        pending = np.bincount(owner, minlength=count).astype(bool) & (np.abs(excess) > 1e-6 * tail)
        if not pending.any():
            break
        low, high = np.where(excess < 0, guess, low), np.where(excess > 0, guess, high)
        density = np.bincount(owner, weight * np.exp(-z * z / 2) / spread, count)
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            newton = guess - excess * np.sqrt(2 * np.pi) / density
        ends = np.arcsinh((np.array([low, high]) - middle) / scale)
        halfway = middle + scale * np.sinh(ends.mean(axis=0))
        better = np.where((newton > low) & (newton < high), newton, halfway)
        guess = np.where(pending, better, guess)
        keep = pending[owner]
        owner, weight, centre, spread = owner[keep], weight[keep], centre[keep], spread[keep]
    return guess
