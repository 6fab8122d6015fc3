"""Rows on the scale of a problem's model, and back.

Node j's equation holds among the values (x - location) / unit, where the location is the centre
plus the covariates' fit over the rows of j's group, `problem.group[j]`. Without interventions
there is one group.
"""

import numpy as np

from ngdag_jax.core.dataset import Dataset
from ngdag_jax.core.problem import Problem


def location(problem: Problem, rows: Dataset, group: int = 0) -> np.ndarray:
    """(n, q) on the scale of `rows.values`. It is NaN in a row that lacks a covariate."""
    centre, effects = problem.centre, problem.covariate_effects
    assert centre is not None
    found = np.tile(centre[group], (len(rows.values), 1))
    term = 0
    for (_, coding), column in zip(problem.covariates, rows.covariates.T, strict=True):
        assert effects is not None
        if isinstance(coding, tuple):
            found += effects[group, term + np.nan_to_num(column).astype(int)]
            term += len(coding)
        else:
            found += np.outer(column, effects[group, term])
            term += 1
    found[np.isnan(rows.covariates).any(axis=1)] = np.nan
    return found


def scaled(problem: Problem, rows: Dataset, group: int = 0) -> np.ndarray:
    """(n, q) residuals. Those of a group's own rows make up `problem.gram[group]`."""
    return (rows.values - location(problem, rows, group)) / problem.unit


def node_rows(problem: Problem, rows: Dataset, node: int) -> tuple[np.ndarray, Dataset]:
    """The rows on which a node is scored: their (m, q) values on its scale, and the rows."""
    is_set = rows.intervened[:, node]
    own = rows.take(~is_set) if is_set.any() else rows
    return scaled(problem, own, problem.group[node]), own


def location_error(problem: Problem) -> np.ndarray:
    """(q,) the variance of each equation's estimated intercept and covariate fit, over its noise's.

    The scores take them as known. For covariates this is the mean leverage of the fitted rows.
    """
    if problem.settings.get("scale") == "none" and not problem.covariates:
        return np.zeros(problem.nodes)
    terms = sum(len(code) - 1 if isinstance(code, tuple) else 1 for _, code in problem.covariates)
    if problem.uncorrected_gram is not None:  # its rows were discounted, and not those of the means
        return np.full(problem.nodes, (1 + terms) / problem.rows_used)
    return (1 + terms) / np.maximum(problem.rows[problem.group] + terms, 1)


def standard_deviations(problem: Problem) -> np.ndarray:
    """Each variable's spread on the scale of the values, after any adjustment."""
    group = problem.rows.argmax()
    if problem.settings.get("scale") == "standardize" or problem.rows[group] < 2:
        return problem.unit
    squares = np.diag(problem.gram[group]) / (problem.rows[group] - 1)
    return problem.unit * np.sqrt(np.where(squares > 0, squares, 1.0))
