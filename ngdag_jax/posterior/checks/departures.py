"""The size and significance of four departures from a linear equation with Gaussian noise."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc, ndtr, ndtri, stdtr

_FEWEST_FREEDOM = 5
_ROWS_PER_TERM = 5
_MOST_INTERACTING = 5
_CLIP = 3.0  # standard deviations; so that one far-off row cannot pass for a curve
_ROUNDING = 1e-7


class Departure(NamedTuple):
    size: float = np.nan
    p_value: float = np.nan
    related: int = -1


class Terms(NamedTuple):
    columns: np.ndarray  # (row, term)
    variable: np.ndarray  # (term,) whose function each is, or -1

    @staticmethod
    def joined(*parts: "Terms") -> "Terms":
        return Terms(np.hstack([p.columns for p in parts]), np.hstack([p.variable for p in parts]))


def bounded(values: np.ndarray) -> np.ndarray:
    """Each column standardised and clipped."""
    centred = values - values.mean(axis=0)
    return np.clip(centred / np.maximum(centred.std(axis=0), 1e-300), -_CLIP, _CLIP)


def orthonormal(columns: np.ndarray, beyond: np.ndarray | None = None) -> np.ndarray:
    """A basis of what the columns span, less what the orthonormal `beyond` spans."""
    columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    if beyond is not None:
        columns = columns - beyond @ (beyond.T @ columns)
    directions, strengths, _ = np.linalg.svd(columns, full_matrices=False)
    return directions[:, strengths > _ROUNDING]


def curves(scores: np.ndarray, chosen: np.ndarray) -> Terms:
    """Squares, cubes and products of these columns of `scores`, which come strongest first."""
    own = scores[:, chosen]
    pairs = np.array(list(combinations(range(len(chosen))[:_MOST_INTERACTING], 2)), int)
    first, second = pairs.reshape(-1, 2).T
    squares = own * own
    columns = np.hstack([squares, squares * own, own[:, first] * own[:, second]])
    most = len(scores) // _ROWS_PER_TERM
    return Terms(columns[:, :most], np.hstack([chosen, chosen, chosen[first]])[:most])


def curvature(residual: np.ndarray, linear: np.ndarray, own: Terms, others: Terms) -> Departure:
    """The share of the residual variance that curved terms explain, beyond chance.

    The F test is exact under the model. The sandwich Wald test must agree, so that a changing
    variance is not taken for a curve.
    """
    found = []
    for basis, related, tried in _candidates(residual, linear, own, others):
        share, p_value = _f_test(residual, linear, basis)
        gain = basis.T @ residual
        leverage = np.vecdot(linear, linear) + np.vecdot(basis, basis)
        left_out = (residual - basis @ gain) / np.maximum(1 - leverage, _ROUNDING)
        spread = basis * left_out[:, None]
        wald = gain @ np.linalg.lstsq(spread.T @ spread, gain)[0]
        p_value = max(p_value, chdtrc(len(gain), wald))
        found.append(Departure(share, min(1.0, tried * p_value), related))
    return _worst(found)


def changing_variance(residual: np.ndarray, own: Terms, others: Terms) -> Departure:
    """The noise's spread in the third of the rows where it is largest, over the third where least.

    The test regresses normal scores of the absolute residuals, which heavy tails do not upset.
    """
    rows = len(residual)
    distance = np.abs(residual - np.median(residual))
    _, tie, counts = np.unique(distance, return_inverse=True, return_counts=True)
    response = ndtri((np.cumsum(counts) - counts / 2) / rows)[tie]
    response -= response.mean()
    constant = np.full((rows, 1), rows**-0.5)
    found = []
    for basis, related, tried in _candidates(response, constant, own, others):
        ordered = distance[np.argsort(basis @ (basis.T @ response), kind="stable")]
        ratio = ordered[-(rows // 3) :].mean() / max(ordered[: rows // 3].mean(), 1e-300)
        p_value = _f_test(response, constant, basis)[1]
        found.append(Departure(min(ratio, 1e6), min(1.0, tried * p_value), related))
    return _worst(found)


def heavy_tails(residual: np.ndarray, freedom: int) -> Departure:
    """The excess kurtosis, tested as such and by the farthest row."""
    rows = len(residual)
    if freedom < _FEWEST_FREEDOM:
        return Departure()
    squares = residual * residual
    total = squares.sum()
    kurtosis = rows * (squares @ squares) / total**2
    share = min(squares.max() / total * rows / (rows - 1), 1 - 1e-15)
    farthest = 2 * rows * stdtr(freedom - 1, -np.sqrt((freedom - 1) * share / (1 - share)))
    overall = ndtr(-_kurtosis_score(kurtosis, rows)) if rows >= 20 else 1.0
    return Departure(kurtosis - 3, min(1.0, 2 * min(farthest, overall)))


def serial_dependence(residual: np.ndarray, two_sided: bool) -> Departure:
    """The correlation of each residual with the next."""
    rows = len(residual)
    total = residual @ residual
    if rows < 2 * _FEWEST_FREEDOM or total == 0:
        return Departure()
    correlation = residual[1:] @ residual[:-1] / total
    score = (correlation + 1 / rows) * np.sqrt(rows)
    return Departure(correlation, 2 * ndtr(-abs(score)) if two_sided else ndtr(-score))


def _candidates(
    response: np.ndarray, fitted: np.ndarray, own: Terms, others: Terms
) -> list[tuple[np.ndarray, int, int]]:
    """The parents' terms together, and the best of the `others` alone.

    Each comes as a basis, the variable that it follows most, and Bonferroni's factor.
    """
    found = []
    for terms, together in ((own, True), (others, False)):
        if not len(terms.variable):
            continue
        squares = np.einsum("ij,ij->j", terms.columns, terms.columns)
        left = squares - np.square(fitted.T @ terms.columns).sum(axis=0)
        gain = np.square(response @ terms.columns) / np.maximum(left, _ROUNDING * squares + 1e-300)
        best = gain.argmax()
        basis = orthonormal(terms.columns if together else terms.columns[:, [best]], fitted)
        if basis.size and len(response) - fitted.shape[1] - basis.shape[1] >= _FEWEST_FREEDOM:
            found.append((basis, int(terms.variable[best]), 2 if together else 2 * len(gain)))
    return found


def _f_test(response: np.ndarray, fitted: np.ndarray, basis: np.ndarray) -> tuple[float, float]:
    """The adjusted partial R² of `basis`, and its p-value."""
    added, before = basis.shape[1], len(response) - fitted.shape[1]
    share = min(np.square(response @ basis).sum() / max(response @ response, 1e-300), 1 - 1e-15)
    ratio = share / added / (1 - share) * (before - added)
    adjusted = 1 - (1 - share) * before / (before - added)
    return max(adjusted, 0.0), fdtrc(added, before - added, ratio)


def _worst(found: list[Departure]) -> Departure:
    """The most significant, and with so many rows that both are beyond doubt, the larger."""
    return min(found, key=lambda d: (max(d.p_value, 1e-12), -d.size), default=Departure())


def _kurtosis_score(kurtosis: float, n: float) -> float:
    """Anscombe and Glynn's normal score. Importing scipy.stats takes longer than all the checks."""
    variance = 24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5))
    standard = (kurtosis - 3 * (n - 1) / (n + 1)) / np.sqrt(variance)
    skew = 6 * (n * n - 5 * n + 2) / ((n + 7) * (n + 9))
    skew *= np.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    shape = 6 + 8 / skew * (2 / skew + np.sqrt(1 + 4 / skew**2))
    below = max(1 + standard * np.sqrt(2 / (shape - 4)), 1e-300)
    return (1 - 2 / (9 * shape) - np.cbrt((1 - 2 / shape) / below)) * np.sqrt(4.5 * shape)
