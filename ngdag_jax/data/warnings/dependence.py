"""Warnings about columns that determine each other."""

from itertools import compress

import numpy as np

from ngdag_jax.data.moments.scaling import Moments, binary_magnitude
from ngdag_jax.data.names import columns_that, listed, quoted, quoted_list

NEARLY_DEPENDENT = 1e-3  # the share of a column's variance that the others leave unexplained
_EXACTLY_DEPENDENT = 1e-10
_MOST_ROWS = 10_000


def screen_shape(names: list[str], moments: Moments) -> list[str]:
    """Warnings about too few rows, and about columns that determine each other."""
    rows, nodes = moments.pooled_rows, len(names)
    spread = np.sqrt(np.diag(moments.pooled))
    correlation = moments.pooled / spread / spread[:, None]
    if rows > nodes:
        return _dependent_columns(correlation, rows, names)
    warnings = [
        f"There are {'fewer' if rows < nodes else 'no more'} rows ({rows:,}) than variables "
        f"({nodes:,}), so the columns {quoted_list(names, 4)} are linearly dependent. The "
        "posterior is well defined, but leans on the prior."
    ]
    # With very few rows, unrelated columns are nearly collinear by chance.
    limit = NEARLY_DEPENDENT if rows >= 10 else _EXACTLY_DEPENDENT
    twins = np.argwhere(np.triu(1 - correlation**2 < limit, 1))
    if len(twins):
        pairs = [f"{quoted(names[u])} with {quoted(names[v])}" for u, v in twins]
        warnings.append(
            f"Some columns are exactly or nearly dependent in pairs: {listed(pairs)}. Leave out "
            "one of each pair with --drop."
        )
    return warnings


def _dependence(correlation: np.ndarray, rows: int) -> tuple[np.ndarray, np.ndarray, int]:
    """The columns that the others explain exactly, those that they nearly do, and the rank."""
    strengths, directions = np.linalg.eigh(correlation)
    unexplained = 1 / (directions**2 / np.maximum(strengths, 1e-15)).sum(axis=1)
    exact = unexplained < _EXACTLY_DEPENDENT
    # As in the adjusted R²: many regressors explain much by chance. With only a few rows to
    # spare, that chance is too variable to call anything nearly dependent.
    spare = rows - len(correlation)
    near = ~exact & (unexplained * (rows - 1) / spare < NEARLY_DEPENDENT) & (spare >= 5)
    return exact, near, int((strengths > _EXACTLY_DEPENDENT).sum())


def _dependent_columns(correlation: np.ndarray, rows: int, names: list[str]) -> list[str]:
    exact, near, rank = _dependence(correlation, rows)
    advice = "Edges among them reflect that relation; consider leaving some out with --drop."
    warnings = []
    if exact.any():
        warnings.append(
            f"{columns_that(list(compress(names, exact)), 'is', 'are')} exactly linearly "
            f"dependent: the {len(names):,} variables have rank {rank:,}. {advice}"
        )
    if near.any():
        warnings.append(
            f"{columns_that(list(compress(names, near)), 'is', 'are')} nearly dependent on "
            f"others, which explain over {1 - NEARLY_DEPENDENT:.1%} of the variance. {advice}"
        )
    return warnings


def screen_shares(numbers: np.ndarray, values: np.ndarray, names: list[str]) -> list[str]:
    """A warning of a linear relation that the transform bends, and so hides from `screen_shape`."""
    is_complete = ~np.isnan(numbers).any(axis=1)
    if is_complete.sum() < len(names) + 5:
        return []
    before, after = (_is_dependent(x[is_complete][:_MOST_ROWS]) for x in (numbers, values))
    if (before & ~after).sum() < 2:
        return []
    return [
        f"{columns_that(list(compress(names, before)), 'is', 'are')} exactly or nearly linearly "
        "dependent before the transform, as shares of a whole are. Edges among them reflect that "
        "relation. Divide each share by one of them and leave that one out; or leave out a total."
    ]


def _is_dependent(values: np.ndarray) -> np.ndarray:
    values = values / binary_magnitude(values)
    values -= np.median(values, axis=0)
    values /= np.maximum(np.quantile(abs(values), 0.75, axis=0), 1e-9)
    # Weights keep a linear relation, and stop one far row from making one.
    weights = 1 / np.maximum(abs(values).max(axis=1), 1)
    values = (values - np.average(values, axis=0, weights=weights**2)) * weights[:, None]
    values /= np.maximum(np.linalg.norm(values, axis=0), 1e-100)
    return np.logical_or(*_dependence(values.T @ values, len(values))[:2])
