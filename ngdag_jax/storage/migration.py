"""Formats 1 and 2 in today's keys. They had no typed columns, dataset or errors of adjacencies."""

from dataclasses import asdict
from typing import Any

import numpy as np

from ngdag_jax.core.columns import Column
from ngdag_jax.diagnostics.convergence import harmless_error, stated_errors


def migrated_diagnostics(stored: dict[str, Any], run: dict[str, Any]) -> dict[str, Any]:
    """Without batch means, an adjacency's error is from its chains' means and its edges' R-hat."""
    if "skeleton_mcse" in stored:
        return stored
    by_chain, tolerance = run["chain_edge_probabilities"], run["settings"]["tolerance"]
    error = stored["edge_mcse"] + stored["edge_mcse"].T  # a bound, for want of a second chain
    disputed = np.zeros(error.shape, bool)
    if (chains := len(by_chain)) > 1:
        one, other = pairs = np.nonzero(np.triu(error))
        either = by_chain[:, one, other].astype(float) + by_chain[:, other, one]
        spread = either.std(axis=0, ddof=1) / chains**0.5
        rhat = np.fmax(stored["edge_rhat"], stored["edge_rhat"].T)[pairs]
        found = stated_errors(
            either, spread, chains, rhat, spread, harmless_error(tolerance, chains)
        )
        for each in (pairs, pairs[::-1]):
            error[each], disputed[each], _ = found
    return stored | {
        "skeleton_converged": stored["converged"],
        "skeleton_mcse": error,
        "skeleton_settled": ~disputed & (error <= tolerance),
    }


def migrated_problem(stored: dict[str, Any]) -> dict[str, Any]:
    """From the arrays and the JSON values of a stored problem, by their keys."""
    if "columns" in stored:
        return stored
    cells = {key[5:]: value for key, value in stored.items() if key.startswith("cell_")}
    problem = {key: value for key, value in stored.items() if not key.startswith("cell_")}
    settings, bounds = problem["settings"], cells.get("bounds")
    problem["columns"] = [
        asdict(
            Column(name, transform=settings.get("transform"))
            if bounds is None
            else _column(name, settings, cells["table"][:, place], bounds[:, :, place])
        )
        for place, name in enumerate(problem["names"])
    ]
    if bounds is None:
        return problem
    values = np.where(bounds[0] == bounds[1], bounds[0], np.nan)
    return problem | {
        "dataset_index": cells["labels"],
        "dataset_values": values,
        "dataset_covariates": _covariates(problem, cells, values),
        "dataset_intervened": ~cells["scored"][:, problem["group"]],
        "dataset_bounds": bounds,
    }


def _column(name: str, settings: dict[str, Any], given: np.ndarray, bounds: np.ndarray) -> Column:
    """`given` holds the cells in the data's units, and NaN at gaps and limits."""
    known = np.flatnonzero(~np.isnan(given))
    values, first = np.unique(given[known], return_index=True)
    tops, transform = bounds[1, known[first]].tolist(), settings["transform"]
    if levels := (settings["ordinal"] or {}).get(name):
        # A level that occurred only in dropped rows has no bounds.
        present = [levels[int(x)] if isinstance(levels[0], str) else x for x in values.tolist()]
        return Column(name, "ordered", tuple(present), tuple(tops[:-1]))
    if transform == "rank":
        return Column(name, transform=transform, knots=tuple(values.tolist()), scores=tuple(tops))
    has_limits = bool((np.isinf(bounds).sum(axis=0) == 1).any())
    return Column(name, has_limits=has_limits, transform=transform)


def _covariates(problem: dict[str, Any], cells: dict[str, Any], values: np.ndarray) -> np.ndarray:
    """From the design: a constant, centred numbers over their range, and all levels but the first.

    The ranges were not stored. They are the ratios of the design's slopes to the stored ones, for
    the variable with most known cells: exactly if it is complete. The chains do not need them.
    """
    if not problem["covariates"]:
        return np.empty((len(values), 0))
    design, node = cells["design"], np.isnan(values).sum(axis=0).argmin()
    group, filled = problem["group"][node], values[:, node].copy()
    if (unknown := np.isnan(filled)).any():
        centre = problem["centre"][group, node]
        filled[unknown] = np.clip(centre, *cells["bounds"][:, unknown, node])
    scored = cells["scored"][:, group]
    slopes = np.linalg.lstsq(design[scored], filled[scored])[0]
    columns, term = [], 1
    for _, coding in problem["covariates"]:
        if isinstance(coding, list):
            columns.append(design[:, term : term + len(coding) - 1] @ np.arange(1, len(coding)))
            term += len(coding) - 1
        else:
            stored = problem["covariate_effects"][group, term - 1, node]
            columns.append(design[:, term] * (abs(slopes[term] / stored) if stored else 1.0))
            term += 1
    return np.column_stack(columns)
