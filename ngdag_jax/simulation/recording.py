"""What a measurement does to Gaussian values."""

import numpy as np
import pandas as pd


def recorded(
    table: pd.DataFrame,
    transform: str | None,
    missing: float,
    censored: float,
    ordinal: int,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """The table skewed, with some columns cut into levels, the rest censored, and with gaps."""
    skew_rng, level_rng, gap_rng = rng.spawn(3)
    if transform is not None:
        table = _skewed(table, transform, skew_rng)
    levelled = set(level_rng.choice(table.columns, ordinal, replace=False))
    for name in table.columns:
        if name in levelled:
            table[name] = _in_levels(table[name], level_rng)
        elif censored:
            limit = float(f"{table[name].quantile(censored):.4g}")
            table[name] = table[name].astype(object).mask(table[name] < limit, f"<{limit:g}")
    return table.mask(gap_rng.random(table.shape) < missing) if missing else table


def _skewed(table: pd.DataFrame, transform: str, rng: np.random.Generator) -> pd.DataFrame:
    """Values that this transform makes Gaussian again, in standard units."""
    standard = (table - table.mean()) / np.maximum(table.std(ddof=0), 1e-300)
    if transform == "log":
        return np.exp(standard)
    return np.sinh(standard * rng.uniform(1, 2, table.shape[1]) + rng.normal(size=table.shape[1]))


def _in_levels(column: pd.Series, rng: np.random.Generator) -> pd.Series:
    """From 2 to 5 levels of unequal shares, numbered from 1."""
    shares = rng.dirichlet(np.full(rng.integers(2, 6), 5.0))
    cuts = np.quantile(column, shares.cumsum()[:-1])
    return pd.Series(1 + np.searchsorted(cuts, column), dtype="Int64")
