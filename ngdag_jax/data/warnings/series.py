"""Warnings about time series: rows out of order, and what the lags leave unexplained.

`experiments.studies.data_warnings` measures how often they fire.
"""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ngdag_jax.core.errors import InputError
from ngdag_jax.data.columns.complete import CompleteRows
from ngdag_jax.data.columns.dates import read_times
from ngdag_jax.data.columns.roles import Roles
from ngdag_jax.data.columns.timeline import Timeline, timeline_of
from ngdag_jax.data.names import quoted, quoted_list
from ngdag_jax.data.warnings.independence import groups_differ

_TIME_NAME = re.compile(r"t|(.*[\W_])?(date|time(stamp)?|year|month|week|day|wave|period)", re.I)
_MOST_SEASONS = 53
_LEAST_POINTS = 40
_CHANCE = 1e-3  # of one variable's peak among the periods, in noise
_HARMFUL_SHARE = 0.05  # of what the lags leave, in one cycle


def screen_times(table: pd.DataFrame, roles: Roles, timeline: Timeline) -> list[str]:
    """Without --time: a warning if there are dates, and none go by even steps down the rows."""
    faults = []
    for name, column in _time_columns(table, roles):
        own = pd.DataFrame({name: column.array, "": timeline.series})[column.notna().to_numpy()]
        ticks = timeline.ticks[column.notna().to_numpy()]
        try:
            is_date = isinstance(times := read_times(own, name).values, pd.DatetimeIndex)
        except InputError:
            continue
        if not (is_date or _TIME_NAME.fullmatch(name)) or (name == "index" and not is_date):
            continue
        own[name] = times
        # A season, a birth date or a rounded time may repeat too, and a month's number start again.
        if (repeats := own.value_counts()).max() > 1:
            if is_date and roles.series is None and len(repeats) > repeats.min() > 1:
                faults.append((name, "repeat", ", with --series for the column of each series"))
            continue
        try:
            found = timeline_of(own, name, "")
        except InputError:
            faults.append((name, "are not evenly spaced", ", after rounding them to even steps"))
            continue
        first = pd.Series(ticks).groupby(found.series).transform("min").to_numpy()
        if (found.ticks == ticks - first).all():
            return []
        is_sorted = (found.order == np.lexsort([ticks, found.series])).all()
        if not (is_date or is_sorted) and (own.groupby("")[name].diff().dropna() == 1).mean() > 0.5:
            continue
        flags = ", with --missing drop or --missing model" * bool(found.skipped.any())
        faults.append((name, "skip time points" if is_sorted else "do not rise", flags))
    return [
        f"The times in {quoted(name)} {fault}, but --lags takes each row to be one step after the "
        f"row above. Name that column in --time{flags}."
        for name, fault, flags in faults[:1]
    ]


def _time_columns(table: pd.DataFrame, roles: Roles) -> Iterator[tuple[str, pd.Series]]:
    """The levels of the index and the columns that are not in the graph, if they may hold times."""
    levels = [
        (str(name or "index"), table.index.get_level_values(place).to_series())
        for place, name in enumerate(table.index.names)
    ]
    used = {*roles.variables, roles.series, roles.targets, roles.environment, ""}
    others = (item for item in table.items() if item[0] not in used)
    for name, column in (*levels, *others):
        if name != roles.series and column.notna().sum() > 2:
            yield str(name), column


def screen_innovations(
    roles: Roles, data: CompleteRows, timeline: Timeline, static: list[str]
) -> list[str]:
    """Warnings about cycles and series' means. `data.values` are residuals, with their lags."""
    count = len(roles.variables)
    varying = [j for j, name in enumerate(roles.variables) if name not in static]
    now, past = data.values[:, varying], data.values[:, count:]
    if len(now) < max(_LEAST_POINTS, 4 * past.shape[1]):
        return []
    left = now - past @ np.linalg.lstsq(past.T @ past, past.T @ now)[0]
    left -= left.mean(axis=0)
    # What the lags determine, such as a counter, leaves only rounding errors.
    is_noisy = left.std(axis=0) > 1e-6 * now.std(axis=0)
    left, names = left[:, is_noisy], [roles.variables[j] for j in np.array(varying, int)[is_noisy]]
    if not names:
        return []
    series, ticks = timeline.series[data.kept], timeline.ticks[data.kept]
    warnings = []
    if roles.series not in (None, *data.categorical_covariates) and _differ(left, series):
        warnings.append(
            f"The series in {quoted(roles.series)} have different means, which lags would mistake "
            "for persistence. Name that column in --adjust and in --categorical too."
        )
    harm = "so variables that only share it can seem to drive each other"
    for name, column in data.numeric_covariates.items():
        codes = pd.factorize(column)[0]
        is_season = 2 < codes.max() < _MOST_SEASONS and (column % 1 == 0).all()
        if is_season and name not in static and _differ(left, codes):
            return [
                *warnings,
                f"The covariate {quoted(name)} is numeric, so only a linear trend in it is "
                f"removed. A cycle or a pattern remains, {harm}. Name it in --categorical too.",
            ]
    longest = series == np.bincount(series).argmax()
    if cycle := _shared_cycle(left[longest], ticks[longest]):
        period, which = cycle
        warnings.append(
            f"A cycle of about {period:.3g} time points remains in "
            f"{quoted_list(names[j] for j in which)}, {harm}. Add a column for the place in the "
            "cycle, such as the month or the weekday, and name it in --adjust and in --categorical."
        )
    return warnings


def _differ(values: np.ndarray, codes: np.ndarray) -> bool:
    codes = pd.factorize(codes)[0]
    return bool(0 < codes.max() < len(codes) / 2) and groups_differ(values, codes)


def _shared_cycle(values: np.ndarray, ticks: np.ndarray) -> tuple[float, np.ndarray] | None:
    """The period at which several variables' periodograms peak, by Fisher's test, and those."""
    ticks = ticks - ticks.min()
    count, span = len(ticks), int(ticks.max()) + 1
    if count < _LEAST_POINTS or span > 10 * count:
        return None
    # Twice the length, so that a period between two frequencies still shows.
    frequencies, spread = np.fft.rfftfreq(2 * span), np.zeros(2 * span)
    least = max(_HARMFUL_SHARE, 1 - (_CHANCE / span) ** (2 / count))
    shares = np.empty((values.shape[1], len(frequencies)))
    for column, share in zip(values.T, shares, strict=True):
        spread[ticks] = column - column.mean()
        share[:] = 2 * abs(np.fft.rfft(spread)) ** 2 / (count * spread @ spread + 1e-300)
    shares[:, frequencies < 2 / span] = 0  # a trend is no cycle
    peaks = np.where(shares > least, 1 + shares, 0)
    best = peaks.sum(axis=0).argmax()
    which = np.flatnonzero(peaks[:, best])
    return (1 / frequencies[best], which) if len(which) > 1 else None
