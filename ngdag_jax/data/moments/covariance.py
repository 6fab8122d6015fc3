"""A covariance or correlation matrix in place of the rows behind it."""

from collections import Counter

import numpy as np
import pandas as pd

from ngdag_jax.core.errors import InputError
from ngdag_jax.data.columns.roles import Roles
from ngdag_jax.data.columns.values import as_numbers, variable_values
from ngdag_jax.data.moments.scaling import Moments, check_adjustment, check_range
from ngdag_jax.data.names import name_text, quoted, quoted_list
from ngdag_jax.data.readers.orientation import row_labels

# On the scale of correlations: two halves of a matrix may have been rounded apart.
_ASYMMETRY = 1.1e-3
_NEGLIGIBLE = 1e-10
_MOST_MARGINS = 6  # rows or columns of means, deviations and the like


def refuse_matrix(table: pd.DataFrame) -> None:
    """Rows of observations are neither symmetric nor named after the columns."""
    if min(table.shape) < 2 or abs(len(table) - table.shape[1]) > _MOST_MARGINS:
        return
    labels, body = row_labels(table)
    size = body.shape[1]
    found = set() if labels is None else set(map(name_text, labels))
    has_names = len(found & set(body.columns)) >= max(2, min(body.shape))
    # Rows and columns that are both numbered share their names by chance.
    has_names = has_names and not all(name.isdigit() for name in body.columns)
    if not has_names:
        if not 2 < size == len(body):
            return
        values = _mirrored(np.column_stack([as_numbers(column)[0] for _, column in body.items()]))
        pairs = np.triu_indices(size, 1)
        if np.ptp(values) == 0 or not np.allclose(values[pairs], values.T[pairs], 1e-3, 0):
            return
    raise InputError(
        "This is a matrix with a row and a column for each variable, not a table of observations. "
        "If it holds covariances or correlations, give the number of rows that they came from "
        "with --covariance-rows."
    )


def square_table(table: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """The matrix with its rows in the order of its columns, and any warnings."""
    labels, body = row_labels(table)
    names = body.columns.tolist()
    found = [] if labels is None else list(map(name_text, labels))
    shared = [name for name in names if name in found]
    if len(shared) == min(body.shape) and len(set(found)) == len(found):
        others = [name for name in found + names if name not in shared]
        ignored = (
            f"The matrix has {quoted_list(others)} on one axis only, so that was ignored. Each "
            "variable needs a row and a column."
        )
        matrix = body.set_axis(found).loc[shared, body.columns.isin(shared)]
        return matrix, [ignored] if others else []
    if len(body) != len(names):
        raise InputError(
            f"With --covariance-rows, the table must be a square matrix, and it has {len(body):,} "
            f"rows and {len(names):,} columns. For a table of observations, leave that option out."
        )
    is_numbered = labels is None or labels.dtype.kind in "iu"
    if not is_numbered and names[0] == "X1" and not set(names) & set(found):
        names = found  # only the rows have names
    elif any(row in names and row != name for row, name in zip(found, names, strict=False)):
        odd = list((Counter(found) - Counter(names)).elements())
        if not is_numbered:
            raise InputError(
                f"The matrix must have the same names on both axes. Check {quoted_list(odd)}."
            )
    return body.set_axis(names).set_axis(names, axis="columns"), []


def covariance_moments(matrix: pd.DataFrame, roles: Roles, rows: int, scale: str) -> Moments:
    """What `compute_moments` gives for any rows that have these covariances (divisor n - 1)."""
    if roles.targets is not None or roles.categorical or scale == "none":
        raise InputError(
            "--targets, --categorical and --scale none need the rows themselves, which a "
            "covariance matrix does not hold. Leave them out, or give the table of observations."
        )
    names, nodes = [*roles.variables, *roles.covariates], len(roles.variables)
    values = _mirrored(variable_values(matrix.loc[names], names))
    deviation, correlation = _correlations(values, names)
    freedom = 0
    if roles.covariates:
        strengths, directions = np.linalg.eigh(correlation[nodes:, nodes:])
        strong = strengths > _NEGLIGIBLE
        loadings = correlation[:nodes, nodes:] @ directions[:, strong] / np.sqrt(strengths[strong])
        correlation, freedom = (
            correlation[:nodes, :nodes] - loadings @ loadings.T,
            int(strong.sum()),
        )
        check_adjustment(roles.variables, rows, freedom, np.diag(correlation))
    with np.errstate(over="ignore"):
        if scale == "standardize":
            left = np.sqrt(np.diag(correlation))
            gram = (rows - freedom - 1) * correlation / np.outer(left, left)
            unit = deviation[:nodes] * left * np.sqrt((rows - 1) / (rows - freedom - 1))
        else:
            gram = (rows - 1) * correlation * np.outer(deviation[:nodes], deviation[:nodes])
            unit = np.ones(nodes)
    check_range(roles.variables, gram, unit)
    return Moments(gram[None], np.array([rows - freedom], float), unit, gram, rows - freedom, None)


def _mirrored(values: np.ndarray) -> np.ndarray:
    """Fill an empty triangle from the other. Zeros are empty too, if a whole triangle is zeros."""
    for empty in (np.tri(len(values), k=-1, dtype=bool), ~np.tri(len(values), dtype=bool)):
        if not values[empty].any():
            return np.where(empty, values.T, values)
    return np.where(np.isnan(values), values.T, values)


def _correlations(values: np.ndarray, names: list[str]) -> tuple[np.ndarray, np.ndarray]:
    def refuse(faulty: np.ndarray, wanted: str) -> None:
        if faulty.any():
            row, column = np.argwhere(faulty)[0]
            raise InputError(
                f"The covariance matrix has {values[row, column]:g} in row {quoted(names[row])}, "
                f"column {quoted(names[column])}. Each entry must be {wanted}."
            )

    # Printed tables of correlations often have dashes on the diagonal.
    if np.isnan(np.diag(values)).all() and not (abs(values) > 1).any():
        np.fill_diagonal(values, 1)
    refuse(~np.isfinite(values), "a finite number, in one triangle at least")
    refuse(np.diag(np.diag(values) <= 0), "above 0 on the diagonal, which holds the variances")
    deviation = np.sqrt(np.diag(values))
    with np.errstate(over="ignore"):
        correlation = values / deviation / deviation[:, None]
    refuse(abs(correlation) > 1 + 1e-8, "a correlation from -1 to 1, once scaled by the diagonal")
    refuse(abs(correlation - correlation.T) > _ASYMMETRY, "equal to its mirror image")
    correlation = (correlation + correlation.T) / 2
    strengths, directions = np.linalg.eigh(correlation)
    if strengths[0] < -_NEGLIGIBLE:
        involved = [names[j] for j in np.argsort(-abs(directions[:, 0]))[:3]]
        raise InputError(
            "No table has these covariances: as correlations, they have the negative eigenvalue "
            f"{strengths[0]:.2g}, mostly among {quoted_list(involved)}. Rounding, a typing error "
            "or pairwise deletion can do that. Give more digits, or leave one of these out with "
            "--drop."
        )
    return deviation, correlation
