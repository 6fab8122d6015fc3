"""The generalised inverse Gaussian law, with density ∝ x^(order - 1) exp(-a/x - bx).

The gamma (a = 0, order > 0) and inverse gamma (b = 0, order < 0) laws are included, so one
method serves both priors. The density of log x is log-concave for every order. Measured from its
mode it needs no Bessel function and loses no precision at orders in the millions.
"""

from types import ModuleType
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from ngdag_jax.backend.indexing import largest

# Bounds |log(x / mode)|. Only a nearly improper prior with no data (|order| < 0.2) gets this far,
# and products of its draws would otherwise overflow.
LARGEST_OFFSET = 100.0

_GRID_DROP = 16.0  # the grid ends where the density is below exp(-16) of its peak
_GRID_STEP = 0.5
_FEWEST_POINTS = 12
_DEVICE_POINTS = 64
_SERIES_WIDTH = 12.0

_Attempt = tuple[jax.Array, jax.Array, jax.Array]  # its number, its offset, and whether it failed


class _Peak(NamedTuple):
    """At t = log(x / mode) the log density has dropped by below·φ(-t) + above·φ(t).

    Here φ(t) = exp(t) - 1 - t. `xp` is NumPy or jax.numpy.
    """

    xp: ModuleType
    mode: Any
    below: Any
    above: Any

    def drop(self, offset: Any) -> Any:
        down, up = self._growth(offset)
        return self.below * (down + offset) + self.above * (up - offset)

    def slope(self, offset: Any) -> Any:
        down, up = self._growth(offset)
        return self.above * up - self.below * down

    def span(self, drop: float) -> tuple[Any, Any]:
        """Offsets on either side at which the log density has dropped by `drop` to 2.4 `drop`."""
        return -self._reach(self.below, self.above, drop), self._reach(self.above, self.below, drop)

    def _growth(self, offset: Any) -> tuple[Any, Any]:
        # Capped, since a weight of zero times infinity is NaN.
        xp = self.xp
        return xp.expm1(xp.minimum(-offset, 600.0)), xp.expm1(xp.minimum(offset, 600.0))

    def _reach(self, steep: Any, shallow: Any, drop: float) -> Any:
        # For t > 0, φ(t) ≥ t²/2 and φ(-t) ≥ t²/(2 + t) give a bound from each term alone.
        xp = self.xp
        first, second = drop / xp.maximum(steep, 1e-280), drop / xp.maximum(shallow, 1e-100)
        return xp.minimum(
            xp.log1p(first + xp.sqrt(2 * first)), (second + xp.sqrt(second * (second + 8))) / 2
        )


def _peak(xp: ModuleType, order: Any, a: Any, b: Any) -> _Peak:
    half = xp.abs(order) / 2
    root = xp.sqrt(a) * xp.sqrt(b)
    larger = half + xp.hypot(half, root)
    smaller = root * (root / larger)
    rising = order > 0
    mode = xp.where(rising, larger, a) / xp.where(rising, b, larger)
    return _Peak(xp, mode, xp.where(rising, smaller, larger), xp.where(rising, larger, smaller))


class _Envelope(NamedTuple):
    """A flat top and two tangents over the density of log x, for rejection sampling.

    About four proposals in five are accepted, whatever the parameters.
    """

    peak: _Peak
    start: Any
    width: Any
    left_scale: Any
    right_scale: Any

    @classmethod
    def over(cls, peak: _Peak) -> Self:
        left, right = peak.span(1.0)
        left_scale, right_scale = -1 / peak.slope(left), 1 / peak.slope(right)
        start = left + peak.drop(left) * left_scale
        end = right - peak.drop(right) * right_scale
        return cls(peak, start, end - start, left_scale, right_scale)

    def propose(self, uniforms: Any) -> tuple[Any, Any]:
        """An offset from three uniform numbers, and whether it is rejected."""
        xp, (piece, depth, height) = self.peak.xp, 1 - uniforms
        place = piece * (self.left_scale + self.width + self.right_scale) - self.left_scale
        excess = xp.where((place < 0) | (place > self.width), -xp.log(depth), 0.0)
        offset = self.start + xp.clip(place, 0, self.width)
        offset += excess * xp.where(place < 0, -self.left_scale, self.right_scale)
        # A NaN compares false, so bad parameters end the loop and show in the result.
        return offset, xp.log(height) > excess - self.peak.drop(offset)

    def value(self, offset: Any) -> Any:
        xp = self.peak.xp
        return self.peak.mode * xp.exp(xp.clip(offset, -LARGEST_OFFSET, LARGEST_OFFSET))


