"""The table in which `ngdag check` shows how each column in use was understood."""

import contextlib
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ngdag_jax.cli import terminal
from ngdag_jax.core.columns import Column
from ngdag_jax.core.errors import InputError
from ngdag_jax.core.problem import Problem
from ngdag_jax.core.settings import ModelSettings
from ngdag_jax.data.columns.dates import read_times
from ngdag_jax.data.columns.encoding import without_signs
from ngdag_jax.data.columns.labels import as_labels
from ngdag_jax.data.columns.roles import assign_roles
from ngdag_jax.data.columns.values import as_numbers
from ngdag_jax.data.names import listed, matching_names
from ngdag_jax.data.readers.cells import cell_text
from ngdag_jax.data.readers.table import Table
from ngdag_jax.data.validation import MAX_VARIABLES
from ngdag_jax.views.extensions import level_order
from ngdag_jax.views.text import counted

Kinds = dict[str, tuple[str, str | None]]  # what each column is used as, and its levels

_MOST_COLUMNS = 40
_MOST_LABELS = 6
_LABELS = {"targets": "targets", "series": "series", "environment": "conditions"}


def show_columns(table: Table, settings: ModelSettings, problem: Problem | None) -> None:
    """The first columns, and after them only those with something to say.

    Without a `problem`, since the table was refused, the variables have no kind yet.
    """
    names = _in_use(table, settings)
    frame = table.including(names)
    kinds = _kinds_of_labels(frame, settings, {} if problem is None else _kinds(problem))
    places = [place for place, name in enumerate(frame.columns) if name in names]
    rows: list[list[str]] = []
    for place in places[:MAX_VARIABLES]:
        name = frame.columns[place]
        kind, levels = kinds.get(name, ("", None))
        holds, numbers = (levels, np.empty(0)) if levels else _contents(frame.iloc[:, place])
        is_plain = holds == "numbers" and kind.startswith("continuous") == (problem is not None)
        if len(rows) < _MOST_COLUMNS * (1 if is_plain else 2):
            figures = np.quantile(numbers, [0, 0.5, 1], method="nearest") if len(numbers) else ()
            rows.append([name, kind, *([f"{x:.6g}" for x in figures] or [""] * 3), holds])
    header = ["column", "used as", "lowest", "median", "highest", "holds"]
    shown = [j for j in range(len(header)) if any(row[j] for row in rows)]
    cells = [[row[j] for j in shown] for row in (header, *rows)]
    terminal.table(cells[0], cells[1:], left=1 + (1 in shown), note=True)
    if len(rows) < len(places):
        terminal.say(f"  ... and {len(places) - len(rows):,} more")


def _in_use(table: Table, settings: ModelSettings) -> set[str]:
    known = dict.fromkeys([*table.frame.columns, *table.annotation_names])
    named = [settings.adjust, *(vars(settings)[role] for role in (*_LABELS, "time"))]
    try:
        variables = set(assign_roles(table.frame, settings, table.annotation_names).variables)
    except InputError:
        variables = set(table.frame.columns) - matching_names(settings.drop, known)
    return variables | matching_names(named, known)


def _kinds(problem: Problem) -> Kinds:
    kinds = {c.name: (_kind(c), level_order(c.levels) or None) for c in problem.columns}
    for name, coding in problem.covariates:
        kinds[name] = "covariate, linear", None
        if isinstance(coding, tuple):
            kinds[name] = "covariate, by level", _labels(coding)
    return kinds


def _kinds_of_labels(frame: pd.DataFrame, settings: ModelSettings, kinds: Kinds) -> Kinds:
    """With the columns of labels and of times."""
    once = frame.columns[~frame.columns.duplicated(keep=False)]
    targets = matching_names(settings.targets, once)
    for role, word in _LABELS.items():
        for name in matching_names(vars(settings)[role], once):
            with contextlib.suppress(InputError):  # which the fit reports
                _, labels = as_labels(
                    frame[name], keep_empty=name in targets, verbatim=name not in targets
                )
                also = f"{kinds[name][0]}; " if name in kinds else ""
                kinds[name] = also + word, _labels(labels)
    for name in matching_names(settings.time, once):
        with contextlib.suppress(InputError):
            times = read_times(frame[frame[name].notna()], name)[0]
            ends = (cell_text(end).removesuffix(" 00:00:00") for end in (times.min(), times.max()))
            kinds[name] = "time", " to ".join(ends)
    return kinds


def _kind(column: Column) -> str:
    if column.kind != "continuous":
        return "ordinal" if column.kind == "ordered" else column.kind
    transform = {None: "", "log": ", by its logs", "rank": ", by its ranks"}[column.transform]
    return f"continuous{transform}"


def _labels(labels: Sequence[str]) -> str:
    shown = listed([label or "(empty)" for label in labels], _MOST_LABELS)
    return f"{counted(len(labels), 'label')}: {shown}"


def _contents(column: pd.Series) -> tuple[str, np.ndarray]:
    """What a column holds, and its measured numbers."""
    cells, side = without_signs(column)
    values, is_text = as_numbers(pd.Series(cells))
    numbers = values[np.isfinite(values) & (side == 0)]
    counts = {"text": is_text.sum(), "missing": (~np.isfinite(values) & ~is_text).sum()}
    for sign, word in ((-1, "below"), (1, "above")):
        limits = [f"{limit:.6g}" for limit in np.unique(values[side == sign])]
        counts[f"{word} {listed(limits, 3)}"] = (side == sign).sum()
    faults = [f"{count:,} {what}" for what, count in counts.items() if count]
    if len(numbers) > 1 and numbers.min() == numbers.max():
        faults.append("constant")
    return ", ".join(faults) or "numbers", numbers
