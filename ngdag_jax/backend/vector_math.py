"""Functions of float64 numbers, in forms that XLA vectorises on a CPU.

It would compute `jnp.log`, `lax.rsqrt` and casts to and from integers one number at a time.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

MANTISSA_BITS = 52
ROOT_HALF_BITS = np.sqrt(0.5).view(np.int64)
ONE_BITS = np.float64(1).view(np.uint64)
SERIES_TERMS = 10  # the next is below 3e-17 of the sum


def log(value: jax.Array) -> jax.Array:
    """Of a positive normal number. On a GPU, the series would be a kernel of its own."""
    return lax.platform_dependent(value, cpu=_log_by_series, default=jnp.log)


def _log_by_series(value: jax.Array) -> jax.Array:
    """Of 2^k m, with m near 1, by log m = 2 atanh((m - 1) / (m + 1))."""
    bits = lax.bitcast_convert_type(value, jnp.int64)
    exponent = (bits - ROOT_HALF_BITS) >> MANTISSA_BITS
    mantissa = lax.bitcast_convert_type(bits - (exponent << MANTISSA_BITS), jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    square, series = ratio * ratio, jnp.zeros(())
    for term in reversed(range(SERIES_TERMS)):
        series = series * square + 2 / (2 * term + 1)
    return exponent.astype(jnp.int32).astype(float) * np.log(2) + ratio * series


def rsqrt(value: jax.Array) -> jax.Array:
    return jnp.sqrt(value) / value


def floor_to_int(value: jax.Array) -> jax.Array:
    """The int32 below a number in [0, 2^31). Adding 2^52 leaves it in the lowest bits."""
    shifted = jnp.floor(value) + 2.0**MANTISSA_BITS
    return lax.bitcast_convert_type(shifted, jnp.int64).astype(jnp.int32)


def fraction(bits: jax.Array) -> jax.Array:
    """The number in [0, 1) whose binary digits are the highest 52 bits of a uint64."""
    mantissa = bits >> (64 - MANTISSA_BITS)
    return lax.bitcast_convert_type(mantissa | ONE_BITS, jnp.float64) - 1
