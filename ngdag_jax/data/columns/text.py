"""What to say of text in a column that should hold numbers."""

import re

import numpy as np
import pandas as pd

from ngdag_jax.core.errors import InputError
from ngdag_jax.core.settings import ModelSettings
from ngdag_jax.data.columns.labels import as_labels
from ngdag_jax.data.columns.words import usual_order
from ngdag_jax.data.names import describe_row, matching_names, quoted, quoted_list
from ngdag_jax.data.readers.cells import is_limit_word, is_summary, parse_limit, split_limit
from ngdag_jax.data.readers.orientation import transposition_sign
from ngdag_jax.data.warnings import remedies

_MOST_LEVELS, _MOST_CONDITIONS = 12, 200
_OR_DROP = "Or leave the column out with --drop."
_DATE = re.compile(r"\d{4}-\d\d|\d\d?[./]\d\d?[./]\d{4}")
_NOT_DETECTED = re.compile(r"n\.?d\.?", re.I)  # or else "not determined"


def text_error(
    table: pd.DataFrame, with_text: dict[str, np.ndarray], settings: ModelSettings | None
) -> InputError:
    """`with_text` has a mask for each such column. Only a fit, with its `settings`, has options."""
    (name, is_text), *others = with_text.items()
    row = int(is_text.argmax())
    parts = [
        f"Column {quoted(name)} is not numeric: {describe_row(table, row)} holds the text "
        f"{quoted(table[name].iloc[row])}.",
        "Correct the cell." if settings is None else _remedy(table, name, is_text, settings),
    ]
    if others:
        parts.append(f"There is text in {quoted_list(other for other, _ in others)} too.")
    if sign := transposition_sign(table):
        parts += [sign, remedies.TRANSPOSE]
    elif is_text.all() and name == table.columns[0] and table.shape[1] > len(table):
        parts.append(remedies.TRANSPOSE)
    return InputError(" ".join(parts))


def _remedy(table: pd.DataFrame, name: str, is_text: np.ndarray, settings: ModelSettings) -> str:
    column = table[name]
    cell = str(column.iloc[int(is_text.argmax())]).strip()
    if parse_limit(cell) is not None:
        return f"If such cells give a limit of detection, {remedies.censor(settings)} {_OR_DROP}"
    if split_limit(cell)[0]:
        return "Write that limit as a plain number, with a decimal point and no unit or separator."
    if is_limit_word(cell):
        example = ">500" if cell[0] in ">≥aA" else "<0.5"
        advice = f"Write the limit's number in such cells, as in {example}"
        return f"{advice}, and {remedies.censor(settings)}"
    if is_text.sum() < column.notna().sum() / 2:
        if is_summary(cell):
            return "If that row holds totals or averages, delete it."
        advice = "Correct the cell, or leave the column out with --drop."
        if not any(map(str.isdigit, cell)):  # as in "5 mg", which is no gap
            advice += (
                f" If the text marks a missing value, {remedies.mark_missing([cell], settings)}"
            )
        if _NOT_DETECTED.fullmatch(cell):
            advice += (
                " If it means not detected, write the limit's number instead, as in <0.5, and "
                + remedies.censor(settings)
            )
        return advice
    return _remedy_for_labels(table, name, settings)


def _remedy_for_labels(table: pd.DataFrame, name: str, settings: ModelSettings) -> str:
    column = table[name]
    labels = as_labels(column.dropna().astype(str))[1]
    advice = "Leave the column out with --drop."
    pieces = [piece for label in labels[:_MOST_LEVELS] for piece in (label, *label.split("+"))]
    if settings.targets is None and matching_names(pieces, table.columns):
        advice += " If it names the variables that were set, use --targets."
    is_dated = settings.time is None and all(map(_DATE.match, labels[:_MOST_LEVELS]))
    if is_dated and remedies.allows(settings, lags=1, time=name):
        advice += " If it dates a time series, name it in --time, with --lags."
    if not 2 <= len(labels) <= len(table) / 2:
        return advice
    if len(labels) <= _MOST_LEVELS and remedies.allows(settings, ordinal=name):
        if len(labels) == 2 or usual_order(labels) or getattr(column.dtype, "ordered", False):
            advice += " If it is an ordered or binary variable, name it in --ordinal."
        else:
            advice += f" {remedies.state_levels(name, labels)}"
    if remedies.allows(settings, adjust=name):
        advice += " If it is a covariate, name it in --adjust."
    is_free = settings.environment is None and not column.hasnans
    if is_free and len(labels) <= _MOST_CONDITIONS and remedies.allows(settings, environment=name):
        advice += " If it labels conditions, name it in --environment."
    return advice
