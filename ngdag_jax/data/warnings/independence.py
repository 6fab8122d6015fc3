"""Warnings about rows that are not independent, which make the posterior too sure of its edges.

Each needs a departure that is both far beyond chance and large enough to matter.
`experiments.studies.data_warnings` measures how often they fire.
"""

import re

import numpy as np
import pandas as pd

from ngdag_jax.core.settings import ModelSettings
from ngdag_jax.data.columns.complete import CompleteRows
from ngdag_jax.data.columns.roles import Roles
from ngdag_jax.data.columns.values import as_numbers
from ngdag_jax.data.moments.scaling import binary_magnitude, subtract_group_means
from ngdag_jax.data.names import quoted, quoted_list
from ngdag_jax.data.validation import MAX_VARIABLES
from ngdag_jax.data.warnings import remedies

_SURE = 4.0  # standard errors
# Two series with autocorrelations a and b have 1 + 2ab times the variance in their correlation.
_HARMFUL_AUTOCORRELATION = 0.2
_HARMFUL_SHARE = 0.05  # of the variance, between groups
_FAR_LAG = 5
_MOST_KEYS = 3
_LEAST_ROWS = 20
_MOST_COLUMNS = 100
_STRETCHES, _STRETCH_ROWS = 10, 1000
_GROUP_NAME = re.compile(
    r"(^|[\W_])(id|subj(ect)?|patient|participant|person|individual|donor|animal|mouse|litter|family"
    r"|batch|plate|run|site|cent(er|re)|clinic|hospital|school|cluster|firm|country|block)"
    r"([\W_]*(id|no|nr|num(ber)?|code))?$",
    re.I,
)


def screen_repeats(values: np.ndarray) -> list[str]:
    """A warning if more rows are copies than rounding explains."""
    rows = len(values)
    least = max(2, rows / 100)
    digest = np.zeros(rows, np.uint64)
    for count, column in enumerate(values.T, 1):
        digest = (digest ^ (digest >> 29)) * np.uint64(0x9E3779B97F4A7C15)
        digest += (column + 0.0).view(np.uint64)
        # Two columns clear most tables.
        if count in (2, 6, values.shape[1]) and (np.diff(np.sort(digest)) == 0).sum() < least:
            return []
    first = np.sort(np.unique(digest, return_index=True)[1])
    repeats, expected = rows - len(first), _chance_repeats(values, first)
    if repeats < 2 * expected + _SURE * np.sqrt(expected):
        return []
    return [
        f"{repeats:,} of the {rows:,} rows repeat an earlier row exactly. Each copy counts as new "
        "evidence, so chance correlations can become sure edges. Unless they are separate "
        "observations, keep one of each (in pandas, drop_duplicates)."
    ]


