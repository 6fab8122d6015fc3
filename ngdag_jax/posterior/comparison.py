"""Fits of one table side by side: evidence, predictive score, and the edges that differ."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ngdag_jax.core.dataset import Dataset
from ngdag_jax.core.errors import InputError
from ngdag_jax.core.problem import Problem
from ngdag_jax.core.run import Run
from ngdag_jax.data.names import quoted, quoted_list
from ngdag_jax.posterior.prediction.density import leave_one_out, log_predictive
from ngdag_jax.posterior.prediction.rows import (
    check_predictable,
    complete_rows,
    load_rows,
    were_fitted,
)
from ngdag_jax.posterior.structure.graphs import skeleton_probabilities

LEAST_DIFFERENCE = 0.2  # in a probability
_STANDARD_ERRORS = 4
# Every fit pays for its leave-one-out score, so that a stored run has it without its rows.
_LEFT_OUT_ROWS = 2000
_LEFT_OUT_CELLS = 64_000
_LEFT_OUT_DAGS = 512
_BLOCKS = 32
_FEWEST_IN_A_BLOCK = 2


def left_out_blocks(run: Run, rows: Dataset) -> tuple[np.ndarray | None, int]:
    """Sums of leave-one-out log densities over runs of evenly spaced rows, and how many rows."""
    count = min(len(rows.values), _LEFT_OUT_ROWS, _LEFT_OUT_CELLS // run.problem.nodes)
    if (parts := min(_BLOCKS, count // _FEWEST_IN_A_BLOCK)) < 2:
        return None, 0
    chosen = rows.take(np.arange(count) * len(rows.values) // count)
    density = leave_one_out(run, chosen, _LEFT_OUT_DAGS)
    return np.array([part.sum() for part in np.array_split(density, parts)]), count


def fit_table(runs: Mapping[str, Run], data: Any) -> tuple[pd.DataFrame, list[str]]:
    """A row for each fit, and notes on how to read the table and on what is missing from it."""
    _check_variables(runs)
    problems = [run.problem for run in runs.values()]
    augmented_by = next(filter(None, (problem.augmented_by for problem in problems)), None)
    same_rows = not augmented_by and all(_same_rows(problems[0], other) for other in problems[1:])
    evidence = np.array([_log_evidence(run) if same_rows else np.nan for run in runs.values()])
    notes = []
    if augmented_by:
        notes.append(f"A fit with {augmented_by} has no evidence or predictive score to compare.")
    elif not same_rows:
        notes.append(
            "The fits differ in their rows, transform, covariates or targets, so their evidence "
            "and leave-one-out scores cannot be compared. Held-out rows, given as data, can."
        )
    elif np.isnan(evidence).any():
        lacking = quoted_list(np.array(list(runs), object)[np.isnan(evidence)])
        notes.append(f"No evidence is known for {lacking}: only the exact engine gives it.")
    if not np.isnan(evidence).all():
        notes.append(
            "This evidence is in the data's units. A summary gives it for the scaled data."
        )

    sums, count, method = _predictive_sums(runs, data, same_rows)
    score, error = np.full((2, len(runs)), np.nan)
    if count:
        score = sums.sum(axis=1) / count
        if (parts := sums.shape[1]) > 1:
            error = (sums - sums[np.nanargmax(score)]).std(axis=1, ddof=1) * np.sqrt(parts) / count
        notes.append(f"The predictive score is the mean log density of {count:,} rows, {method}.")
    if (same_rows or count) and np.isnan(score).any():
        notes.append(
            "A fit to a covariance matrix, or one stored by version 0.1, has no predictive score. "
            "One that ended without its rows gets it from the table, given as data."
        )
    table = {
        "prior": [problem.prior for problem in problems],
        "converged": [bool(run.diagnostics.converged) for run in runs.values()],
        "mean_edges": [run.edge_probabilities.sum() for run in runs.values()],
        "log_evidence": evidence,
        "log_bayes_factor": evidence - np.fmax.reduce(evidence),
        "log_predictive": score,
        "predictive_difference": score - np.fmax.reduce(score),
        "difference_se": error,
    }
    return pd.DataFrame(table, index=pd.Index(list(runs), name="fit")), notes


def differing_edges(runs: Mapping[str, Run]) -> pd.DataFrame:
    """The pairs on which the fits differ by more than their Monte Carlo error explains.

    A pair is listed for its adjacency if that differs, and else for its direction. Each fit's
    column has the probability of the adjacency, or of the edge from source to target.
    """
    names = next(iter(runs.values())).problem.names
    directed, errors = np.empty((2, len(runs), len(names), len(names)))
    for number, run in enumerate(runs.values()):
        place = {name: position for position, name in enumerate(run.problem.names)}
        order = np.ix_(*[[place[name] for name in names]] * 2)
        directed[number] = run.edge_probabilities[order]
        errors[number] = run.diagnostics.edge_mcse[order]
    error = np.sqrt(np.square(errors).sum(axis=0))
    least = np.maximum(LEAST_DIFFERENCE, _STANDARD_ERRORS * np.maximum(error, error.T))
    either = np.array([skeleton_probabilities(each) for each in directed])
    mean, spread = directed.mean(axis=0), np.ptp(directed, axis=0)
    adjacency = np.ptp(either, axis=0) >= least
    direction = ~adjacency & (spread >= least)
    sources, targets = np.nonzero(adjacency & _larger(mean) | direction & _larger(spread))
    values = np.where(adjacency, either, directed)[:, sources, targets]
    labels = np.array(names, object)
    table = pd.DataFrame(
        {
            "source": labels[sources],
            "target": labels[targets],
            "differs_in": np.where(adjacency[sources, targets], "adjacency", "direction"),
            "difference": np.ptp(values, axis=0),
        }
    )
    columns = [f"{name} (fit)" if name in table else name for name in runs]
    table[columns] = values.T
    return table.sort_values("difference", ascending=False, kind="stable", ignore_index=True)


def _larger(matrix: np.ndarray) -> np.ndarray:
    """One direction of each pair."""
    return (matrix > matrix.T) | np.triu(matrix == matrix.T, 1)


def _check_variables(runs: Mapping[str, Run]) -> None:
    (first, one), *others = runs.items()
    for name, other in others:
        if unshared := sorted(set(one.problem.names) ^ set(other.problem.names)):
            raise InputError(
                f"{quoted(first)} and {quoted(name)} have different variables: only one has "
                f"{quoted_list(unshared)}. Fit both to the same columns."
            )


def _same_rows(one: Problem, other: Problem) -> bool:
    """Whether each variable has the same rows in both, once centred alike."""

    def moments(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
        order = np.argsort(np.array(problem.names, object))
        own = problem.gram[problem.group, np.arange(problem.nodes)]
        own = own * np.outer(problem.unit, problem.unit)
        return problem.rows[problem.group][order], own[np.ix_(order, order)]

    (rows, products), (other_rows, other_products) = moments(one), moments(other)
    size = np.sqrt(np.diag(products))
    is_close = np.abs(products - other_products) <= 1e-6 * np.outer(size, size)
    return bool((rows == other_rows).all() and is_close.all())


def _log_evidence(run: Run) -> float:
    """In the data's units, so that a standardised fit compares with a centred one."""
    problem = run.problem
    if run.log_evidence is None:
        return np.nan
    return run.log_evidence - problem.rows[problem.group] @ np.log(problem.unit)