def draw_gig(key: jax.Array, order: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
    """One exact draw from scalar parameters; use `vmap` for more."""
    envelope = _Envelope.over(_peak(jnp, order, a, b))

    def attempt(state: _Attempt) -> _Attempt:
        uniforms = jax.random.uniform(jax.random.fold_in(key, state[0]), (3,))
        return state[0] + 1, *envelope.propose(uniforms)

    initial = (jnp.uint32(0), jnp.zeros_like(envelope.width), jnp.bool_(True))
    return envelope.value(jax.lax.while_loop(lambda state: state[2], attempt, initial)[1])


def draw_gig_on_host(
    order: np.ndarray, a: np.ndarray, b: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Exact draws from (law,) parameters. Only the rejected ones are tried again."""
    whole = _Envelope.over(_peak(np, order, a, b))
    offset, left = np.empty(len(order)), np.arange(len(order))
    while len(left):
        peak = _Peak(np, *(values[left] for values in whole.peak[1:]))
        envelope = _Envelope(peak, *(values[left] for values in whole[1:]))
        offset[left], is_rejected = envelope.propose(random.random((3, len(left))))
        left = left[is_rejected]
    return whole.value(offset)


class Quadrature(NamedTuple):
    """A discrete stand-in for each of several laws."""

    points: np.ndarray  # (law, point)
    weights: np.ndarray  # (law, point), summing to 1 for each law
    log_integral: np.ndarray  # (law,) of the unnormalised density


def gig_quadrature(order: np.ndarray, a: np.ndarray, b: np.ndarray) -> Quadrature:
    """The trapezoid rule in log x, good to about 1e-5. In NumPy, so that nothing is compiled."""
    order, a, b = order[:, None], a[:, None], b[:, None]
    peak = _peak(np, order, a, b)
    left, right = np.clip(peak.span(_GRID_DROP), -LARGEST_OFFSET, LARGEST_OFFSET)
    width = right - left
    steps = width * np.hypot(np.sqrt(peak.below + peak.above), 1 / _GRID_STEP)
    count = int(np.ceil(steps.max(initial=_FEWEST_POINTS))) + 1
    offsets = left + width * np.linspace(0, 1, count)
    density = np.exp(-peak.drop(offsets))
    total = density.sum(axis=1, keepdims=True)
    log_top = order * np.log(peak.mode) - peak.below - peak.above
    log_integral = log_top + np.log(total * width / (count - 1))
    return Quadrature(peak.mode * np.exp(offsets), density / total, log_integral[:, 0])


def log_integral_by_series(xp: ModuleType, order: Any, a: Any, b: Any) -> Any:
    """The log of the unnormalised density's integral, by Debye's series (DLMF 10.41.4).

    It is good to 1e-5 where order² + 4ab is at least `_SERIES_WIDTH` squared.
    """
    width = xp.sqrt(order * order + 4 * a * b)
    t, larger, rising = xp.square(order / width), (width + xp.abs(order)) / 2, order > 0
    third = (t * (369603 + t * (425425 * t - 765765)) - 30375) / 414720
    second = (81 + t * (385 * t - 462)) / 1152
    series = 1 + ((5 * t - 3) / 24 + (second + third / width) / width) / width
    mode = xp.where(rising, larger, a) / xp.where(rising, b, larger)
    return order * xp.log(mode) - width + xp.log(series * xp.sqrt(2 * np.pi / width))


def log_integral(order: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Of (law,) parameters: by the series where it holds, and else by quadrature."""
    found, wide = np.empty(len(order)), order * order + 4 * a * b < _SERIES_WIDTH**2
    found[~wide] = log_integral_by_series(np, order[~wide], a[~wide], b[~wide])
    if wide.any():
        found[wide] = gig_quadrature(order[wide], a[wide], b[wide]).log_integral
    return found


def log_integral_on_device(
    order: jax.Array, a: jax.Array, b: jax.Array, wanted: jax.Array
) -> jax.Array:
    """As `log_integral`. The quadrature is skipped unless a law that is `wanted` needs it."""
    wide = wanted & (order * order + 4 * a * b < _SERIES_WIDTH**2)

    def by_quadrature(_: jax.Array, found: jax.Array) -> jax.Array:
        # Made to depend on the loop's value, or XLA would hoist this work out of the loop.
        peak = _peak(jnp, jnp.where(found == jnp.inf, 0.0, order), a, b)
        left, right = (jnp.clip(x, -LARGEST_OFFSET, LARGEST_OFFSET) for x in peak.span(_GRID_DROP))
        step = (right - left) / _DEVICE_POINTS

        def add_point(point: jax.Array, total: jax.Array) -> jax.Array:
            return total + jnp.exp(-peak.drop(left + step * point.astype(float)))

        total = jax.lax.fori_loop(jnp.int32(0), _DEVICE_POINTS, add_point, jnp.zeros_like(step))
        log_top = order * jnp.log(peak.mode) - peak.below - peak.above
        return jnp.where(wide, log_top + jnp.log(total * step), found)

    series = log_integral_by_series(jnp, order, a, b)
    return jax.lax.fori_loop(jnp.int32(0), largest(wide.astype(jnp.int32)), by_quadrature, series)
