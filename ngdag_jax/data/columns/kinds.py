"""Deciding each variable's `Column`, from the table that is fitted."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ngdag_jax.core.columns import Column
from ngdag_jax.core.errors import InputError
from ngdag_jax.core.settings import ModelSettings
from ngdag_jax.data.columns.encoding import Cells, encode_numbers, read_numbers
from ngdag_jax.data.columns.levels import ordered_levels, stated_levels
from ngdag_jax.data.names import find_names, quoted, quoted_list

MOST_KNOTS = 400


def decide_columns(
    table: pd.DataFrame, names: list[str], settings: ModelSettings
) -> tuple[tuple[Column, ...], Cells]:
    """The `Column` of each of these variables, and the table's cells encoded by them.

    The cells get their exact normal scores. Only then are the knots thinned, so that a stored run
    does not hold the table, unless it needs it for its latent cells.
    """
    known = dict.fromkeys(table.columns)
    stated = stated_levels(settings.levels, known)
    ordinal = [*find_names(settings.ordinal, known, "--ordinal"), *stated]
    if others := [name for name in ordinal if name not in names]:
        flag = "--levels" if others[0] in stated else "--ordinal"
        raise InputError(
            f"{flag} names {quoted_list(others)}, but it applies only to variables of the model. "
            "For a covariate's labels, use --categorical."
        )
    declared = [
        Column(name, "ordered", ordered_levels(table[name], stated.get(name)))
        if name in ordinal
        else Column(name, transform=settings.transform)
        for name in names
    ]
    numbers, side = read_numbers(table, declared, settings.censored, settings)
    columns = _with_spans(declared, numbers, side)
    for place, column in enumerate(columns):
        if column.has_limits:
            _check_some_measured(column.name, numbers[side[:, place] == 0, place])
        elif column.levels or column.transform == "rank":
            columns[place] = _with_quantiles(column, numbers[:, place])
    cells = encode_numbers(table, columns, numbers, side)
    is_table_kept = cells.bounds is not None or settings.missing == "model"
    return tuple(columns if is_table_kept else map(_thinned, columns)), cells


def _with_spans(columns: list[Column], numbers: np.ndarray, side: np.ndarray) -> list[Column]:
    lows = numbers.min(axis=0, initial=np.inf).tolist()
    highs = numbers.max(axis=0, initial=-np.inf).tolist()
    first = numbers[:20]  # these rows show of most columns that they are not binary
    is_plain = ((first > lows) & (first < highs)).any(axis=0) & np.isfinite([lows, highs]).all(
        axis=0
    )
    found, limited = [], np.flatnonzero(side.any(axis=0)).tolist()
    for place, column in enumerate(columns):
        span: tuple[float, ...] = (lows[place], highs[place])
        is_binary = False
        if not is_plain[place]:
            known = numbers[np.isfinite(numbers[:, place]), place]
            span = (float(known.min()), float(known.max())) if len(known) else ()
            is_binary = bool(np.isin(known, span).all())
        facts: dict[str, Any] = {
            "span": span,
            "is_binary": is_binary,
            "has_limits": place in limited,
        }
        found.append(Column(**vars(column) | facts))
    return found


def _with_quantiles(column: Column, numbers: np.ndarray) -> Column:
    """With the thresholds between its levels, or van der Waerden's scores of its mean ranks."""
    from scipy.special import ndtri  # slow to import, and most tables do without

    known = numbers[np.isfinite(numbers)]
    if column.levels:
        counts = np.array([np.count_nonzero(known == level) for level in column.level_numbers])
        return replace(column, thresholds=tuple(ndtri(counts.cumsum()[:-1] / len(known)).tolist()))
    if not len(known):
        return replace(column, transform=None)  # it is refused later, as empty
    knots, counts = np.unique(known, return_counts=True)
    scores = ndtri((counts.cumsum() - (counts - 1) / 2) / (len(known) + 1))
    return replace(column, knots=tuple(knots.tolist()), scores=tuple(scores.tolist()))


def _thinned(column: Column) -> Column:
    """With the knots on both sides of evenly spaced scores, whose spacing then bounds the error."""
    if len(column.knots) <= MOST_KNOTS:
        return column
    knots, scores = np.array(column.knots), np.array(column.scores)
    above = np.searchsorted(scores, np.linspace(scores[0], scores[-1], MOST_KNOTS // 2))
    kept = np.unique(np.clip([above - 1, above], 0, len(knots) - 1))
    return replace(column, knots=tuple(knots[kept].tolist()), scores=tuple(scores[kept].tolist()))


def _check_some_measured(name: str, measured: np.ndarray) -> None:
    if len(np.unique(measured[np.isfinite(measured)])) < 2:
        raise InputError(
            f"Column {quoted(name)} has fewer than 2 different values beside its limits, too few "
            "for --censored. Leave it out with --drop, or recode it for --ordinal."
        )
