"""Numbers of unlimited range, as a float mantissa and an integer power of two.

Weights span millions of log units. Logarithms would cover that too, but they cost an exponential
for every sum, and their rounding is too coarse for terms that cancel.
"""

from typing import NamedTuple

import numpy as np

from ngdag_jax.core.packing import subset_totals

LOG_2 = float(np.log(2))
BIAS = 1023  # of a float64's exponent field
ZERO_EXPONENT = -(2**56)  # far below any weight, yet sums of a few dozen do not overflow


class Extended(NamedTuple):
    mantissa: np.ndarray
    exponent: np.ndarray  # int64

    @classmethod
    def from_log(cls, logs: np.ndarray) -> "Extended":
        exponent = floor_exponent(logs)
        with np.errstate(over="ignore"):
            mantissa = np.exp(np.minimum(logs - exponent * LOG_2, 1.0))
        return cls(mantissa, exponent)

    def log(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(self.mantissa) + self.exponent * LOG_2


def floor_exponent(logs: np.ndarray) -> np.ndarray:
    return np.floor(np.maximum(logs / LOG_2, ZERO_EXPONENT)).astype(np.int64)


def power_of_two(biased: np.ndarray) -> np.ndarray:
    """2^(biased - BIAS), or 0 if that underflows, in the memory of `biased`."""
    np.maximum(biased, 0, out=biased)
    biased <<= 52
    return biased.view(np.float64)


def add_into(total: Extended, other: Extended) -> None:
    mantissa, exponent = total
    top = np.maximum(exponent, other.exponent)
    top -= BIAS
    mantissa *= power_of_two(exponent - top)
    addition = power_of_two(other.exponent - top)
    addition *= other.mantissa
    mantissa += addition
    np.add(top, BIAS, out=exponent)


def subset_products(factors: Extended) -> Extended:
    """(k, n) factors to the (2^k, n) products over each subset of the k."""
    count, width = factors.mantissa.shape
    products = Extended(np.ones((1 << count, width)), subset_totals(factors.exponent))
    for bit, factor in enumerate(factors.mantissa):
        np.multiply(
            products.mantissa[: 1 << bit], factor, out=products.mantissa[1 << bit : 2 << bit]
        )
    return products


def log_column_sums(logs: np.ndarray) -> np.ndarray:
    """SciPy's `logsumexp` along axis 0, at a fifth of its cost."""
    top = logs.max(axis=0)
    shifted = logs - np.where(top > -np.inf, top, 0.0)
    np.maximum(shifted, -100.0, out=shifted)  # `exp` is slow where it underflows
    return top + np.log(np.exp(shifted, out=shifted).sum(axis=0))