def _predictive_sums(
    runs: Mapping[str, Run], data: Any, same_rows: bool
) -> tuple[np.ndarray, int, str]:
    """(fit, block) sums of log densities, the number of rows in them, and what those rows are."""
    found: list[tuple[np.ndarray | None, int]] = []
    method = "each predicted from the others"
    if data is None:
        for run in runs.values():
            stored = run.checks if same_rows else None
            found.append((stored.left_out, stored.left_out_rows) if stored else (None, 0))
    else:
        for run in runs.values():
            check_predictable(run.problem)
        table = load_rows(next(iter(runs.values())).problem, data)
        rows = [complete_rows(run.problem, table, None) for run in runs.values()]
        fitted = [
            were_fitted(run.problem, own) for run, own in zip(runs.values(), rows, strict=True)
        ]
        if any(fitted) != all(fitted) or len({len(each.values) for each in rows}) > 1:
            raise InputError(
                "The fits cannot be scored on the same footing: some were fitted to these rows, "
                "or can use more of them. Give complete rows that none of them has seen."
            )
        for run, own in zip(runs.values(), rows, strict=True):
            if all(fitted):
                found.append(left_out_blocks(run, own))
            else:
                found.append((log_predictive(run, own), len(own.values)))
                method = "held out"
    known, count = max(found, key=lambda each: each[1])
    blank = np.full(0 if known is None else len(known), np.nan)
    return np.array([sums if rows == count > 0 else blank for sums, rows in found]), count, method
