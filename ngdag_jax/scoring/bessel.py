"""log K from TensorFlow Probability, and a piecewise polynomial of it for the hot loop."""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ngdag_jax.backend.indexing import take
from ngdag_jax.backend.vector_math import floor_to_int

# log K is analytic within π/2 of the real log z axis, so these give about 1e-12 of its size.
PIECE_WIDTH = 0.25
COEFFICIENTS = 8
# Tables start and end on a coarse grid, so that similar data share both rows and programs.
PIECES_PER_SPAN = 128
START_GRID = 4.0
MAX_CACHED_ROWS = 4096

_cached_rows: dict[tuple[float, float, int], np.ndarray] = {}


class BesselTable(NamedTuple):
    """Polynomials for log(z^ν K_ν(z)) in log z, one row an order."""

    coefficients: jax.Array | np.ndarray  # (orders, pieces, COEFFICIENTS), lowest power first
    start: jax.Array | np.ndarray  # () log z at the left end


def log_bessel_k(order: np.ndarray, z: np.ndarray) -> np.ndarray:
    """log K_order(z) in float64, with broadcasting."""
    # TFP evaluates every branch on every argument, so NumPy warns about values that it discards.
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        # TFP 0.25's JAX substrate does not import on current JAX.
        from tensorflow_probability.substrates import numpy as tfp

        order, z = np.broadcast_arrays(np.abs(order, dtype=float), np.asarray(z, float))
        return np.asarray(tfp.math.log_bessel_kve(order, z)) - z


def build_table(orders: np.ndarray, lowest: float, highest: float) -> BesselTable:
    """A table that covers log z from `lowest` to `highest`."""
    end = START_GRID * np.ceil(highest / START_GRID)
    pieces = PIECES_PER_SPAN * int(np.ceil((end - lowest) / (PIECES_PER_SPAN * PIECE_WIDTH)))
    start = float(end - pieces * PIECE_WIDTH)
    rows = {order: _cached_rows.get((order, start, pieces)) for order in orders.tolist()}
    missing = [order for order, row in rows.items() if row is None]
    if missing:
        if len(_cached_rows) > MAX_CACHED_ROWS:
            _cached_rows.clear()
        for order, row in zip(missing, _fit_rows(np.array(missing), start, pieces), strict=True):
            rows[order] = _cached_rows[order, start, pieces] = row
    return BesselTable(np.array([rows[order] for order in orders.tolist()]), np.array(start))


def _fit_rows(orders: np.ndarray, start: float, pieces: int) -> np.ndarray:
    points = np.polynomial.chebyshev.chebpts1(COEFFICIENTS)
    log_z = start + PIECE_WIDTH * (np.arange(pieces)[:, None] + (points + 1) / 2)
    order = orders[:, None, None]
    values = log_bessel_k(order, np.exp(log_z)) + order * log_z
    # Fitting the variation alone keeps rounding in large values out of the high powers.
    level = values.mean(axis=-1, keepdims=True)
    coefficients = (values - level) @ np.linalg.inv(np.vander(points, increasing=True)).T
    coefficients[..., :1] += level
    return coefficients


def interpolate(table: BesselTable, row: jax.Array, log_z: jax.Array) -> jax.Array:
    """log(z^ν K_ν(z)) for the order in each `row`."""
    pieces = table.coefficients.shape[1]
    position = (log_z - table.start) / PIECE_WIDTH
    piece = floor_to_int(jnp.clip(position, 0, pieces - 1))
    offset = 2 * (position - piece.astype(position.dtype)) - 1
    first = (row * pieces + piece) * COEFFICIENTS
    value = take(table.coefficients, first + (COEFFICIENTS - 1))
    for power in reversed(range(COEFFICIENTS - 1)):
        value = value * offset + take(table.coefficients, first + power)
    return value
