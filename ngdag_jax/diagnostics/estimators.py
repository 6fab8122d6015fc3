"""Split R-hat and the Monte Carlo error of a mean (Vehtari et al. 2021), for many series at once.

The figures equal ArviZ's. It loops over the series in Python, which for the edges of a graph took
longer than the sampling. On a device a series has a fixed size, so `draws` says how many count.
"""

from typing import Any

from scipy.fft import next_fast_len

from ngdag_jax.backend.arrays import namespace, running_minimum


def split_rhat(series: Any, draws: Any = None) -> Any:
    """Of (k, chain, draw) series."""
    means, deviations, length = _halves(series, draws)
    within = (deviations**2).sum(axis=2).mean(axis=1) / (length - 1)
    return (means.var(axis=1, ddof=1) / within + (length - 1) / length) ** 0.5


def mean_error(series: Any, draws: Any = None) -> Any:
    """Of (k, chain, draw) series that vary, by Geyer's initial monotone sequence."""
    xp, (means, deviations, length) = namespace(series), _halves(series, draws)
    count, chains, width = deviations.shape
    padded = next_fast_len(2 * width, real=True)
    spectrum = xp.fft.rfft(deviations, padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariance = xp.fft.irfft(power, padded)[:, :width] / length
    variance = covariance[:, :1] + means.var(axis=1, ddof=1)[:, None]
    correlation = 1 - (covariance[:, :1] * length / (length - 1) - covariance) / variance
    correlation = xp.where(xp.arange(width) == 0, 1.0, correlation)

    pairs = correlation[:, : 2 * max(1, (width - 1) // 2)].reshape(count, -1, 2)
    sums = pairs.sum(axis=2)
    least = running_minimum(sums, 1)
    is_summed = (least > 0) & (xp.arange(sums.shape[1]) < (length - 1) // 2 - 1)
    following = xp.arange(count), is_summed.sum(axis=1)
    # The even lag of the first pair that is left out still counts.
    extra = xp.where(sums[following] >= 0, pairs[following][:, 0], pairs[following][:, 0].clip(0))
    time = 2 * xp.where(is_summed, least, 0.0).sum(axis=1) - 1 + extra
    time = xp.maximum(time, 1 / xp.log10(chains * length))
    counts = True if draws is None else xp.arange(series.shape[2]) < draws
    return series.std(axis=(1, 2), ddof=1, where=counts) * xp.sqrt(time / (chains * length))


def _halves(series: Any, draws: Any) -> tuple[Any, Any, Any]:
    """Each half chain's mean, its deviations from that (0 past its end), and its length."""
    xp, position = namespace(series), namespace(series).arange(series.shape[2] // 2)
    draws = series.shape[2] if draws is None else draws
    length = draws // 2
    second = xp.take(series, draws - length + position, axis=2, mode="clip")
    halves = xp.concatenate([series[..., : len(position)], second], axis=1)
    means = xp.where(position < length, halves, 0.0).sum(axis=2) / length
    return means, xp.where(position < length, halves - means[..., None], 0.0), length
