"""The flags that commands share. Their values are checked by the library, not here."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from ngdag_jax.core.options import Function, Option, options_of, with_parameters
from ngdag_jax.core.settings import PANELS

# What the command line takes, by the metavar. A list is given as A,B,C or by repeating the flag.
_TYPES = {"NAMES": list[str], "MARKS": list[str], "ORDER": list[str], "FILE": Path}


def flag(panel: str | None, metavar: str | None, help: str, *names: str) -> Any:
    # Without a blank, the help would show a switch as taking "<bool>".
    return typer.Option(*names, metavar=metavar or " ", help=help, rich_help_panel=panel)


def setting_flags(*kinds: type) -> list[tuple[str, Any, Any]]:
    """The name, annotation and default of the flag of each of these settings."""
    ordered = sorted(options_of(*kinds), key=lambda option: PANELS.index(option.panel))
    return [(option.name, _annotation(option), option.default) for option in ordered]


def with_flags(*kinds: type) -> Callable[[Function], Function]:
    """Give a command these settings as flags, which arrive in its `**options`."""
    return lambda command: with_parameters(command, setting_flags(*kinds))


def metavar_of(option: Option) -> str:
    return option.metavar or "|".join(option.choices)


def _annotation(option: Option) -> Any:
    metavar, kind = metavar_of(option), option.plain_type
    kind = kind if kind in (bool, int, float) else _TYPES.get(metavar, str)
    name = "--" + option.name.replace("_", "-")
    return Annotated[kind | None, flag(option.panel, metavar, option.help, name)]


Data = Annotated[
    str,
    typer.Argument(
        metavar="DATA",
        help="A table with a column for each variable: text, Excel, Parquet, Feather, R, Stata, "
        "SPSS, SAS or h5ad.",
    ),
]
RunFolder = Annotated[Path, typer.Argument(metavar="DIR", help="The --out folder of a fit.")]
Out = Annotated[Path, flag(None, "DIR", "The folder for the results.")]
Overwrite = Annotated[bool, flag(None, None, "Replace earlier results in DIR.", "--overwrite")]
Quiet = Annotated[bool, flag(None, None, "Print only warnings and errors.", "--quiet", "-q")]
KeepRows = Annotated[
    bool, flag(None, None, "Store the fitted rows in DIR too, for ArviZ's LOO.", "--keep-rows")
]
Level = Annotated[float, flag(None, "P", "The probability of the interval.")]
Csv = Annotated[bool, flag(None, None, "Print CSV at full precision.", "--csv")]

_READING = "If the file is ambiguous"
Header = Annotated[
    bool | None, flag(_READING, None, "Whether the first row has names.", "--header/--no-header")
]
Decimal = Annotated[str | None, flag(_READING, ".|,", "The decimal mark.")]
Encoding = Annotated[str | None, flag(_READING, "NAME", "The text encoding, such as cp1251.")]
Sheet = Annotated[
    str | None, flag(_READING, "NAME", "The worksheet, R object, layer or archive's file.")
]
