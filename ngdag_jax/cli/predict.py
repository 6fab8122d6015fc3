"""`ngdag predict`."""

from collections.abc import Collection
from typing import Annotated

import typer

import ngdag_jax
from ngdag_jax.cli import options as o
from ngdag_jax.cli import terminal
from ngdag_jax.core.errors import InputError
from ngdag_jax.data.names import match_name, quoted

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
    from ngdag_jax.posterior.prediction.rows import load_rows

    if data is None and target is None:
        raise InputError("Give a table of rows to score, or name a variable with --target.")
    posterior = ngdag_jax.load(directory)
    rows = None
    if data is not None:
        reading = {"header": header, "decimal": decimal, "encoding": encoding, "sheet": sheet}
        rows = load_rows(posterior._run.problem, data, **reading)
        for message in rows.remarks.warnings:
            terminal.warn(message)
    settings = dict(_setting(text, posterior.names) for text in do) if do else None
    if target is None:
        table = posterior.log_predictive(rows, do=settings).to_frame()
        mean = table["log_predictive"].mean()
        heading = f"The log density of each row, in the data's units. The mean is {mean:.4g}."
    else:
        table = posterior.predict(rows, target, do=settings, level=level)
        given = "with nothing observed" if rows is None else "given each row's other cells"
        setting = f", after setting {' and '.join(do)}" if do else ""
        heading = f"{target} {given}{setting}. The interval is {100 * level:g}%."
        if tempered := table.attrs["tempered_rows"]:
            terminal.warn(
                f"In {tempered:,} of {len(table):,} rows, which are wide or far off, the cells "
                "were given less than full weight in choosing among the graphs."
            )
    table.insert(0, "row", range(1, len(table) + 1))
    if csv:
        terminal.csv(table)
    else:
        terminal.say(f"{heading}\n")
        shown = table.head(_MOST_ROWS).itertuples(index=False)
        terminal.table(list(table), ([f"{value:.5g}" for value in row] for row in shown), left=0)
        if len(table) > _MOST_ROWS:
            terminal.say(f"  ... and {len(table) - _MOST_ROWS:,} more, which --csv prints.")
    terminal.warn_if_unsound(posterior, "predictions")


def _setting(text: str, names: Collection[str]) -> tuple[str, float | None]:
    if match_name(text, names) is not None or "=" not in text:
        return text, None
    name, _, value = text.rpartition("=")
    try:
        return name, float(value)
    except ValueError:
        raise InputError(
            f"--do sets {quoted(name)} to {quoted(value)}. Give a number, such as 1.5."
        ) from None
