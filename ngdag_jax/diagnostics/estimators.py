"""Split R-hat and the Monte Carlo error of a mean (Vehtari et al. 2021), for many series at once.

The figures equal ArviZ's. It loops over the series in Python, which for the edges of a graph took
longer than the sampling.
"""

import numpy as np
from scipy import fft


def split_rhat(series: np.ndarray) -> np.ndarray:
    """Of (k, chain, draw) series."""
    halves = _halves(series)
    length, within = halves.shape[2], halves.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt(halves.mean(axis=2).var(axis=1, ddof=1) / within + (length - 1) / length)


def mean_error(series: np.ndarray) -> np.ndarray:
    """Of (k, chain, draw) series that vary, by Geyer's initial monotone sequence."""
    halves = _halves(series)
    count, chains, length = halves.shape
    means, padded = halves.mean(axis=2, keepdims=True), fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(halves - means, padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariance = fft.irfft(power, padded)[:, :length] / length
    variance = covariance[:, :1] + means.var(axis=1, ddof=1)
    correlation = 1 - (covariance[:, :1] * length / (length - 1) - covariance) / variance
    correlation[:, 0] = 1

    pairs = correlation[:, : 2 * max(1, (length - 1) // 2)].reshape(count, -1, 2)
    sums = pairs.sum(axis=2)
    is_summed = np.logical_and.accumulate(sums > 0, axis=1)
    is_summed[:, -1] = False
    following = np.arange(count), is_summed.sum(axis=1)
    # The even lag of the first pair that is left out still counts.
    extra = np.where(sums[following] >= 0, pairs[following][:, 0], pairs[following][:, 0].clip(0))
    time = 2 * (np.minimum.accumulate(sums, axis=1) * is_summed).sum(axis=1) - 1 + extra
    time = np.maximum(time, 1 / np.log10(chains * length))
    return series.std(axis=(1, 2), ddof=1) * np.sqrt(time / (chains * length))


def _halves(series: np.ndarray) -> np.ndarray:
    half = series.shape[2] // 2
    return np.concatenate([series[..., :half], series[..., -half:]], axis=1)
