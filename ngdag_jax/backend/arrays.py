"""For formulas that run both on the host, in NumPy, and within a compiled program."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


def namespace(array: Any) -> Any:
    return jnp if isinstance(array, jax.Array) else np


def running_minimum(array: Any, axis: int) -> Any:
    if isinstance(array, jax.Array):
        return lax.cummin(array, axis)
    return np.minimum.accumulate(array, axis)


def bincount(values: Any, length: int) -> Any:
    """How often each integer in [0, length) occurs."""
    if isinstance(values, jax.Array):
        return jnp.bincount(values, length=length)
    return np.bincount(values, minlength=length)
