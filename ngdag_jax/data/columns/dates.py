"""A column of times, as dates or as numbers."""

import re
from contextlib import suppress
from datetime import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd

from ngdag_jax.core.errors import InputError
from ngdag_jax.data.columns.labels import as_labels
from ngdag_jax.data.columns.values import as_numbers
from ngdag_jax.data.names import describe_row, quoted

ISO = "ISO8601"
# Applied in turn, they leave a date as words and numbers between single spaces.
_REWRITES = (
    (r"^(\d{4})\W?q([1-4])$", lambda found: f"{found[1]} {3 * int(found[2]) - 2}"),
    (r"^q([1-4])\W?(\d{4})$", lambda found: f"{found[2]} {3 * int(found[1]) - 2}"),
    (r"^(\d{4})m(\d\d?)$", r"\1 \2"),
    (r"^(\d{4})\W?w(\d\d?)$", r"\1w\2 1"),
    (r"^(\d\d?)([a-z]{3})(\d+)$", r"\1 \2 \3"),
    (r"^(\d\d?)\.(\d\d?)\.(\d\d)", r"\1d\2 \3"),  # with points, the day always comes first
    (r"([a-z]{3})[a-z]+", r"\1"),
    (r"[-/,\s]+|(?<!:\d\d)\.\s*", " "),
)
_DATES = (
    *("%Y %m %d", "%Y %m", "%m %Y", "%Gw%V %u", "%dd%m %Y", "%dd%m %y"),
    *("%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d"),
    *("%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %Y", "%Y %b", "%b %y"),
)
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d)?(\.\d+)?( ?[ap]m)?$")
_PACKED = {"%Y%m%d": (1800_01_01, 2200_01_01), "%Y%m": (1800_01, 2200_01)}
_REMEDY = "Write dates as 2024-01-31, with or without a time of day, or use numbers."


class Times(NamedTuple):
    values: pd.Index  # of dates, or of numbers
    layout: str | None = None  # how the dates were written


def read_times(table: pd.DataFrame, name: str, layout: str | None = None) -> Times:
    """Every cell must be a time. `layout` settles dates that can be read in several ways."""
    if isinstance(column := table[name], pd.DataFrame):
        raise InputError(f"The table has {quoted(name)} twice. Keep one.")
    if column.isna().any():
        raise _bad_cell(table, name, column.isna().to_numpy(), "Give every row its time.")
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind == "M":
        return Times(pd.DatetimeIndex(column))
    if column.dtype.kind == "m":
        return Times(pd.Index(column.dt.total_seconds()))
    numbers, is_text = as_numbers(column)
    if is_text.any() and isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        return Times(pd.Index(column.cat.codes, int))
    if is_text.any():
        return _from_text(table, name, layout)
    if not (is_time := abs(numbers) < 1e100).all():
        raise _bad_cell(table, name, ~is_time, "Give every row its time.")
    for packed, (least, most) in _PACKED.items():
        if len(numbers) and ((numbers >= least) & (numbers < most) & (numbers % 1 == 0)).all():
            dates = _parsed(pd.Index(numbers.astype(int).astype(str)), packed)
            if not dates.hasnans:
                return Times(dates, packed)
    is_whole = (numbers % 1 == 0).all() and (abs(numbers) < 2**53).all()
    return Times(pd.Index(numbers.astype(int) if is_whole else numbers))


def _from_text(table: pd.DataFrame, name: str, layout: str | None) -> Times:
    codes, labels = as_labels(table[name])
    if (codes < 0).any():
        raise _bad_cell(table, name, codes < 0, "Give every row its time.")
    texts = pd.Index(labels)
    if re.match(r"\d{4}-\d\d", labels[0]) and texts.str.match(r"\d{4}-\d\d").all():
        # Offsets from UTC change with summer time, and midnight stays midnight only without them.
        local = _parsed(texts.str.replace(r"(?<=:\d\d) ?(Z|[+-]\d\d:?\d\d)$", "", regex=True), ISO)
        dates = local if (local - local.normalize()).nunique() == 1 else _parsed(texts, ISO)
        if not dates.hasnans:
            return Times(dates[codes], ISO)
    words = texts.str.lower()
    for pattern, replacement in _REWRITES:
        words = words.str.replace(pattern, replacement, regex=True)
    readings = {own: _parsed(words, own) for own in _layouts(words[0])}
    whole = {own: dates for own, dates in readings.items() if not dates.hasnans}
    if not whole:
        unread = (dates.isna() for dates in readings.values())
        is_bad = min(unread, key=np.sum, default=np.ones(len(words), bool))
        raise _bad_cell(table, name, is_bad[codes], _REMEDY)
    if layout in whole:
        return Times(whole[layout][codes], layout)
    (layout, dates), *others = whole.items()
    for _, other in others:
        if (differs := dates != other).any():
            first = int(differs.argmax())
            raise InputError(
                f"The dates in {quoted(name)} are ambiguous: {quoted(labels[first])} can be "
                f"{dates[first]:%d %B %Y} or {other[first]:%d %B %Y}. {_REMEDY}"
            )
    return Times(dates[codes], layout)


def _layouts(text: str) -> list[str]:
    """Those under which this text is a time."""
    layouts: tuple[str, ...] = _DATES
    if clock := _CLOCK.search(text):
        seconds, fraction, half = (part or "" for part in clock.groups())
        rest = f":%M{seconds and ':%S'}{fraction and '.%f'}{half and half[:-2] + '%p'}"
        layouts = tuple(f"{date} %{'I' if half else 'H'}{rest}".strip() for date in ("", *_DATES))
    found = []
    for layout in layouts:
        with suppress(ValueError):
            datetime.strptime(text, layout)
            found.append(layout)
    return found


def _parsed(texts: pd.Index, layout: str) -> pd.DatetimeIndex:
    # pandas reads the words "now" and "today" under any layout.
    texts = texts.where(texts.str.contains(r"\d"), "")
    return pd.to_datetime(texts, format=layout, errors="coerce", utc=True).tz_localize(None)


def _bad_cell(table: pd.DataFrame, name: str, is_bad: np.ndarray, remedy: str) -> InputError:
    row = int(is_bad.argmax())
    cell = table[name].iloc[row]
    holds = "is empty" if pd.isna(cell) is True else f"holds {quoted(cell)}, which is no time,"
    return InputError(
        f"The --time column {quoted(name)} {holds} in {describe_row(table, row)}. {remedy}"
    )
