"""The advice that several messages share, or that must suit the options in use."""

import csv
import io
import shlex
from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

from ngdag_jax.core.errors import InputError
from ngdag_jax.core.problem import Problem
from ngdag_jax.core.settings import ModelSettings
from ngdag_jax.data.readers.missing import missing_marks

TRANSPOSE = "If each row is a variable, use --transpose."


def settings_of(problem: Problem) -> ModelSettings:
    """As far as they are recorded, which is enough for `allows`."""
    names = (field.name for field in fields(ModelSettings))
    return ModelSettings(**{n: problem.settings[n] for n in names if n in problem.settings})


def allows(settings: ModelSettings, **added: Any) -> bool:
    """Whether these options can be used with those that were given."""
    return not _clash(settings, **added)


def _clash(settings: ModelSettings, **added: Any) -> str:
    from ngdag_jax.data.combinations import check_combinations  # which imports our callers

    try:
        check_combinations(replace(settings, **added), is_matrix=False)
    except InputError as error:
        return str(error)
    return ""


def censor(settings: ModelSettings) -> str:
    """The end of a sentence. Nothing else reads limits, so what is in the way is named."""
    clash = _clash(settings, censored=True)
    return f"use --censored. But {clash}" if clash else "use --censored."


def for_dependent_rows(settings: ModelSettings) -> str:
    advice = "If the rows come in subjects, batches or conditions, " + (
        "name that column in --adjust."
        if allows(settings, adjust="batch")
        else "subtract the means of each, or fit each apart."
    )
    if settings.lags:
        return f"Raise --lags. {advice}"
    if allows(settings, lags=1):
        advice += " If they are in time order, use --lags, with --series for several series."
    return advice


def mark_missing(marks: Sequence[str], settings: ModelSettings) -> str:
    """The end of a sentence."""
    if any("," in mark for mark in marks):
        return "empty those cells."
    flag = _typed("--na-values=", ",".join([*missing_marks(settings.na_values), *marks]))
    return f"use {'--missing drop with ' if settings.missing == 'error' else ''}{flag}."


def state_levels(name: str, labels: Sequence[str]) -> str:
    csv.writer(line := io.StringIO(), lineterminator="").writerow(labels)
    flag = _typed("--levels ", f"{name}={line.getvalue()}")
    return f"If its labels have an order, put them lowest first in {flag}."


def missing_cells(incomplete: int, rows: int, can_drop: bool, can_model: bool) -> str:
    dropping = f"--missing drop to leave out the incomplete rows ({incomplete:,} of {rows:,}), or "
    return f"Use {dropping if can_drop else ''}--drop to leave out a column." + (
        " --missing model keeps every row."
        if can_model
        else " Only the empty cells of variables can be modelled."
    )


def _typed(flag: str, value: str) -> str:
    """As it is typed in a shell, unless that would be long or unprintable."""
    return flag + shlex.quote(value) if len(value) < 200 and value.isprintable() else flag[:-1]
