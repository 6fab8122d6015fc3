"""Checks of the settings that need no data, and the limits on the size of a problem."""

import math
import numbers
import sys
from typing import Any

from ngdag_jax.core.errors import InputError
from ngdag_jax.core.options import Option, options_of
from ngdag_jax.core.settings import ModelSettings, Name, SamplerSettings
from ngdag_jax.data.names import is_name
from ngdag_jax.data.readers.table import ReadingOptions

MAX_VARIABLES = 2_000
MAX_BYTES = 8 * 2**30  # for the arrays that state a problem
MAX_COUNT = 2**31 - 1  # so that products of two counts fit in 64 bits


def option(name: str) -> str:
    """How messages name a setting: as the flag, from which the keyword is plain to see."""
    return "--" + name.replace("_", "-")


def is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        allowed = " or ".join(filter(None, [", ".join(map(repr, choices[:-1])), repr(choices[-1])]))
        raise InputError(f"{option(name)} must be {allowed}, not {value!r}.")


def check_positive(name: str, value: Any, below: float = math.inf) -> None:
    # Python's integers can be too large for any float.
    largest = min(below, sys.float_info.max) if isinstance(value, int) else below
    if not is_number(value) or not 0 < value < largest:
        wanted = "a finite number above 0" if below == math.inf else f"above 0 and below {below:g}"
        raise InputError(f"{option(name)} must be {wanted}, not {value!r}.")


def check_count(name: str, value: Any, least: int, most: int = MAX_COUNT) -> None:
    if value is None:
        return
    if not is_number(value) or not isinstance(value, numbers.Integral):
        raise InputError(f"{option(name)} must be a whole number, not {value!r}.")
    if not least <= int(value) <= most:
        raise InputError(f"{option(name)} must be from {least} to {most:,}, not {value}.")


def check_settings(settings: ModelSettings | SamplerSettings) -> None:
    """Check what can be checked before the table is read. `build_problem` checks the rest."""
    for own in options_of(type(settings)):
        if (value := getattr(settings, own.name)) is not own.default:
            _check_option(own, value)
    if not isinstance(settings, SamplerSettings):
        return
    if settings.sampler == "exact" and (flags := " and ".join(settings.chain_flags)):
        raise InputError(
            f"--sampler exact runs no chains, so {flags} cannot apply. Leave out {flags}, or use "
            "--sampler fast."
        )
    if settings.device == "gpu" and settings.sampler in ("exact", "paper"):
        raise InputError(
            f"--sampler {settings.sampler} runs on the CPU. Leave out --device, or use "
            "--sampler fast."
        )


def _check_option(own: Option, value: Any) -> None:
    name, kind = own.name, own.plain_type
    if own.choices:
        check_choice(name, value, tuple(own.choices))
    elif kind is int:
        check_count(name, value, own.least, int(own.most or MAX_COUNT))
    elif kind is float or (kind is Any and own.default == "auto" and is_number(value)):
        check_positive(name, value, own.most or math.inf)
    elif kind is bool and not isinstance(value, bool):
        raise InputError(f"{option(name)} must be True or False, not {value!r}.")
    elif kind == Name | None and not is_name(value):
        raise InputError(
            f"{option(name)} must be the name of one column, not a {type(value).__name__}."
        )


def check_reading_options(options: ReadingOptions) -> None:
    if options.header is not None and not isinstance(options.header, bool):
        raise InputError(f"header must be True, False or None, not {options.header!r}.")
    if not isinstance(options.transpose, bool):
        raise InputError(f"--transpose must be True or False, not {options.transpose!r}.")
    if options.decimal is not None:
        check_choice("decimal", options.decimal, (".", ","))
    for name, value in (("encoding", options.encoding), ("sheet", options.sheet)):
        if value is not None and not isinstance(value, str):
            raise InputError(f"{option(name)} must be a name, not {value!r}.")


def check_variable_count(variables: int, rows: int) -> None:
    if variables > MAX_VARIABLES:
        transposed = (
            f" It has only {rows:,} rows: if those are the variables, use --transpose."
            if rows < variables
            else ""
        )
        raise InputError(
            f"The table has {variables:,} variables and the limit is {MAX_VARIABLES:,}: each "
            f"matrix of edges would take {_size(8 * variables**2)} of memory, and every chain "
            f"needs several. Choose fewer with --columns or --drop.{transposed}"
        )


def check_array_size(floats: int, what: str, remedy: str) -> None:
    if 8 * floats > MAX_BYTES:
        raise InputError(
            f"{what} would need about {_size(8 * floats)} of memory, and the limit is "
            f"{_size(MAX_BYTES)}. {remedy}"
        )


def _size(count: int) -> str:
    return f"{count / 2**30:,.1f} GiB" if count >= 2**30 else f"{count / 2**20:,.0f} MiB"
