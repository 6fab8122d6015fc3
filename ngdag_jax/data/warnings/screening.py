"""Warnings about tables that can be fitted, but whose result may mislead."""

import re
from collections.abc import Sequence
from itertools import compress

import numpy as np
import pandas as pd

from ngdag_jax.core.columns import Column, transform_flags, usable_transforms
from ngdag_jax.core.settings import ModelSettings
from ngdag_jax.data.columns.complete import CompleteRows
from ngdag_jax.data.columns.encoding import Cells
from ngdag_jax.data.columns.labels import as_labels
from ngdag_jax.data.columns.roles import Roles
from ngdag_jax.data.moments.scaling import Moments, binary_magnitude, centre
from ngdag_jax.data.names import listed, quoted, quoted_list
from ngdag_jax.data.readers.orientation import is_surely_upright, transposition_sign
from ngdag_jax.data.warnings import remedies
from ngdag_jax.data.warnings.codes import screen_codes
from ngdag_jax.data.warnings.labels import screen_labels
from ngdag_jax.data.warnings.piles import screen_limits, screen_piles

FEW_VALUES = 5
STRONG_SKEW = 2.0
NEARLY_DEPENDENT = 1e-3  # the share of a column's variance that the others leave unexplained
_EXACTLY_DEPENDENT = 1e-10
_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|index)$|^unnamed: \d+$)|[a-z](ID|Id)$")
_SUMMARY = re.compile(r"\s*((grand )?totals?|sum|mean|average|median|sd|stdev)\W*", re.I)
_LAST_ROWS = 3
_BLOCK_CELLS = 2**20
_MOST_ROWS = 10_000


def screen_columns(
    table: pd.DataFrame,
    roles: Roles,
    settings: ModelSettings,
    columns: Sequence[Column],
    cells: Cells,
    data: CompleteRows,
) -> list[str]:
    """Warnings about what the columns hold. Only the skew is judged after the transform."""
    is_plain = cells.values is cells.numbers and settings.missing != "model"
    numbers = data.values if is_plain else cells.numbers[data.kept]
    known = {
        column.name: own if is_plain else own[~np.isnan(own)]
        for column, own in zip(columns, numbers.T, strict=True)
    }
    measured = {c.name: known[c.name] for c in columns if not c.levels and len(known[c.name])}
    # Most columns are cleared by their first rows, so that few need a pass over all of them.
    head = np.sort(numbers[:200], axis=0)
    is_whole = ~(np.round(head) != head).any(axis=0, where=~np.isnan(head))
    is_few = (head[1:] > head[:-1]).sum(axis=0) < FEW_VALUES
    identifiers = [
        name
        for name in compress(known, is_whole)
        if name in measured and _looks_like_id(known[name], name)
    ]
    discrete = [n for n in compress(known, is_few) if n in measured and _has_few_values(known[n])]

    warnings, coded = screen_codes(known | data.numeric_covariates, settings)
    of_piles, piled = screen_piles({n: x for n, x in measured.items() if n not in coded}, settings)
    warnings += of_piles + screen_limits(columns, cells, settings)
    if identifiers:
        warnings.append(
            f"{_columns(identifiers, 'looks', 'look')} like an ID or a row number, not a "
            "measurement. If so, use --drop."
        )
    if discrete:
        warnings.append(
            f"{_columns(discrete, 'takes', 'take')} only a few values ({FEW_VALUES} or fewer), but "
            f"the model is for continuous measurements. {_remedy_for_few(discrete, settings)}"
        )
    typed = [name for name, kind in table.dtypes.items() if isinstance(kind, pd.CategoricalDtype)]
    if factors := [str(name) for name in typed if name in measured and name not in discrete]:
        warnings.append(
            f"{_columns(factors, 'holds', 'hold')} categories, whose labels were fitted as "
            f"numbers. {_remedy_for_few(factors, settings)}"
        )
    warnings += _screen_skew(data.values, columns, {*discrete, *coded, *piled})
    labels = {c.name: list(map(str, c.levels)) for c in columns if c.levels} | data.levels
    for name in {roles.series, roles.environment} - {roles.targets}:
        if name is not None:
            labels[name] = as_labels(table[name], verbatim=True)[1]
    warnings += screen_labels(dict(sorted(labels.items())))
    if settings.transform is not None:
        warnings += _screen_shares(numbers, data.values, list(known))
    return warnings + _screen_last_rows(table, numbers)


def _remedy_for_few(names: list[str], settings: ModelSettings) -> str:
    advice = "If the values are labels, use --drop"
    if remedies.allows(settings, adjust=names):
        advice += ", or --adjust with --categorical"
    # A cell that was set by intervention cannot be latent.
    if remedies.allows(settings, ordinal=names) and settings.targets is None:
        advice += ". If they are ordered, use --ordinal"
    return f"{advice}."


def _screen_skew(values: np.ndarray, columns: Sequence[Column], explained: set[str]) -> list[str]:
    skewness = _skewness(values)
    strong = np.flatnonzero(abs(skewness) > STRONG_SKEW).tolist()
    skewed = [j for j in strong if columns[j].name not in explained]
    if not skewed:
        return []
    names = [columns[j].name for j in skewed]
    transforms = usable_transforms(columns, names)
    if "log" in transforms:  # which leaves a tail to the left, and can make one
        logs = np.log(np.maximum(values[:, skewed], [columns[j].span[0] for j in skewed]))
        if (abs(_skewness(logs)) > STRONG_SKEW).any():
            transforms.remove("log")
    worst = f"{'up to ' if len(skewed) > 1 else ''}{max(skewness[skewed], key=abs):.1f}"
    advice = f", or use {transform_flags(transforms)}" if transforms else ""
    return [
        f"{_columns(names, 'is', 'are')} strongly skewed (skewness {worst}), but the model is "
        f"Gaussian. Look for outliers{advice}."
    ]


def _screen_shares(numbers: np.ndarray, values: np.ndarray, names: list[str]) -> list[str]:
    """A warning of a linear relation that the transform bends, and so hides from `screen_shape`."""
    is_complete = ~np.isnan(numbers).any(axis=1)
    if is_complete.sum() < len(names) + 5:
        return []
    before, after = (_is_dependent(x[is_complete][:_MOST_ROWS]) for x in (numbers, values))
    if (before & ~after).sum() < 2:
        return []
    return [
        f"{_columns(list(compress(names, before)), 'is', 'are')} exactly or nearly linearly "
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


def _has_few_values(known: np.ndarray) -> bool:
    return len(np.unique(known)) <= min(FEW_VALUES, len(known) // 3)


def _screen_last_rows(table: pd.DataFrame, values: np.ndarray) -> list[str]:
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
            f"{_columns(list(compress(names, exact)), 'is', 'are')} exactly linearly "
            f"dependent: the {len(names):,} variables have rank {rank:,}. {advice}"
        )
    if near.any():
        warnings.append(
            f"{_columns(list(compress(names, near)), 'is', 'are')} nearly dependent on "
            f"others, which explain over {1 - NEARLY_DEPENDENT:.1%} of the variance. {advice}"
        )
    return warnings


def _columns(names: list[str], singular: str, plural: str) -> str:
    shown = quoted_list(names, 12)
    return f"Column {shown} {singular}" if len(names) == 1 else f"Columns {shown} {plural}"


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
