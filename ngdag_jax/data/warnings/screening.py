"""Warnings about tables that can be fitted, but whose result may mislead."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ngdag_jax.core.columns import Column
from ngdag_jax.data.columns.complete import CompleteRows
from ngdag_jax.data.columns.encoding import Cells
from ngdag_jax.data.moments.scaling import Moments, binary_magnitude, centre
from ngdag_jax.data.names import listed, quoted, quoted_list
from ngdag_jax.data.readers.orientation import is_surely_upright, transposition_sign
from ngdag_jax.data.warnings import remedies
from ngdag_jax.data.warnings.codes import screen_codes

FEW_VALUES = 5
STRONG_SKEW = 2.0
NEARLY_DEPENDENT = 1e-3  # the share of a column's variance that the others leave unexplained
_EXACTLY_DEPENDENT = 1e-10
_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|index)$|^unnamed: \d+$)|[a-z](ID|Id)$")
_SUMMARY = re.compile(r"\s*((grand )?totals?|sum|mean|average|median|sd|stdev)\W*", re.I)
_LAST_ROWS = 3
_BLOCK_CELLS = 2**20


def screen_values(data: CompleteRows, columns: Sequence[Column], cells: Cells) -> list[str]:
    """Warnings about single columns."""
    values, names = data.values, [column.name for column in columns]
    # Most columns are cleared by their first rows, so that few need a pass over all of them.
    head = values[:200]
    whole = (head == np.round(head)).all(axis=0)
    identifiers = [j for j in np.flatnonzero(whole) if _looks_like_id(values[:, j], names[j])]
    first = np.sort(cells.numbers[:200], axis=0)
    distinct = 1 + (first[1:] > first[:-1]).sum(axis=0)
    suspects = [j for j, c in enumerate(columns) if distinct[j] <= FEW_VALUES and not c.levels]
    discrete = [j for j in suspects if _has_few_values(cells.numbers[data.kept, j])]
    skewness = _skewness(values)
    warnings, coded = screen_codes(
        dict(zip(names, values.T, strict=True)) | data.numeric_covariates
    )
    explained = {*discrete, *(j for j, name in enumerate(names) if name in coded)}
    skewed = [j for j in np.flatnonzero(abs(skewness) > STRONG_SKEW) if j not in explained]

    if identifiers:
        warnings.append(
            f"{_columns(names, identifiers, 'looks', 'look')} like an ID or a row number, not a "
            "measurement. If so, use --drop."
        )
    if discrete:
        warnings.append(
            f"{_columns(names, discrete, 'takes', 'take')} only a few values ({FEW_VALUES} or "
            f"fewer), but the model is for continuous measurements. {remedies.FEW_VALUES}"
        )
    if skewed:
        worst = max(skewness[skewed], key=abs)
        warnings.append(
            f"{_columns(names, skewed, 'is', 'are')} strongly skewed (skewness "
            f"{'up to ' if len(skewed) > 1 else ''}{worst:.1f}), but the model is Gaussian. "
            + remedies.SKEW
        )
    return warnings


def _has_few_values(column: np.ndarray) -> bool:
    known = column[~np.isnan(column)]
    return len(np.unique(known)) <= min(FEW_VALUES, len(known) // 3)


def screen_last_rows(table: pd.DataFrame, values: np.ndarray) -> list[str]:
    """A warning if the table ends in totals, which would pass for an extreme observation."""
    labels = [*table.index[-_LAST_ROWS:], *table.iloc[-_LAST_ROWS:, 0]]
    has_label = any(isinstance(label, str) and _SUMMARY.fullmatch(label) for label in labels)
    with np.errstate(over="ignore", invalid="ignore"):
        above = values[:-1]
        is_sum = (abs(above.sum(axis=0) - values[-1]) < 1e-3 * abs(values[-1])).all()
    if not (has_label or (is_sum and len(values) > 4)):
        return []
    return [
        "The table seems to end in a row of totals or averages, which would count as an "
        "observation. If so, delete that row."
    ]


def screen_orientation(table: pd.DataFrame, nodes: int) -> list[str]:
    """A warning if the labels or the shape suggest that the variables are in rows."""
    sign = transposition_sign(table)
    has_row_names = table.index.dtype.kind not in "iuf"
    is_wide = nodes >= 2 * len(table) or (nodes > len(table) and has_row_names)
    if sign is None and (not is_wide or is_surely_upright(table)):
        return []
    return [
        f"The table may be transposed. {sign or 'It has more columns than rows.'} Each row is "
        f"taken as one observation, and each column as one variable. {remedies.TRANSPOSE}"
    ]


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


def _dependent_columns(correlation: np.ndarray, rows: int, names: list[str]) -> list[str]:
    strengths, directions = np.linalg.eigh(correlation)
    unexplained = 1 / (directions**2 / np.maximum(strengths, 1e-15)).sum(axis=1)
    exact = unexplained < _EXACTLY_DEPENDENT
    # As in the adjusted R²: many regressors explain much by chance. With only a few rows to
    # spare, that chance is too variable to call anything nearly dependent.
    spare = rows - len(names)
    near = ~exact & (unexplained * (rows - 1) / spare < NEARLY_DEPENDENT) & (spare >= 5)
    advice = "Edges among them reflect that relation; consider leaving some out with --drop."
    warnings = []
    if exact.any():
        rank = int((strengths > _EXACTLY_DEPENDENT).sum())
        warnings.append(
            f"{_columns(names, np.flatnonzero(exact).tolist(), 'is', 'are')} exactly linearly "
            f"dependent: the {len(names):,} variables have rank {rank:,}. {advice}"
        )
    if near.any():
        warnings.append(
            f"{_columns(names, np.flatnonzero(near).tolist(), 'is', 'are')} nearly dependent on "
            f"others, which explain over {1 - NEARLY_DEPENDENT:.1%} of the variance. {advice}"
        )
    return warnings


def _columns(names: list[str], places: list, singular: str, plural: str) -> str:
    shown = quoted_list((names[j] for j in places), 12)
    return f"Column {shown} {singular}" if len(places) == 1 else f"Columns {shown} {plural}"


def _looks_like_id(column: np.ndarray, name: str) -> bool:
    if abs(column).max() > 2**53 or (column != np.round(column)).any():
        return False
    if _ID_NAME.search(name):
        return True
    if len(column) < 8:
        return False
    is_permutation = np.ptp(column) == len(column) - 1 and len(np.unique(column)) == len(column)
    return bool(is_permutation or (np.diff(column) > 0).all())


def _skewness(values: np.ndarray) -> np.ndarray:
    width = max(1, _BLOCK_CELLS // len(values))
    blocks = []
    for start in range(0, values.shape[1], width):
        block = values[:, start : start + width]
        block = block / binary_magnitude(block)
        centre(block)
        squares = block * block
        blocks.append((squares * block).mean(axis=0) / squares.mean(axis=0) ** 1.5)
    return np.concatenate(blocks)
