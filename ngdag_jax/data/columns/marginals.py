"""--transform: each variable's logarithm, or the normal scores of its ranks."""

import numpy as np
import pandas as pd

from ngdag_jax.core.errors import InputError
from ngdag_jax.data.columns.values import describe_row, variable_values, with_columns
from ngdag_jax.data.names import quoted, quoted_list


def transformed(table: pd.DataFrame, names: list[str], transform: str | None) -> pd.DataFrame:
    """The table with these columns transformed. A missing or infinite cell stays as it is."""
    if transform is None or not names:
        return table
    values = variable_values(table, names)
    if transform == "log":
        _check_positive(table, names, values)
        return with_columns(table, names, np.log(values))
    for column in values.T:
        known = np.isfinite(column)
        column[known] = normal_scores(column[known])
    return with_columns(table, names, values)


def normal_scores(values: np.ndarray) -> np.ndarray:
    """Van der Waerden's scores. Ties share their mean rank."""
    from scipy.special import ndtri  # slow to import, and most tables do without

    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    return ndtri((counts.cumsum() - (counts - 1) / 2) / (len(values) + 1))[which]


def _check_positive(table: pd.DataFrame, names: list[str], values: np.ndarray) -> None:
    if not (unfit := values <= 0).any():
        return
    first, *others = np.flatnonzero(unfit.any(axis=0))
    row = int(unfit[:, first].argmax())
    raise InputError(
        f"--transform log needs positive values, and {quoted(names[first])} is "
        f"{values[row, first]:g} in {describe_row(table, row)}. "
        + (f"There are more in {quoted_list(names[j] for j in others)}. " if others else "")
        + "Use --transform rank, or take the logs of only some columns yourself."
    )
