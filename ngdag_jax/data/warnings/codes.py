"""Numbers such as -999 that stand for a missing value."""

import re

import numpy as np

from ngdag_jax.core.settings import ModelSettings
from ngdag_jax.data.names import listed, number_text, quoted_list
from ngdag_jax.data.warnings import remedies
from ngdag_jax.data.warnings.piles import LEAST_CELLS

# In standard deviations of the other values.
_FAR, _APART = 4.0, 1.0
_MOST_CODES = 3
LEAST_LONE_CODE = 99  # no smaller number counts as a code in one cell alone
_LEAST_DISTINCT = 5
_NINES = re.compile(r"-?(99+[6-9](\.9+)?|99\.9+|8888*|7777*)|-99")
_USUAL = re.compile(rf"{_NINES.pattern}|-[1-9]|0|9|-?(9[6-9]|88|77)")


def screen_codes(
    columns: dict[str, np.ndarray], suspects: list[str], settings: ModelSettings
) -> tuple[list[str], list[str]]:
    """A warning, and the columns that it names."""
    found = {name: codes for name in suspects if (codes := _far_codes(columns[name]))}
    if not found:
        return [], []
    marks = list(dict.fromkeys(code for codes in found.values() for code in codes))
    cells = sum(count for codes in found.values() for count in codes.values())
    # --na-values acts on every column.
    shared = [
        name
        for name, column in columns.items()
        if np.isin(column, [float(m) for m in marks if m not in found.get(name, ())]).any()
    ]
    remedy = remedies.mark_missing(marks[:8], settings)
    if shared:
        remedy = f"empty those cells, since the same number is a value of {quoted_list(shared)}."
    message = (
        f"In {quoted_list(found)}, {cells:,} cell{'s hold' if cells > 1 else ' holds'} "
        f"{listed(marks)}, far from all other values. A code for a missing value would count as a "
        f"measurement, and can join unrelated variables. If it is one, {remedy}"
    )
    return [message], list(found)


def _far_codes(column: np.ndarray) -> dict[str, int]:
    """Each far-off value at either end, with its count."""
    if len(column) <= _LEAST_DISTINCT:
        return {}
    ends = column.min(), column.max()
    if not any(_NINES.fullmatch(number_text(x)) or np.count_nonzero(column == x) > 1 for x in ends):
        return {}
    levels, counts = np.unique(column, return_counts=True)
    if len(levels) <= _LEAST_DISTINCT or max(-levels[0], levels[-1]) > 1e100:
        return {}
    found: dict[str, int] = {}
    # The farther end goes first, since it would hide a code at the other.
    sides = sorted((1, -1), key=lambda side: -abs(np.diff(levels[::side][:2])[0]))
    for side in sides:
        levels, counts = levels[::side], counts[::side]
        for cut in range(min(_MOST_CODES, len(levels) - _LEAST_DISTINCT), 0, -1):
            if _is_cut(levels, counts, cut):
                found |= zip(map(number_text, levels[:cut]), counts[:cut].tolist(), strict=True)
                levels, counts = levels[cut:], counts[cut:]
                break
        levels, counts = levels[::side], counts[::side]
    return found


def _is_cut(levels: np.ndarray, counts: np.ndarray, cut: int) -> bool:
    """Whether the first `cut` levels stand apart from the rest, and look like codes."""
    rest, weights = levels[cut:], counts[cut:]
    spread = np.sqrt(np.average((rest - np.average(rest, weights=weights)) ** 2, weights=weights))
    gap = abs(rest[0] - levels[cut - 1])
    texts = list(map(number_text, levels[:cut]))
    # A long tail has wide gaps all along.
    if gap < 3 * abs(rest[3] - rest[0]) / 2:
        return False
    # Many zeros, or many cells at half a limit, are amounts that are absent or too small to detect.
    is_small = (levels[:cut] == 0) | ((levels[:cut] > 0) & (levels[:cut] < rest[0]))
    if (is_small & (counts[:cut] >= max(LEAST_CELLS, counts.sum() / 20))).any():
        return False
    # Two outliers can tie by rounding. A value that fills much of a column is a group of its own.
    is_code = [
        _NINES.fullmatch(text)
        or 2 < count < max(4, counts.sum() / 5)
        or (count > 1 and _USUAL.fullmatch(text))
        for text, count in zip(texts, counts, strict=False)
    ]
    if gap > _FAR * spread and all(is_code):
        return True
    return bool(
        gap > _APART * spread and counts[:cut].sum() > 3 and all(map(_USUAL.fullmatch, texts))
    )
