"""What each column of a table is used for."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

import pandas as pd

from ngdag_jax.core.errors import InputError
from ngdag_jax.core.settings import ModelSettings
from ngdag_jax.data.names import find_name, find_names, quoted, quoted_list
from ngdag_jax.data.validation import check_array_size, check_variable_count


@dataclass(frozen=True)
class Roles:
    variables: list[str]
    covariates: list[str]
    dropped: list[str]
    targets: str | None
    categorical: list[str]  # covariates that are labels, whatever they hold
    series: str | None = None
    environment: str | None = None
    time: str | None = None


def assign_roles(
    table: pd.DataFrame, settings: ModelSettings, annotations: Collection[str] = ()
) -> Roles:
    """`annotations` are further columns, which are variables only if --columns names them."""
    header = table.columns.tolist()
    counts = Counter([*header, *annotations])
    dropped = find_names(settings.drop, counts, "--drop")
    covariates = find_names(settings.adjust, counts, "--adjust")
    targets = None if settings.targets is None else find_name(settings.targets, counts, "--targets")
    categorical = find_names(settings.categorical, counts, "--categorical")
    if unused := [name for name in categorical if name not in covariates]:
        raise InputError(
            f"--categorical names {quoted_list(unused)}, but it applies only to covariates. Name "
            "the column in --adjust too."
        )
    series, environment, time = (
        None
        if (typed := getattr(settings, name)) is None
        else find_name(typed, counts, f"--{name}")
        for name in ("series", "environment", "time")
    )
    labels = [name for name in (targets, series, environment, time) if name is not None]
    others = {*covariates, *labels, *annotations}
    if settings.columns is None:
        chosen = [name for name in counts if name not in others]
    else:
        chosen = find_names(settings.columns, counts, "--columns")
        if both := [name for name in chosen if name in covariates or name in labels]:
            raise InputError(
                f"{quoted_list(both)} cannot be both a variable (--columns) and a covariate or "
                "a column of labels (--adjust, --targets, --series, --environment, --time). Take "
                "it out of one of them."
            )
    unwanted = set(dropped)
    variables = [name for name in chosen if name not in unwanted]
    for name in (*variables, *covariates, *labels):
        if counts[name] > 1:
            places = [str(place) for place, other in enumerate(header, 1) if other == name]
            raise InputError(
                f"The name {quoted(name)} is a duplicate: it heads columns {', '.join(places)}. "
                "Rename them in the header row, or leave them all out with --drop."
            )
    if len(variables) < 2:
        raise InputError(
            f"A graph needs at least 2 variables, and there are {len(variables)} "
            f"({quoted_list(variables) or 'none'}). Check --columns and --drop, and see how the "
            "file was read with `ngdag check`."
        )
    check_variable_count(len(variables), len(table))
    check_array_size(
        len(table) * len(variables),
        f"{len(table):,} rows of {len(variables):,} variables",
        "Use fewer rows, or choose fewer variables with --columns.",
    )
    return Roles(variables, covariates, dropped, targets, categorical, series, environment, time)
