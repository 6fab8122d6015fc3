"""Stationary time series whose variables also depend on each other within a time point."""

import numpy as np

OWN_PAST = (0.2, 0.6)
OTHERS_PAST = (0.2, 0.5)
LARGEST_ROOT = 0.95
BURN_IN = 200


def lagged_coefficients(weights: np.ndarray, lags: int, rng: np.random.Generator) -> np.ndarray:
    """(lags × q, q): each variable follows its own last value, and one other's on average.

    They are shrunk if the system would not be stationary beside the (q, q) `weights`.
    """
    nodes = len(weights)
    shape = (lags, nodes, nodes)
    lagged = rng.uniform(*OTHERS_PAST, shape) * rng.choice([-1.0, 1.0], shape)
    lagged *= (rng.random(shape) < 1 / (lags * (nodes - 1))) & ~np.eye(nodes, dtype=bool)
    lagged[0] += np.diag(rng.uniform(*OWN_PAST, nodes))
    companion = np.eye(lags * nodes, k=nodes)
    companion[:, :nodes] = lagged.reshape(-1, nodes) @ np.linalg.inv(np.eye(nodes) - weights)
    shrinkage = min(1.0, LARGEST_ROOT / np.abs(np.linalg.eigvals(companion)).max())
    return (lagged * shrinkage ** np.arange(1, lags + 1)[:, None, None]).reshape(-1, nodes)


def draw_series(
    weights: np.ndarray,
    lagged: np.ndarray,
    variances: np.ndarray,
    series: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """(rows, q) draws, given each row's series, which ascends. Each has a burn-in of its own."""
    nodes, lengths = len(weights), np.bincount(series)
    total = np.linalg.inv(np.eye(nodes) - weights)
    values = rng.standard_normal((BURN_IN + lengths.max(), len(lengths), nodes))
    past = np.zeros((len(lengths), len(lagged)))
    for now in values:
        now[:] = (past @ lagged + now * np.sqrt(variances)) @ total
        past = np.hstack([now, past[:, :-nodes]])
    return np.vstack([values[BURN_IN : BURN_IN + n, k] for k, n in enumerate(lengths)])
