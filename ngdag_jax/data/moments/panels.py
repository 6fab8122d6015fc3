"""Short series with means of their own, whose lagged coefficients least squares gets wrong.

A series' mean holds the noise of all its rows. Subtracting it ties each lagged value to the later
noise, which biases the coefficients by about 1 / length however many series there are (Nickell's
bias). That tie follows from the coefficients, so the normal equations can be corrected for it.
"""

import numpy as np

_HORIZON = 100  # steps, beyond which noise is taken to have died away
_MOST_ITERATIONS = 200
_MOST_FEEDBACK = 0.5  # that of the shortest series, without persistence
_NUDGE = 1e-4
_NEGLIGIBLE = 0.25  # standard errors


def is_short(series: np.ndarray) -> bool:
    """Whether the bias matters. In standard errors it is about √(series / their length)."""
    return bool(len(np.unique(series)) > _NEGLIGIBLE * np.sqrt(len(series)))


def corrected_gram(
    gram: np.ndarray, rows: float, lags: int, series: np.ndarray, ticks: np.ndarray
) -> tuple[np.ndarray, float]:
    """A Gram matrix and its rows, which give the corrected coefficients at their lower precision.

    `gram` is that within the series, and `series` and `ticks` place each of its rows.
    """
    size = np.sqrt(np.diag(gram))
    gram, now = gram / np.outer(size, size), len(gram) // (lags + 1)
    past, cross = gram[now:, now:], gram[now:, :now]
    inverse, weights = np.linalg.pinv(past, hermitian=True), _pair_weights(series, ticks)

    def squares(slopes: np.ndarray) -> np.ndarray:
        equations = np.vstack([np.eye(now), -slopes])
        return equations.T @ gram @ equations

    def improved(slopes: np.ndarray) -> np.ndarray:
        return inverse @ (cross + _responses(slopes, weights) @ squares(slopes) / (rows - 1))

    # Near a unit root there may be no solution. The steps then stop shrinking where it is nearest.
    slopes, last = inverse @ cross, np.inf
    for _ in range(_MOST_ITERATIONS):
        step = improved(slopes) - slopes
        if not 1e-14 < (length := np.vdot(step, past @ step)) < last:
            break
        slopes, last = slopes + step, length
    # The correction passes on this share of any error in a variable's own slope, and so on.
    feedback = (
        np.diag(improved(slopes + _NUDGE * np.eye(*slopes.shape)) - improved(slopes)) / _NUDGE
    )
    kept = np.tile(1 - np.clip(feedback, 0, _MOST_FEEDBACK), lags)
    precision, noise = past * np.outer(kept, kept), squares(slopes)
    # Errors in the slopes reach the noise's covariances too, which so rest on fewer rows.
    responses = _responses(slopes, weights)
    reach = np.diag(responses.T @ np.linalg.pinv(precision, hermitian=True) @ responses)
    inflation = np.clip(1 + 2 * (reach * np.diag(noise)).max() / rows**2, 1, rows / len(gram))
    both = np.hstack([slopes, np.eye(len(slopes))])
    corrected = both.T @ precision @ both
    corrected[:now, :now] += noise / inflation
    return (corrected + corrected.T) / 2 * np.outer(size, size), 1 + (rows - 1) / inflation


def _pair_weights(series: np.ndarray, ticks: np.ndarray) -> np.ndarray:
    """For each distance from 0, its pairs of rows, each weighted by 1 / its series' length."""
    order = np.lexsort([ticks, series])
    series, ticks = series[order], ticks[order]
    lengths, weights = np.bincount(series), np.zeros(_HORIZON)
    for apart in range(1, min(_HORIZON, lengths.max())):
        distance = ticks[apart:] - ticks[:-apart]
        is_pair = (series[apart:] == series[:-apart]) & (distance < _HORIZON)
        weights += np.bincount(distance[is_pair], 1 / lengths[series[apart:][is_pair]], _HORIZON)
    return np.trim_zeros(weights, "b")


def _responses(slopes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(lagged node, variable): the weighted sum of the responses to each variable's noise."""
    state, total = np.eye(*slopes.shape), np.zeros(slopes.shape)
    for weight in weights[1:]:
        total += weight * state
        state = np.vstack([slopes.T @ state, state[: -slopes.shape[1]]])
        if not 1e-9 < abs(state).max() < 1e9:
            break
    return total
