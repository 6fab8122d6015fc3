"""--lags: earlier values of each variable as further nodes, which have no equation of their own."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ngdag_jax.core.dataset import Dataset
from ngdag_jax.core.errors import InputError
from ngdag_jax.data.columns.complete import MIN_ROWS
from ngdag_jax.data.columns.dates import read_times
from ngdag_jax.data.columns.roles import Roles
from ngdag_jax.data.columns.timeline import Step, Timeline, timeline_of
from ngdag_jax.data.names import describe_row, quoted, quoted_list
from ngdag_jax.data.readers.cells import cell_text
from ngdag_jax.data.readers.table import Table
from ngdag_jax.data.validation import MAX_VARIABLES, check_array_size

_MOST_ADDED = 100  # missing time points for each row, beyond the first thousand


class TimePoints(NamedTuple):
    """A table with a row for each time point. Those that it lacked come last."""

    table: pd.DataFrame
    timeline: Timeline
    labels: pd.Index  # with --time, the rows' times

    def in_order(self, rows: Dataset, kept: np.ndarray, lags: int = 0) -> Dataset:
        """The dataset of the kept rows with its links and labels, and sorted if by --time."""
        place = np.append(np.where(kept, kept.cumsum() - 1, -1), -1)
        rows = replace(rows, index=self.labels[kept], previous=place[self.timeline.previous[kept]])
        source = np.flatnonzero(kept)
        if self.timeline.step is not None:
            order = place[self.timeline.order[kept[self.timeline.order]]]
            rows, source = rows.take(order), source[order]
        if not lags or rows.previous is None:
            return rows
        earlier = lagged(np.arange(len(kept))[:, None], self.timeline.previous, lags, -1)
        return replace(
            rows, preceding=self.labels[earlier[source[rows.previous < 0], ::-1].ravel()]
        )


def lagged_names(names: list[str], lags: int) -> list[str]:
    return [f"{name}[t-{lag}]" for lag in range(1, lags + 1) for name in names]


def lagged(values: np.ndarray, previous: np.ndarray, lags: int, beyond: Any = np.nan) -> np.ndarray:
    """From (..., n, q), its earlier rows as (..., n, lags q). Where there is none, `beyond`."""
    earlier = []
    for _ in range(lags):
        values = np.where(previous[:, None] < 0, beyond, values[..., previous, :])
        earlier.append(values)
    return np.concatenate(earlier, axis=-1)


def with_index_columns(loaded: Table, *names: Any) -> Table:
    """--time and --series may name a level of the index, or an unnamed one as "index"."""
    frame = loaded.frame
    levels = [name or "index" for name in frame.index.names]
    found = {
        name: frame.index.get_level_values(levels.index(name))
        for name in names
        if isinstance(name, str) and name in levels and name not in frame.columns
    }
    return replace(loaded, frame=frame.assign(**found)) if found else loaded


def fitted_points(
    table: pd.DataFrame, roles: Roles, missing: str
) -> tuple[TimePoints, dict[str, Any]]:
    """The time points of a fit, and what the settings record of them."""
    if roles.time is None:
        _check_no_dates(table, roles.variables)
    elif (is_blank := _are_blank(table, roles.series)).any():
        table = table[~is_blank]
    timeline = timeline_of(table, roles.time, roles.series)
    given = [*roles.covariates, *filter(None, [roles.environment])]
    static = _static_columns(table, [*roles.variables, *given], timeline.series)
    skipped = int(timeline.skipped.sum())
    recorded = {
        "time_step": timeline.step and timeline.step._asdict(),
        "missing_time_points": skipped,
        "static": static,
    }
    if skipped and missing != "drop":
        unknown = [name for name in given if name not in (*static, roles.targets, roles.time)]
        if missing == "error" or unknown:
            raise _skip_error(table, str(roles.time), timeline, unknown)
    if missing != "model":
        return _labelled(table, timeline, roles.series), recorded
    return _completed(table, timeline, timeline.skipped, roles.time, roles.series, static), recorded


def dated(loaded: Table, settings: dict[str, Any], to_the_end: bool) -> Table:
    """New rows for a fit with these settings, labelled by their times if they have any.

    With `to_the_end`, the last empty rows are the next time points.
    """
    time, series = settings.get("time"), settings.get("series")
    loaded = with_index_columns(loaded, time, series)
    table = loaded.including(loaded.annotation_names)
    if time not in table.columns:
        return loaded.with_empty_rows(series, to_the_end)
    is_blank, above = _are_blank(table, series), tuple(loaded.empty_rows)
    future = int(is_blank[::-1].cumprod().sum()) + above.count(len(table))
    above = tuple(place for place in above if place < len(table))
    table = table[~is_blank] if is_blank.any() else table
    timeline, time, series = _timeline_like(table, settings)
    counts = np.zeros(len(table), int)
    counts[timeline.order[timeline.series[timeline.order] == timeline.series[-1:]][-1:]] = (
        future * to_the_end
    )
    table, _, labels = _completed(table, timeline, counts, time, series, [])
    return replace(loaded, frame=table.set_axis(labels), annotations=None, empty_rows=above)


def new_points(table: pd.DataFrame, settings: dict[str, Any]) -> TimePoints:
    """The time points of new rows. Without the fit's column of times, they are in order."""
    timeline, time, series = _timeline_like(table, settings)
    static = [name for name in settings.get("static", ()) if name in table.columns]
    return _completed(table, timeline, timeline.skipped, time, series, static)


