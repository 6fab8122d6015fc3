"""Cells that are known only to lie in an interval: --missing model, --censored and --ordinal."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ngdag_jax.core.columns import Column

if TYPE_CHECKING:
    from ngdag_jax.data.columns.encoding import Cells


def provisional_values(columns: Sequence[Column], cells: "Cells", fill_gaps: bool) -> np.ndarray:
    """The values, with a draw from its column's own normal law in each latent cell.

    These draws set the scale of the data and the automatic edge prior, and nothing else.
    """
    if cells.bounds is None and not fill_gaps:
        return cells.values
    values, bounds, random = cells.values.copy("F"), cells.all_bounds(), np.random.default_rng(0)
    for column, own, lower, upper in zip(columns, values.T, bounds[0].T, bounds[1].T, strict=True):
        is_gap = np.isneginf(lower) & np.isposinf(upper)
        latent = (lower < upper) & (fill_gaps | ~is_gap)
        seen = np.where(np.isfinite(lower), lower, upper)  # a limit stands for its cell
        if len(seen := seen[np.isfinite(seen)]):
            mean, spread = (0.0, 1.0) if column.levels else (seen.mean(), seen.std())
            own[latent] = mean  # without a spread, so that it is refused as constant
            if spread > 0:
                own[latent] = truncated_normal(mean, spread, lower[latent], upper[latent], random)
    return values


def truncated_normal(
    mean: Any, spread: Any, lower: np.ndarray, upper: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Draws by inversion, on the log scale and in the lower tail, which stays exact far out."""
    from scipy.special import log_ndtr, ndtri_exp  # slow to import, and most tables do without

    shape = np.broadcast_shapes(np.shape(mean), np.shape(spread), lower.shape)
    if np.isinf(lower).all() and np.isinf(upper).all():
        return mean + spread * random.normal(size=shape)
    low, high = (lower - mean) / spread, (upper - mean) / spread
    sign = np.where(low > -high, -1.0, 1.0)
    low, high = np.minimum(sign * low, sign * high), np.maximum(sign * low, sign * high)
    top, share = log_ndtr(high), random.uniform(1e-300, 1, shape)
    chance = top + np.log1p(share * np.expm1(log_ndtr(low) - top))
    return np.clip(mean + spread * sign * ndtri_exp(chance), lower, upper)
