"""The step's own forms of a few functions, against NumPy's."""

import jax
import numpy as np

from ngdag_jax.backend import vector_math
from ngdag_jax.backend.programs import numerics

RANDOM = np.random.default_rng(0)


def computed(function, values):
    with numerics():
        return np.asarray(jax.jit(function)(values))


def test_logarithms_and_roots_are_right_to_rounding():
    near_one = 1 + RANDOM.normal(size=1000) * np.geomspace(1e-15, 0.1, 1000)
    values = np.concatenate([np.geomspace(1e-300, 1e300, 10_001), near_one, [1, 0.5**0.5, 2**0.5]])
    np.testing.assert_allclose(computed(vector_math.log, values), np.log(values), rtol=1e-15)
    np.testing.assert_allclose(computed(vector_math.rsqrt, values), values**-0.5, rtol=1e-15)


def test_floors_are_exact():
    whole = np.array([1.0, 2, 255, 2**31 - 1])
    values = np.concatenate([[0.0], whole, np.nextafter(whole, 0), RANDOM.random(100) * 1000])
    np.testing.assert_array_equal(computed(vector_math.floor_to_int, values), np.floor(values))


def test_a_fraction_stays_below_one():
    bits = np.array([0, 2**63, 2**64 - 1], np.uint64)
    assert computed(vector_math.fraction, bits).tolist() == [0, 0.5, 1 - 2**-52]
