"""For formulas that run both on the host, in NumPy, and within a compiled program."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

Tree = TypeVar("Tree")


def namespace(array: Any) -> Any:
    return jnp if isinstance(array, jax.Array) else np


def aligned_empty(length: int) -> np.ndarray:
    """Floats that a program on the CPU reads in place, with no copy at each call."""
    spare = np.empty(length + 8)
    return spare[-spare.ctypes.data % 64 // 8 :][:length]


def when(condition: Any, update: Callable[[Tree], Tree], state: Tree) -> Tree:
    """In a program, a loop of one turn or none.

    Unlike `lax.cond` it copies nothing, and under `vmap` it is skipped if no member needs it.
    """
    if not isinstance(condition, jax.Array):
        return update(state) if condition else state
    return lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.array(False), update(carry[1])),
        (condition, state),
    )[1]


def repeated(times: int, update: Callable[[Any, Tree], Tree], state: Tree) -> Tree:
    """`update` takes the number of the turn too."""
    if namespace(jax.tree.leaves(state)[0]) is jnp:
        return lax.fori_loop(0, times, update, state)
    for number in range(times):
        state = update(number, state)
    return state


def running_minimum(array: Any, axis: int) -> Any:
    if isinstance(array, jax.Array):
        return lax.cummin(array, axis)
    return np.minimum.accumulate(array, axis)


def bincount(values: Any, length: int) -> Any:
    """How often each integer in [0, length) occurs."""
    if isinstance(values, jax.Array):
        return jnp.bincount(values, length=length)
    return np.bincount(values, minlength=length)
