"""Choosing the variables of a table and turning them into clean numbers."""

import numbers
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
import pandas as pd

from ngdag_jax.core.errors import InputError
from ngdag_jax.core.settings import ModelSettings
from ngdag_jax.data.names import find_name, find_names, quoted, quoted_list
from ngdag_jax.data.readers.cells import MISSING, cell_text, parse_limit, parse_number
from ngdag_jax.data.readers.orientation import transposition_sign
from ngdag_jax.data.validation import check_array_size, check_variable_count
from ngdag_jax.data.warnings import remedies

MIN_ROWS = 3


@dataclass(frozen=True)
class Roles:
    """What each column of the table is used for."""

    variables: list[str]
    covariates: list[str]
    dropped: list[str]
    targets: str | None
    categorical: list[str]  # covariates that are labels, whatever they hold
    series: str | None = None
    environment: str | None = None


@dataclass(frozen=True)
class CompleteRows:
    """The complete rows of a table."""

    values: np.ndarray  # (n, q) float64, a copy that may be overwritten
    numeric_covariates: dict[str, np.ndarray]  # name -> (n,) float64
    categorical_covariates: dict[str, np.ndarray]  # name -> (n,) int codes
    levels: dict[str, list[str]]  # name -> the label of each code
    kept: np.ndarray  # (rows of the table,) bool


def describe_row(table: pd.DataFrame, position: int) -> str:
    """Name a row by its place among the data rows, and by its label if it has one."""
    place = f"row {position + 1}"
    if isinstance(table.index, pd.RangeIndex) and table.index.start == 0:
        return place
    return f"{place} (labelled {quoted(table.index[position])})"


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
    series, environment = (
        None if typed is None else find_name(typed, counts, flag)
        for typed, flag in ((settings.series, "--series"), (settings.environment, "--environment"))
    )
    labels = [name for name in (targets, series, environment) if name is not None]
    others = {*covariates, *labels, *annotations}
    if settings.columns is None:
        chosen = [name for name in counts if name not in others]
    else:
        chosen = find_names(settings.columns, counts, "--columns")
        if both := [name for name in chosen if name in covariates or name in labels]:
            raise InputError(
                f"{quoted_list(both)} cannot be both a variable (--columns) and a covariate or "
                "a column of labels (--adjust, --targets, --series, --environment). Take it out "
                "of one of them."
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
    return Roles(variables, covariates, dropped, targets, categorical, series, environment)


def complete_rows(table: pd.DataFrame, roles: Roles, missing: str) -> CompleteRows:
    """Convert the chosen columns, and refuse whatever cannot be fitted."""
    values = variable_values(table, roles.variables)
    numeric, categorical, levels = _covariate_values(table, roles)
    gaps = ~np.isfinite(values)
    if roles.covariates:
        gaps = np.column_stack(
            [gaps, *(~np.isfinite(x) for x in numeric.values())]
            + [codes < 0 for codes in categorical.values()]
        )
    kept = ~gaps.any(axis=1)
    if not kept.all():
        names = [*roles.variables, *numeric, *categorical]
        _check_gaps(
            table, names, gaps, [*values.T, *numeric.values()], missing, len(roles.variables)
        )
        values = np.asfortranarray(values[kept])
        numeric = {name: column[kept] for name, column in numeric.items()}
        for name, codes in categorical.items():
            present, categorical[name] = np.unique(codes[kept], return_inverse=True)
            levels[name] = [levels[name][code] for code in present]
    if len(values) < MIN_ROWS:
        raise InputError(
            f"At least {MIN_ROWS} rows are needed, and the table has {len(values)}. Each row is "
            "one observation and each column one variable."
        )
    _check_variation(table, roles.variables, values, kept)
    return CompleteRows(values, numeric, categorical, levels, kept)


def as_numbers(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """A column as floats with NaN where it is missing, and a mask of the cells that are text."""
    if column.dtype.kind in "biuf":
        return column.to_numpy(np.float64, na_value=np.nan), np.zeros(len(column), bool)
    parsed = [_cell_value(cell) for cell in column.tolist()]
    return np.array(parsed, np.float64), np.array([value is None for value in parsed], bool)


def as_labels(column: pd.Series, *, keep_empty: bool = False) -> tuple[np.ndarray, list[str]]:
    """A code for each cell, and the label of each code. Missing is -1, or the label "" if kept."""
    try:
        codes, distinct = pd.factorize(column, use_na_sentinel=False)
    except (TypeError, NotImplementedError):
        raise InputError(
            f"Column {quoted(column.name)} must hold text, such as A+B, not lists."
        ) from None
    texts = [cell_text(cell).strip() for cell in distinct]
    empty = "" if keep_empty else None
    merged, labels = pd.factorize(np.array([empty if t in MISSING else t for t in texts], object))
    return merged[codes], labels.tolist()


def required_labels(table: pd.DataFrame, name: str, flag: str) -> tuple[np.ndarray, list[str]]:
    """As `as_labels`, for a column that must have a label in every row."""
    codes, labels = as_labels(table[name])
    if (codes < 0).any():
        raise InputError(
            f"The {flag} column {quoted(name)} is empty in "
            f"{describe_row(table, int(codes.argmin()))}. Give every row a label."
        )
    return codes, labels


def with_columns(table: pd.DataFrame, names: list[str], values: np.ndarray) -> pd.DataFrame:
    """A new table in which these columns are replaced, in their places, or added."""
    wider = pd.concat([table, pd.DataFrame(values, table.index, names)], axis="columns")
    new = {name: table.shape[1] + place for place, name in enumerate(names)}
    places = [new.pop(name, place) for place, name in enumerate(table.columns)]
    return wider.iloc[:, [*places, *new.values()]]


def _cell_value(cell: object) -> float | None:
    if isinstance(cell, str):
        return parse_number(cell)
    if isinstance(cell, numbers.Real | np.bool_ | Decimal):
        try:
            return float(cell)
        except OverflowError:
            return np.inf
    return np.nan if cell is None or cell is pd.NA or cell is pd.NaT else None


def variable_values(table: pd.DataFrame, names: list[str]) -> np.ndarray:
    """A copy of these columns as floats, with NaN where a cell is missing."""
    plain = all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in table.dtypes)
    # Only a wide table gains from this, which copies twice if its columns are stored apart.
    if plain and len(table) < 10_000 and names == table.columns.tolist():
        return np.array(table.to_numpy(np.float64), order="F")
    values = np.empty((len(table), len(names)), order="F")
    with_text = {}
    for place, name in enumerate(names):
        values[:, place], is_text = as_numbers(table[name])
        if is_text.any():
            with_text[name] = is_text
    if with_text:
        raise _text_error(table, with_text)
    return values


def _text_error(table: pd.DataFrame, with_text: dict[str, np.ndarray]) -> InputError:
    (name, is_text), *others = with_text.items()
    row = int(is_text.argmax())
    message = (
        f"Column {quoted(name)} is not numeric: {describe_row(table, row)} holds the text "
        f"{quoted(table[name].iloc[row])}. "
    )
    if parse_limit(str(table[name].iloc[row])) is not None:
        message += f"{remedies.LIMIT_CELL} {remedies.TEXT_CELL}"
    elif is_text.mean() < 0.5:
        message += remedies.TEXT_CELL
    else:
        message += (
            "Leave the column out with --drop, or use it as a covariate with --adjust, or as "
            "the targets of interventions with --targets. Conditions go in --environment, and "
            "ordered or binary levels in --ordinal."
        )
    if others:
        message += f" There is text in {quoted_list(other for other, _ in others)} too."
    if sign := transposition_sign(table):
        message += f" {sign} {remedies.TRANSPOSE}"
    elif is_text.all() and name == table.columns[0] and table.shape[1] > len(table):
        message += " If this column names the variables, the table is transposed: use --transpose."
    return InputError(message)


def _covariate_values(
    table: pd.DataFrame, roles: Roles
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray], dict[str, list[str]]]:
    numeric, categorical, levels = {}, {}, {}
    for name in roles.covariates:
        column = table[name]
        values, is_text = as_numbers(column)
        is_condition = name == roles.targets
        is_declared = name in roles.categorical
        is_labels = is_condition or is_declared or isinstance(column.dtype, pd.CategoricalDtype)
        if not (is_text.any() or is_labels):
            numeric[name] = values
            continue
        present = values[np.isfinite(values)]
        is_mostly_numbers = len(present) > is_text.sum() > 0 and len(np.unique(present)) > 10
        if is_mostly_numbers and not is_declared:
            # One typing error must not turn an age into dozens of categories.
            row = int(is_text.argmax())
            raise InputError(
                f"The covariate {quoted(name)} holds numbers, but {describe_row(table, row)} "
                f"holds the text {quoted(column.iloc[row])}. Correct the cell, or name its text in "
                "--na-values. If the numbers are labels, name the column in --categorical."
            )
        # In the column of targets, an empty cell is the observational condition.
        categorical[name], levels[name] = as_labels(column, keep_empty=is_condition)
    return numeric, categorical, levels


