"""`ngdag predict`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated

import typer

import ngdag_jax
from ngdag_jax.cli import options as o
from ngdag_jax.cli import terminal
from ngdag_jax.core.columns import Column
from ngdag_jax.core.errors import InputError
from ngdag_jax.data.names import match_name, quoted

if TYPE_CHECKING:
    import numpy as np

_MOST_ROWS = 50


def predict(
    directory: o.RunFolder,
    data: Annotated[
        str | None,
        typer.Argument(metavar="[ROWS]", help="A table of new rows. Any variable may be missing."),
    ] = None,
    target: Annotated[
        str | None, o.flag(None, "NAME", "The variable to predict. Default: score whole rows.")
    ] = None,
    do: Annotated[
        list[str] | None,
        o.flag(None, "NAME[=VALUE]", "Set a variable, to VALUE or to its cells. Repeat for more."),
    ] = None,
    level: o.Level = 0.9,
    csv: o.Csv = False,
    header: o.Header = None,
    decimal: o.Decimal = None,
    encoding: o.Encoding = None,
    sheet: o.Sheet = None,
) -> None:
    """Predict a variable from the others, or give each row's log density, averaged over graphs."""
    import pandas as pd

    from ngdag_jax.data.columns.rows import load_rows
    from ngdag_jax.posterior.prediction.rows import row_numbers

    if data is None and target is None:
        raise InputError("Give a table of rows to score, or name a variable with --target.")
    posterior = ngdag_jax.load(directory)
    rows = None
    if data is not None:
        reading = {"header": header, "decimal": decimal, "encoding": encoding, "sheet": sheet}
        rows = load_rows(posterior._run.problem, data, to_the_end=True, **reading)
        for message in rows.remarks.warnings:
            terminal.warn(message)
    settings = dict(_setting(text, posterior._run.problem.columns) for text in do) if do else None
    if target is None:
        table = posterior.log_predictive(rows, do=settings).round(12).to_frame()
        heading = _density_heading(table["log_predictive"].to_numpy())
    else:
        table = posterior.predict(rows, target, do=settings, level=level)
        given = "with nothing observed" if rows is None else "given each row's other cells"
        given += " and the rows before it" * bool(posterior._run.problem.lags)
        setting = f", after setting {' and '.join(do)}" if do else ""
        heading = f"{target} {given}{setting}. The interval is {100 * level:g}%."
        if tempered := table.attrs["tempered_rows"]:
            terminal.warn(
                f"In {tempered:,} of {len(table):,} rows, which are wide or far off, the cells "
                "were given less than full weight, since few draws explain them."
            )
    table.insert(0, "row", 1 if rows is None else row_numbers(rows, table.index))
    table["row"] = table["row"].astype(object).where(table["row"] > 0, "")  # a skipped time
    is_timed = rows is not None and posterior._run.problem.settings.get("time") in rows.frame
    if is_timed or not pd.api.types.is_integer_dtype(table.index):
        table.insert(1, "label", table.index.astype(str))
    if csv:
        terminal.csv(table)
    else:
        terminal.say(f"{heading}\n")
        # A series ends in its forecasts.
        shown = (table.tail if posterior._run.problem.lags else table.head)(_MOST_ROWS)
        cells = shown.map(lambda cell: f"{cell:.5g}" if isinstance(cell, float) else str(cell))
        terminal.table(list(table), cells.to_numpy().tolist(), left=0)
        if len(table) > _MOST_ROWS:
            terminal.say(f"  ... and {len(table) - _MOST_ROWS:,} more, which --csv prints.")
    terminal.warn_if_unsound(posterior, "predictions")


def _density_heading(densities: "np.ndarray") -> str:
    heading, scored = "The log density of each row, in the data's units.", densities[densities != 0]
    if len(scored):
        heading += f" The mean is {scored.mean():.4g}."
    if len(scored) < len(densities):
        heading += "\nRows with nothing to score get 0, and do not count. --target forecasts them."
    return heading


def _setting(text: str, columns: Sequence[Column]) -> tuple[str, float | str | None]:
    levels = {column.name: column.levels for column in columns}
    if match_name(text, levels) is not None or "=" not in text:
        return text, None
    name, _, value = text.rpartition("=")
    if any(isinstance(level, str) for level in levels.get(match_name(name, levels) or "", ())):
        return name, value
    try:
        return name, float(value)
    except ValueError:
        raise InputError(
            f"--do sets {quoted(name)} to {quoted(value)}. Give a number, such as 1.5."
        ) from None
