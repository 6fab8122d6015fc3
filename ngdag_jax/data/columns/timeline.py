"""Where each row lies in time: its series, and its number of steps from the start of that."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ngdag_jax.core.errors import InputError
from ngdag_jax.data.columns.dates import read_times
from ngdag_jax.data.columns.labels import required_labels
from ngdag_jax.data.names import describe_row, quoted

_SLACK = 0.1  # of a step, for times that were rounded or clocks that jitter
_MOST_STEPS = 2**40
_EPOCH = np.datetime64("1970-01-01")
_LARGER_UNITS = {
    "month": (("year", 12), ("quarter", 3)),
    "day": (("week", 7),),
    "second": (("hour", 3600), ("minute", 60)),
}


class Step(NamedTuple):
    """The time from one row to the next. It is recorded with a run, for new rows."""

    unit: str  # "month", "day", "business day", "second", or "" for numbers
    size: float
    layout: str | None = None  # how the dates were written

    def __str__(self) -> str:
        units = (*_LARGER_UNITS.get(self.unit, ()), (self.unit, 1))
        unit, size = next(own for own in units if self.size % own[1] == 0 or own[1] == 1)
        return f"{self.size / size:g} {unit}{'s' * bool(unit and self.size != size)}".strip()


@dataclass(frozen=True)
class Timeline:
    """The rows stay in the order of their table, so that messages can name them."""

    series: np.ndarray  # (n,) int codes
    ticks: np.ndarray  # (n,) int
    step: Step | None = None  # None if the order of the rows is all that is known
    times: pd.Index | None = None  # (n,) dates or numbers

    @cached_property
    def order(self) -> np.ndarray:
        return np.lexsort([self.ticks, self.series])

    @cached_property
    def previous(self) -> np.ndarray:
        """(n,) the row one step before, or -1."""
        later, earlier = self.order[1:], self.order[:-1]
        previous = np.full(len(self.ticks), -1)
        previous[later] = np.where(self.ticks[later] == self.ticks[earlier] + 1, earlier, -1)
        return previous

    @cached_property
    def skipped(self) -> np.ndarray:
        """(n,) how many time points are missing after each row."""
        skipped = np.zeros(len(self.ticks), int)
        skipped[self.order[:-1]] = np.maximum(np.diff(self.ticks[self.order]) - 1, 0)
        return skipped

    def with_points(self, before: np.ndarray, ahead: np.ndarray) -> "Timeline":
        """With further time points, each so many steps ahead of a row."""
        assert self.step is not None and self.times is not None
        later = _later(self.times[before], self.step.unit, ahead * self.step.size)
        series, ticks = self.series[before], self.ticks[before] + ahead
        return Timeline(
            np.r_[self.series, series],
            np.r_[self.ticks, ticks],
            self.step,
            self.times.append(later),
        )


def timeline_of(
    table: pd.DataFrame, time: str | None, series: str | None, step: Step | None = None
) -> Timeline:
    """By the column `time`, or else by the order of the rows. `step` is that of an earlier fit.

    Of the calendar's units, the one that leaves fewest time points missing is taken.
    """
    codes = np.zeros(len(table), int)
    if series is not None:
        codes = required_labels(table, series, "--series")[0]
    if time is None or not len(table):
        return Timeline(codes, pd.Series(codes).groupby(codes).cumcount().to_numpy())
    times, layout = read_times(table, time, step and step.layout)
    candidates = [
        (Step(unit, step.size if step else 0.0, layout), positions)
        for unit, positions in _positions(times, step is not None)
        if step is None or unit == step.unit
    ]
    if not candidates:
        raise InputError(
            f"The fit's rows were {step} apart, and the times in {quoted(time)} do not suit that. "
            "Give times like those of the fit."
        )
    found = []
    for candidate in candidates[:-1]:
        with suppress(InputError):
            found.append(_spaced(table, time, codes, *candidate))
    try:
        found.append(_spaced(table, time, codes, *candidates[-1]))
    except InputError:
        if not found:
            raise
    return replace(min(found, key=lambda timeline: timeline.skipped.sum()), times=times)


def _later(times: pd.Index, unit: str, distances: np.ndarray) -> pd.Index:
    if not isinstance(times, pd.DatetimeIndex):
        return pd.Index([float(f"{x:.15g}") for x in times + distances]).astype(times.dtype)
    if unit == "second":
        return times + pd.to_timedelta(distances, "s").round("us")
    local, whole = times.tz_localize(None).to_numpy(), np.rint(distances).astype(int)
    days = local.astype("datetime64[D]")
    later = np.busday_offset(days, whole) if unit == "business day" else days + whole
    if unit == "month":
        month = days.astype("datetime64[M]") + whole
        last = (month + 1).astype(days.dtype) - 1
        same = np.minimum(month.astype(days.dtype) + (times.day.to_numpy() - 1), last)
        later = np.where(times.is_month_end, last, same)
    return pd.DatetimeIndex(later + (local - days)).tz_localize(times.tz, False, "shift_forward")


def _positions(times: pd.Index, is_lenient: bool) -> Iterator[tuple[str, np.ndarray]]:
    """The times in each unit that suits them, or that could count them, coarsest first."""
    if not isinstance(times, pd.DatetimeIndex):
        yield "", times.to_numpy(float)
        return
    local = times.tz_localize(None).to_numpy()
    days = local.astype("datetime64[D]")
    if is_lenient or np.ptp(local - days) <= np.timedelta64(12, "h"):
        # As for the first Monday of each month, or its last day.
        if is_lenient or min(np.ptp(times.day), np.ptp(times.days_in_month - times.day)) < 7:
            yield "month", days.astype("datetime64[M]").astype(float)
        yield "day", days.astype(float)
        if np.is_busday(days).all():
            yield "business day", np.busday_count(_EPOCH, days).astype(float)
    instants = times.tz_convert(None).to_numpy() if times.tz else local
    yield "second", (instants - instants.min()) / np.timedelta64(1, "s")


def _spaced(
    table: pd.DataFrame, time: str, series: np.ndarray, step: Step, positions: np.ndarray
) -> Timeline:
    """A step of size 0 becomes the shortest distance between two rows of a series."""
    order = np.lexsort([positions, series])
    is_inner = np.diff(series[order]) == 0
    distances = np.diff(positions[order])[is_inner]

    def pair(is_bad: np.ndarray) -> str:
        first = np.flatnonzero(is_inner)[is_bad.argmax()]
        return " and ".join(
            f"{quoted(table[time].iloc[row])} in {describe_row(table, row)}"
            for row in order[first : first + 2].tolist()
        )

    if (distances == 0).any():
        raise InputError(
            f"The --time column {quoted(time)} has a time point twice: {pair(distances == 0)}. "
            + ("Keep" if series.any() else "If there are several series, use --series. Or keep")
            + " one row for each time point."
        )
    if not step.size and len(distances):
        shortest = distances[distances < 1.5 * distances.min()]
        usual = np.median(shortest) if step.unit else shortest.mean()  # numbers may be rounded
        step = step._replace(size=float(f"{usual:.9g}"))
    with np.errstate(over="ignore", invalid="ignore"):
        steps = distances / (step.size or 1.0)
        is_even = (abs(steps - steps.round()) <= _SLACK) & (steps > 0.5) & (steps < _MOST_STEPS)
    if not is_even.all():
        raise InputError(
            f"The times in {quoted(time)} are not evenly spaced: a step is {step}, and "
            f"{pair(~is_even)} are no whole number of steps apart. Round the times to an even "
            "grid, or number the time points and name that column in --time."
        )
    moves = np.zeros(len(order), int)
    moves[1:][is_inner] = steps.round()
    ticks = np.empty(len(order), int)
    ticks[order] = pd.Series(moves).groupby(series[order]).cumsum()
    return Timeline(series, ticks, step._replace(size=step.size or 1.0))