def _check_gaps(
    table: pd.DataFrame,
    names: list[str],
    gaps: np.ndarray,
    columns: list[np.ndarray],
    missing: str,
    nodes: int,
) -> None:
    incomplete = gaps.any(axis=1)
    counts = gaps.sum(axis=0)
    if counts.max() == len(table):
        empty = [name for name, count in zip(names, counts, strict=True) if count == len(table)]
        raise InputError(
            f"Every value of column {quoted_list(empty)} is missing or infinite, from row 1 on. "
            "Leave it out with --drop."
        )
    if missing == "drop":
        if (~incomplete).sum() < MIN_ROWS <= len(table):
            worst = [names[place] for place in np.argsort(-counts) if counts[place]]
            raise InputError(
                f"Only {(~incomplete).sum()} of {len(table):,} rows are complete, and at least "
                f"{MIN_ROWS} are needed. Leave out the columns with the most missing values "
                f"with --drop: {quoted_list(worst)}. Or use --missing model."
            )
        return
    row = int(incomplete.argmax())
    place = int(gaps[row].argmax())
    infinite = place < len(columns) and np.isinf(columns[place][row])
    others = [name for name, count in zip(names, counts, strict=True) if count]
    others.remove(names[place])
    raise InputError(
        f"Column {quoted(names[place])} has {'an infinite' if infinite else 'a missing'} value "
        f"in {describe_row(table, row)}. "
        + (f"Values are missing or infinite in {quoted_list(others)} too. " if others else "")
        + remedies.missing_cells(incomplete.sum(), len(table), place < nodes and not infinite)
    )


def _check_variation(
    table: pd.DataFrame, names: list[str], values: np.ndarray, kept: np.ndarray
) -> None:
    low, high = values.min(axis=0), values.max(axis=0)
    # A spread of a few units in the last place is rounding error, as in 0.1 + 0.2 against 0.3.
    constant = high / 2 - low / 2 <= 2 * np.finfo(float).eps * np.maximum(abs(low), abs(high))
    if constant.any():
        first, *others = np.flatnonzero(constant)
        raise InputError(
            f"Column {quoted(names[first])} is constant: it is {low[first]:g} in "
            f"{describe_row(table, int(kept.argmax()))} and in every other "
            f"{'' if kept.all() else 'complete '}row. Leave it out with --drop."
            + (f" The same goes for {quoted_list(names[j] for j in others)}." if others else "")
        )
