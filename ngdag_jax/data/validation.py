"""Checks of the settings that need no data, and the limits on the size of a problem."""

import math
import numbers
import sys
from typing import Any, get_args

from ngdag_jax.core.errors import InputError
from ngdag_jax.core.models import EQUATIONS
from ngdag_jax.core.priors import PRIORS
from ngdag_jax.core.settings import Device, ModelSettings, Sampler, SamplerSettings
from ngdag_jax.data.names import is_name
from ngdag_jax.data.readers.table import ReadingOptions

MAX_VARIABLES = 2_000
MAX_BYTES = 8 * 2**30  # for the arrays that state a problem
MAX_CHAINS = 65_536
MAX_COUNT = 2**31 - 1  # so that products of two counts fit in 64 bits
MAX_SEED = 2**63 - 1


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


def check_sampler_settings(settings: SamplerSettings) -> None:
    check_choice("sampler", settings.sampler, get_args(Sampler))
    if settings.sampler == "exact" and (flags := " and ".join(settings.chain_flags)):
        raise InputError(
            f"--sampler exact runs no chains, so {flags} cannot apply. Leave out {flags}, or use "
            "--sampler fast."
        )
    check_choice("device", settings.device, get_args(Device))
    if settings.device == "gpu" and settings.sampler in ("exact", "paper"):
        raise InputError(
            f"--sampler {settings.sampler} runs on the CPU. Leave out --device, or use "
            "--sampler fast."
        )
    check_positive("tolerance", settings.tolerance, below=1)
    if settings.max_seconds is not None:
        check_positive("max_seconds", settings.max_seconds)
    check_count("chains", settings.chains, 1, MAX_CHAINS)
    check_count("warmup", settings.warmup, 0)
    check_count("draws", settings.draws, 1)
    check_count("thin", settings.thin, 1)
    check_count("seed", settings.seed, 0, MAX_SEED)


def check_model_settings(settings: ModelSettings) -> None:
    """Check what can be checked before the table is read. `build_problem` checks the rest."""
    check_choice("prior", settings.prior, tuple(PRIORS))
    check_choice("equations", settings.equations, tuple(EQUATIONS))
    check_choice("scale", settings.scale, ("standardize", "center", "none"))
    check_choice("missing", settings.missing, ("error", "drop", "model"))
    if settings.transform is not None:
        check_choice("transform", settings.transform, ("log", "rank"))
    check_count("lags", settings.lags, 0)
    for name, column in (("series", settings.series), ("environment", settings.environment)):
        if column is not None and not is_name(column):
            raise InputError(
                f"{option(name)} must be the name of one column, not a {type(column).__name__}."
            )
    if not isinstance(settings.censored, bool):
        raise InputError(f"--censored must be True or False, not {settings.censored!r}.")
    if settings.shape is not None:
        check_positive("shape", settings.shape)
    if is_number(settings.rate):
        check_positive("rate", settings.rate)
    if is_number(settings.edge_prior):
        check_positive("edge_prior", settings.edge_prior, below=1)
    check_count("max_parents", settings.max_parents, 0)
    check_count("covariance_rows", settings.covariance_rows, 3)
    if settings.targets is not None and not is_name(settings.targets):
        raise InputError(
            "--targets must be the name of the column that says which variables were set in "
            f"each row, not a {type(settings.targets).__name__}."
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
