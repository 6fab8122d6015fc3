"""Numbers such as -999 that stand for a missing value."""

import re

import numpy as np

from ngdag_jax.data.names import listed, quoted_list

# In standard deviations of the other values.
_FAR, _APART = 4.0, 1.0
_MOST_CODES = 3
_LEAST_DISTINCT = 5
_NINES = re.compile(r"-?(99+[6-9](\.9+)?|99\.9+|8888*|7777*)|-99")
_USUAL = re.compile(rf"{_NINES.pattern}|-[1-9]|0|9|-?(9[6-9]|88|77)")


def screen_codes(columns: dict[str, np.ndarray]) -> tuple[list[str], list[str]]:
    """A warning, and the columns that it names."""
    found = {name: codes for name, column in columns.items() if (codes := _far_codes(column))}
    if not found:
        return [], []
    marks = list(dict.fromkeys(code for codes in found.values() for code in codes))
    cells = sum(count for codes in found.values() for count in codes.values())
    message = (
        f"In {quoted_list(found)}, {cells:,} cell{'s hold' if cells > 1 else ' holds'} "
        f"{listed(marks)}, far from all other values. A code for a missing value would count as a "
        f"measurement, and can join unrelated variables. If it is one, use "
        f"--na-values={','.join(marks[:8])}."
    )
    return [message], list(found)


def _far_codes(column: np.ndarray) -> dict[str, int]:
    """Each far-off value at either end, with its count."""
    ends = column.min(), column.max()
    if not any(_NINES.fullmatch(_text(x)) or np.count_nonzero(column == x) > 1 for x in ends):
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
                found |= zip(map(_text, levels[:cut]), counts[:cut].tolist(), strict=True)
                levels, counts = levels[cut:], counts[cut:]
                break
        levels, counts = levels[::side], counts[::side]
    return found


def _is_cut(levels: np.ndarray, counts: np.ndarray, cut: int) -> bool:
    """Whether the first `cut` levels stand apart from the rest, and look like codes."""
    rest, weights = levels[cut:], counts[cut:]
    spread = np.sqrt(np.average((rest - np.average(rest, weights=weights)) ** 2, weights=weights))
    gap = abs(rest[0] - levels[cut - 1])
    texts = list(map(_text, levels[:cut]))
    # A long tail has wide gaps all along.
    if gap < 3 * abs(rest[3] - rest[0]) / 2:
        return False
    # Amounts that most rows do not have, such as capital gains, are truly 0.
    if "0" in texts and counts[texts.index("0")] > counts.sum() / 2:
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


def _text(value: float) -> str:
    """The shortest spelling that reads back as the same number, in single precision if it was."""
    is_single = abs(value) < 1e30 and value % 1 != 0 and float(np.float32(value)) == value
    return str(np.float32(value) if is_single else float(value) + 0.0).removesuffix(".0")
