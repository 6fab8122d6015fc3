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
from ngdag_jax.data.moments.scaling import binary_magnitude, centre
from ngdag_jax.data.names import columns_that
from ngdag_jax.data.readers.cells import is_summary
from ngdag_jax.data.readers.orientation import is_surely_upright, transposition_sign
from ngdag_jax.data.warnings import remedies
from ngdag_jax.data.warnings.codes import LEAST_LONE_CODE, screen_codes
from ngdag_jax.data.warnings.dependence import screen_shares
from ngdag_jax.data.warnings.labels import screen_labels
from ngdag_jax.data.warnings.piles import screen_limits, screen_piles

FEW_VALUES = 5
STRONG_SKEW = 2.0
_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|index)$|^unnamed: \d+$)|[a-z](ID|Id)$")
_LAST_ROWS = 3
_BLOCK_CELLS = 2**20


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
    # Dropped rows move the ends of the columns.
    suspects = list(compress(known, _has_odd_ends(columns, numbers) | (not data.kept.all())))
    warnings, coded = screen_codes(
        known | data.numeric_covariates, [*suspects, *data.numeric_covariates], settings
    )
    uncoded = {name: known[name] for name in suspects if name in measured and name not in coded}
    of_piles, piled = screen_piles(uncoded, settings)
    of_kinds, discrete = _screen_kinds(table, list(known), numbers[:200], measured, settings)
    warnings += of_piles + screen_limits(columns, cells, settings) + of_kinds
    warnings += _screen_skew(data.values, columns, {*discrete, *coded, *piled})
    labels = {c.name: list(map(str, c.levels)) for c in columns if c.levels} | data.levels
    for name in {roles.series, roles.environment} - {roles.targets}:
        if name is not None:
            labels[name] = as_labels(table[name], verbatim=True)[1]
    warnings += screen_labels(dict(sorted(labels.items())))
    if settings.transform is not None:
        warnings += screen_shares(numbers, data.values, list(known))
    return warnings + _screen_last_rows(table, numbers)


def _has_odd_ends(columns: Sequence[Column], numbers: np.ndarray) -> np.ndarray:
    """Codes and piles lie at a column's ends, and repeat unless they are large."""
    ends = np.array([column.span or (0, 0) for column in columns]).T
    at_ends = np.count_nonzero((numbers == ends[0]) | (numbers == ends[1]), axis=0)
    return (at_ends > 2) | (abs(ends).max(axis=0) >= LEAST_LONE_CODE)


def _screen_kinds(
    table: pd.DataFrame,
    names: list[str],
    head: np.ndarray,
    measured: dict[str, np.ndarray],
    settings: ModelSettings,
) -> tuple[list[str], list[str]]:
    """Warnings of columns that seem to be no measurements, and those that have few values."""
    # Most columns are cleared by their first rows, so that few need a pass over all of them.
    head = np.sort(head, axis=0)
    whole = compress(names, ((np.round(head) == head) | np.isnan(head)).all(axis=0))
    few = compress(names, (head[1:] > head[:-1]).sum(axis=0) < FEW_VALUES)
    typed = compress(table.columns, (isinstance(t, pd.CategoricalDtype) for t in table.dtypes))
    discrete = [name for name in few if name in measured and _has_few_values(measured[name])]
    warnings = []
    if identifiers := [n for n in whole if n in measured and _looks_like_id(measured[n], n)]:
        warnings.append(
            f"{columns_that(identifiers, 'looks', 'look')} like an ID or a row number, not a "
            "measurement. If so, use --drop."
        )
    if discrete:
        warnings.append(
            f"{columns_that(discrete, 'takes', 'take')} only a few values ({FEW_VALUES} or fewer), "
            f"but the model is for continuous measurements. {_remedy_for_few(discrete, settings)}"
        )
    if factors := [name for name in typed if name in measured and name not in discrete]:
        warnings.append(
            f"{columns_that(factors, 'holds', 'hold')} categories, whose labels were fitted as "
            f"numbers. {_remedy_for_few(factors, settings)}"
        )
    return warnings, discrete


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
        f"{columns_that(names, 'is', 'are')} strongly skewed (skewness {worst}), but the model is "
        f"Gaussian. Look for outliers{advice}."
    ]


def _has_few_values(known: np.ndarray) -> bool:
    return len(np.unique(known)) <= min(FEW_VALUES, len(known) // 3)


def _screen_last_rows(table: pd.DataFrame, values: np.ndarray) -> list[str]:
    """A warning if the table ends in totals, which would pass for an extreme observation."""
    labels = [*table.index[-_LAST_ROWS:], *table.iloc[-_LAST_ROWS:, 0]]
    has_label = any(isinstance(label, str) and is_summary(label) for label in labels)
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
