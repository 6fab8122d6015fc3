"""Cells beyond a limit of detection that are not, or not rightly, marked as such."""

from collections.abc import Sequence

import numpy as np

from ngdag_jax.core.columns import Column
from ngdag_jax.core.settings import ModelSettings
from ngdag_jax.data.columns.encoding import Cells
from ngdag_jax.data.names import listed, number_text, quoted, quoted_list
from ngdag_jax.data.readers.cells import is_limit_word
from ngdag_jax.data.readers.missing import missing_marks
from ngdag_jax.data.warnings import remedies

LEAST_CELLS, _LEAST_SHARE = 8, 0.02
_LEAST_DISTINCT = 10
_NEIGHBOURS, _TIMES = 5, 4  # a pile is so many times as high as any of so many values beside it


def screen_piles(
    columns: dict[str, np.ndarray], settings: ModelSettings
) -> tuple[list[str], list[str]]:
    """A warning of many cells at a column's lowest or highest value, and the columns it names."""
    piles = [(name, *pile) for name, column in columns.items() for pile in _piles(column)]
    if not piles:
        return [], []
    shown = [
        f"{quoted(name)} has {count:,} of its {len(columns[name]):,} cells at its "
        f"{'lowest' if sign == '<' else 'highest'} value, {number_text(value)}"
        for name, sign, value, count in piles
    ]
    name, sign, value, _ = piles[0]
    beside = np.unique(columns[name])[:: 1 if sign == "<" else -1][1 : 2 + _NEIGHBOURS]
    if value == 0 or abs(beside[0] - value) > np.ptp(beside):  # a stand-in, such as half the limit
        value = beside[0]
    message = (
        f"Column {listed(shown, 3)}. Such a pile bends every relation of its column, and can make "
        f"false edges. If those cells lie beyond a limit of detection, write them with that "
        f"limit, as in {sign}{number_text(value)}, and {remedies.censor(settings)}"
    )
    return [message], [name for name, *_ in piles]


def _piles(column: np.ndarray) -> list[tuple[str, float, int]]:
    least = max(LEAST_CELLS, _LEAST_SHARE * len(column))
    if all(np.count_nonzero(column == end) < least for end in (column.min(), column.max())):
        return []
    levels, counts = np.unique(column, return_counts=True)
    if len(levels) < _LEAST_DISTINCT:
        return []
    return [
        (sign, values[0], int(own[0]))
        for sign, values, own in (("<", levels, counts), (">", levels[::-1], counts[::-1]))
        if own[0] >= max(least, _TIMES * own[1 : 1 + _NEIGHBOURS].max())
    ]


def screen_limits(columns: Sequence[Column], cells: Cells, settings: ModelSettings) -> list[str]:
    """Warnings of limits that were called missing, or that no measured value keeps to."""
    warnings = []
    if marks := list(filter(is_limit_word, missing_marks(settings.na_values))):
        warnings.append(
            f"--na-values makes {quoted_list(marks)} missing, but cells beyond a limit are not "
            "missing at random, so the result is biased. Write the limit's number in them, as in "
            f"<0.5, and {remedies.censor(settings)}"
        )
    for place, column in enumerate(columns):
        if cells.bounds is None or not column.has_limits:
            continue
        lower, upper = cells.bounds[:, :, place]
        measured = lower[lower == upper]
        is_all = (lower < measured.min()) & (upper > measured.max())
        is_limit = np.isinf(lower) != np.isinf(upper)
        if len(measured) >= _LEAST_DISTINCT and is_all[is_limit].mean() > 0.5:
            row = int((is_all & is_limit).argmax())
            sign, limit = ("<", upper[row]) if np.isinf(lower[row]) else (">", lower[row])
            warnings.append(
                f"Every measured value of {quoted(column.name)} lies beyond its limit, read as "
                f"{sign}{column.to_numbers(limit):.6g}, so that limit says nothing. Check its "
                "sign, its unit and its decimal mark."
            )
    return warnings