def _timeline_like(table: pd.DataFrame, settings: dict[str, Any]) -> tuple[Timeline, Any, Any]:
    """With the fit's step, and those of its columns of times and series that the table has."""
    named = map(settings.get, ("time", "series"))
    time, series = (name if name in table.columns else None for name in named)
    step = None if time is None else Step(**settings["time_step"])
    return timeline_of(table, time, series, step), time, series


def check_lags(table: pd.DataFrame, roles: Roles, lags: int, timeline: Timeline) -> None:
    nodes = len(roles.variables) * (lags + 1)
    if nodes > MAX_VARIABLES:
        raise InputError(
            f"--lags {lags:,} makes {nodes:,} nodes of {len(roles.variables):,} variables, and the "
            f"limit is {MAX_VARIABLES:,}. Lower --lags, or choose fewer variables with --columns."
        )
    check_array_size(len(table) * nodes, f"{len(table):,} rows of {nodes:,} nodes", "Lower --lags.")
    if taken := [name for name in lagged_names(roles.variables, lags) if name in table.columns]:
        raise InputError(
            f"--lags makes the names {quoted_list(taken)}, which the table already has. Rename "
            "those columns."
        )
    has_history = lagged(np.ones((len(table), 1), bool), timeline.previous, lags, False)[:, -1]
    if (usable := int(has_history.sum())) < MIN_ROWS:
        spacing = f", in steps of {timeline.step}" if timeline.step else ""
        raise InputError(
            f"With --lags {lags:,}, only {usable} of {len(table):,} rows have enough rows before "
            f"them in their series{spacing}, and at least {MIN_ROWS} are needed. Lower --lags"
            f"{'' if roles.series is None else ', or check the column in --series'}."
        )


def _check_no_dates(table: pd.DataFrame, variables: list[str]) -> None:
    for name in table.select_dtypes(exclude="number").columns.intersection(variables):
        try:
            times = read_times(table[[name]].dropna(), name).values
        except InputError:
            continue
        if isinstance(times, pd.DatetimeIndex):
            raise InputError(f"Column {quoted(name)} holds dates. Name it in --time.")


def _are_blank(table: pd.DataFrame, series: str | None) -> np.ndarray:
    """The rows that have no cell at all, but for that of their series."""
    others = table.loc[:, table.columns != series]
    is_text = [kind.kind == "O" for kind in others.dtypes]
    texts = others.loc[:, is_text].isin([""]).sum(axis="columns").to_numpy()
    return others.notna().sum(axis="columns").to_numpy() == texts


def _static_columns(table: pd.DataFrame, names: list[str], series: np.ndarray) -> list[str]:
    """Those that never change within a series, though most series have them twice or more."""
    if not series.any():
        return []
    by_series = table[list(dict.fromkeys(names))].groupby(series)
    is_repeated = (by_series.count() > 1).sum() > (by_series.size() > 1).sum() / 2
    return [str(name) for name in is_repeated.index[is_repeated & (by_series.nunique() < 2).all()]]


def _completed(
    table: pd.DataFrame,
    timeline: Timeline,
    counts: np.ndarray,
    time: str | None,
    series: str | None,
    static: list[str],
) -> TimePoints:
    """With so many time points after each row, and each series' constants in all its rows."""
    if counts.sum() > 1000 + _MOST_ADDED * len(table):
        raise InputError(
            f"In steps of {timeline.step}, {len(table):,} rows leave {counts.sum():,} time points "
            f"missing, too many to model. Check the times in {quoted(time)} after "
            f"{describe_row(table, int(counts.argmax()))}, or name each stretch in --series."
        )
    if counts.any():
        assert time is not None
        before = np.repeat(np.arange(len(table)), counts)
        ahead = np.arange(len(before)) - (counts.cumsum() - counts)[before] + 1
        timeline = timeline.with_points(before, ahead)
        table = table.loc[:, ~table.columns.duplicated()].reset_index(drop=True)
        labels = {series: table[series].array[np.r_[: len(table), before]]} if series else {}
        table = table.reindex(range(len(timeline.ticks))).assign(**labels, **{time: timeline.times})
    if static:
        known = table[static].groupby(timeline.series).transform("first")
        table = table.assign(
            **{n: table[n].where(table[n].notna(), known[n].array) for n in static}
        )
    return _labelled(table, timeline, series)


def _labelled(table: pd.DataFrame, timeline: Timeline, series: str | None) -> TimePoints:
    labels = table.index if timeline.times is None else timeline.times
    if timeline.times is not None and series is not None:
        labels = pd.Index([f"{cell_text(cell)} " for cell in table[series]]) + labels.astype(str)
    return TimePoints(table, timeline, labels)


def _skip_error(
    table: pd.DataFrame, time: str, timeline: Timeline, unknown: list[str]
) -> InputError:
    row, count = int((timeline.skipped > 0).argmax()), int(timeline.skipped.sum())
    modelled = "or --missing model to integrate over them."
    if unknown:
        modelled = f"or add rows for them that give {quoted_list(unknown)}, for --missing model."
    return InputError(
        f"In steps of {timeline.step}, the --time column {quoted(time)} lacks {count:,} of its "
        f"time points, such as the one after {quoted(table[time].iloc[row])} in "
        f"{describe_row(table, row)}. Use --missing drop to leave out the rows whose lags they "
        f"are, {modelled}"
    )