def _chance_repeats(values: np.ndarray, distinct: np.ndarray) -> float:
    """How many copies a Gaussian with these correlations would give, rounded as the columns are."""
    sample = values[distinct[:: max(1, len(distinct) // 5000)], :_MOST_COLUMNS]
    count = len(sample)
    ties = np.array([(np.unique(x, return_counts=True)[1] ** 2).sum() - count for x in sample.T])
    chances = (ties + 1) / (count * (count - 1) + 1)
    finest = np.argsort(chances)[: max(2, count // 4)]
    scaled = _standardized(sample[:, finest])
    # What is left of a column's spread, given the columns before it.
    spread = np.diag(np.linalg.cholesky(scaled.T @ scaled / count + 1e-9 * np.eye(len(finest))))
    pair = np.minimum(chances[finest] / spread, 1).prod()
    return float(len(values) * -np.expm1(-pair * len(values) / 2))


def screen_order(
    table: pd.DataFrame,
    roles: Roles,
    data: CompleteRows,
    residuals: np.ndarray,
    settings: ModelSettings,
) -> list[str]:
    """A warning if neighbouring rows are alike, beyond what sorting the table would do.

    Sorting on one quantity, seen or not, makes one linear combination of the variables smooth, and
    that alone biases no edge. So the smoothest combination is set aside. Where a column shows how
    the table was sorted, neighbours must also be closer than rows a few places apart.
    """
    if len(residuals) < _LEAST_ROWS:
        return []
    chosen, columns = _stretches(len(residuals)), _spread_columns(len(roles.variables))
    rows = table.iloc[np.flatnonzero(data.kept)[chosen]]
    values = _standardized(_within_conditions(rows, roles, residuals[np.ix_(chosen, columns)]))
    names = [roles.variables[j] for j in columns]
    keys = _sort_keys(rows, roles)
    if is_key := [name in keys for name in names if keys]:
        known, values = values[:, is_key], values[:, np.logical_not(is_key)]
        values = values - known @ np.linalg.lstsq(known, values)[0]
        names = [name for name in names if name not in keys]
    steps, far, least = np.diff(values, axis=0) / np.sqrt(2), values, 1e-9
    if keys:
        # Where a key jumps, so does all that depends on it. Elsewhere a function of the keys
        # moves by about 1 / rows, and a random walk by the square root of that.
        jumps = np.array([abs(key[_FAR_LAG:] - key[:-_FAR_LAG]) for key in keys.values()])
        calm = np.flatnonzero((jumps <= np.quantile(jumps, 0.9, axis=1)[:, None]).all(axis=0))
        far = (values[calm + _FAR_LAG] - values[calm]) / np.sqrt(2)
        steps, least = steps[calm], 1 / len(residuals)
    whitening = _whitening(far, least)
    if whitening.shape[1] < 2:
        return []
    white = steps @ whitening
    _, *others = 1 - np.linalg.eigvalsh(white.T @ white / len(white))
    error = np.sqrt((2 if keys else 1) / len(steps))
    # Many weak series show in the sum; a few strong ones pass the edge of Wigner's semicircle.
    is_sure = sum(others) > 0.75 * _SURE * error * np.sqrt(len(others))
    is_sure |= others[0] > error * (np.sqrt(2 * len(others)) + _SURE / 2)
    if not is_sure or others[0] < _HARMFUL_AUTOCORRELATION:
        return []
    own = 1 - (steps**2).mean(axis=0) / np.maximum((values**2).mean(axis=0), 1e-12)
    worst = [names[j] for j in np.argsort(-own)[:3] if own[j] > others[0] / 2]
    where = f"up to {own.max():.2f}, most in {quoted_list(worst)}"
    if not worst:
        where = f"over {others[0]:.2f} in what the variables leave unexplained of each other"
    return [
        f"Each row resembles the one before (autocorrelation {where}), but the model takes rows "
        "to be independent, so unrelated variables can get sure edges. "
        + remedies.for_dependent_rows(settings)
    ]


def screen_groups(
    table: pd.DataFrame, roles: Roles, data: CompleteRows, residuals: np.ndarray
) -> list[str]:
    """Warnings about columns that label subjects or batches, but are not adjusted for as labels."""
    warnings = []
    chosen, columns = _stretches(len(residuals)), _spread_columns(len(roles.variables))
    places = np.flatnonzero(data.kept)[chosen]
    for place, name in enumerate(table.columns):
        is_slope, is_named = name in data.numeric_covariates, bool(_GROUP_NAME.search(name))
        if name in data.categorical_covariates or name == roles.targets:
            continue
        if not (is_slope or is_named or name in roles.dropped):
            continue
        column = table.iloc[places, place]
        numbers, is_text = as_numbers(column)
        if not is_text.any() and (np.nan_to_num(numbers) != np.round(np.nan_to_num(numbers))).any():
            continue
        codes = _codes(column)
        sizes = np.bincount(codes)
        if not (2 if is_slope else 1) < len(sizes) <= len(codes) / 2:
            continue
        others = [j for j in columns if roles.variables[j] != name]
        differ = groups_differ(residuals[np.ix_(chosen, others)], codes)
        if is_slope and (differ or is_named or len(sizes) <= min(12, len(codes) // 3)):
            warnings.append(
                f"The covariate {quoted(name)} is numeric, so only a linear trend in it is "
                f"removed. If its values label groups, such as subjects or batches, name "
                "it in --categorical too."
            )
        # Rows also resemble each other within the levels of an outcome, which is no fault.
        elif differ and (is_named or (len(sizes) > 3 and np.ptp(sizes) == 0)):
            warnings.append(
                f"Rows with the same {quoted(name)} resemble each other, but "
                "the model takes rows to be independent. If that column labels subjects or "
                f"batches, name it in --adjust{'' if is_text.any() else ' and in --categorical'}."
            )
    return warnings


def groups_differ(values: np.ndarray, codes: np.ndarray) -> bool:
    """A one-way analysis of variance, pooled over principal components."""
    values = _standardized(values)
    white = values @ _whitening(values)
    rows, size = white.shape
    if not size:
        return False
    subtract_group_means(white, codes)
    chance = codes.max() / (rows - 1)
    excess = 1 - (white**2).mean() - chance
    # The cube root makes a chi-squared variable nearly normal.
    error = np.sqrt(2 * (1 - chance) / (9 * size * codes.max()))
    is_sure = np.cbrt(1 + excess / chance) - 1 > _SURE * error
    return bool(is_sure and size * excess / (1 - chance) > _HARMFUL_SHARE)


def _sort_keys(rows: pd.DataFrame, roles: Roles) -> dict[str, np.ndarray]:
    """The columns by which the rows are sorted, each within the ties of those before it."""
    candidates, shown = {}, rows.iloc[:, :MAX_VARIABLES]
    if _is_plainly_unsorted(shown):
        return {}
    for name, column in shown.items():
        key = np.nan_to_num(as_numbers(column)[0]) if column.dtype.kind in "biuf" else None
        # Labels, numbered or not, may come in any order.
        if column.dtype.kind == "O" or (key is not None and _has_one_run_each(key)):
            key = _codes(column)
        if key is not None:
            candidates[name] = key / binary_magnitude(key)
    keys: dict[str, np.ndarray] = {}
    tied = np.ones(len(rows) - 1, bool)
    for _ in range(_MOST_KEYS):
        for name, key in candidates.items():
            steps = np.diff(key)
            moves = steps[tied & (steps != 0)]
            if len(moves) < (8 if keys else 1) or ((moves > 0).any() and (moves < 0).any()):
                continue
            # A counter or a clock shows the order of the rows, and says nothing of sorting.
            if np.isclose(steps, np.median(moves), rtol=0.2, atol=0).mean() < 0.9:
                keys[name] = key
                tied &= steps == 0
                break
        else:
            break
    # The means of a covariate's levels, and of the conditions, have been taken out already.
    labels = {*roles.categorical, roles.targets}
    labels |= {name for name in roles.covariates if rows[name].dtype.kind == "O"}
    return {} if keys.keys() <= labels else keys


def _is_plainly_unsorted(rows: pd.DataFrame) -> bool:
    """Every column is measurements that go up and down. This spares a look at each."""
    if any(dtype != np.float64 for dtype in rows.dtypes):
        return False
    values = rows.to_numpy()
    rises, falls = (values[1:] > values[:-1]).sum(axis=0), (values[1:] < values[:-1]).sum(axis=0)
    is_mixed = (rises > 0) & (falls > 0) & (rises + falls > len(values) / 10)
    return bool(is_mixed.all() and np.isfinite(values).all())


def _has_one_run_each(column: np.ndarray) -> bool:
    runs = 1 + np.count_nonzero(column[1:] != column[:-1])
    return bool(runs <= len(column) / 10 and runs == len(np.unique(column)))


def _within_conditions(rows: pd.DataFrame, roles: Roles, values: np.ndarray) -> np.ndarray:
    if roles.targets is not None:
        subtract_group_means(values, _codes(rows[roles.targets]))
    return values


def _codes(column: pd.Series) -> np.ndarray:
    """Numbered in order of first appearance."""
    return pd.factorize(column.astype(str), use_na_sentinel=False)[0]


def _stretches(rows: int) -> np.ndarray:
    """All rows, or evenly spaced runs of them from a long table."""
    if rows <= _STRETCHES * _STRETCH_ROWS:
        return np.arange(rows)
    starts = np.linspace(0, rows - _STRETCH_ROWS, _STRETCHES).astype(int)
    return (starts[:, None] + np.arange(_STRETCH_ROWS)).ravel()


def _spread_columns(count: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, _MOST_COLUMNS)).round().astype(int)


def _standardized(values: np.ndarray) -> np.ndarray:
    values = values / binary_magnitude(values)
    values -= values.mean(axis=0)
    return values / np.maximum(values.std(axis=0), 1e-13)


def _whitening(values: np.ndarray, least: float = 1e-9) -> np.ndarray:
    """The map to the leading principal components, each with a mean square of 1."""
    strengths, directions = np.linalg.eigh(values.T @ values / len(values))
    kept = np.flatnonzero(strengths > least)[::-1][: len(values) // 5]
    return directions[:, kept] / np.sqrt(strengths[kept])
